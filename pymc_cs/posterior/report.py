"""A posterior as a table, as text and as HTML."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
import pandas as pd

from pymc_cs.exact.prior import Prior, UniformPrior, prior_prob_positive
from pymc_cs.exact.solutions.line_solution import LineSolution
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.summaries import marginals
from pymc_cs.exact.summaries.components import component_marginals, icc_marginals
from pymc_cs.exact.summaries.student import linear_marginals
from pymc_cs.posterior.source import Source

_OWN_ROWS = (*marginals.VARIANCES, "icc", "reliability")
# How many times the median group size d must be for the printout to suggest another prior.
_FAR_LARGER = 5


def level_names(levels: np.ndarray) -> list[str]:
    return [f"{100 * level:.10g}%" for level in levels]


def coefficient_names(terms: Sequence[str], taken: Sequence[str] = _OWN_ROWS) -> list[str]:
    return [f"beta[{term}]" if term in taken else term for term in terms]


def summary(
    solution: Solution, source: Source, levels: np.ndarray, group_size: float
) -> pd.DataFrame:
    if isinstance(solution, Several):
        parts = [component_marginals(solution, levels), icc_marginals(solution, levels)]
        components, iccs = (
            [f"{kind}[{name}]" for name in source.groupings] for kind in ("component", "icc")
        )
        names: Sequence[str] = ["variance", *components, "within_variance", *iccs]
    else:
        assert isinstance(solution, LineSolution)
        reliabilities = marginals.reliability_marginals(solution, [1, group_size], levels)
        parts, names = [marginals.variance_marginals(solution, levels), reliabilities], _OWN_ROWS
    if source.terms:
        parts.insert(0, linear_marginals(solution, np.eye(len(source.terms)), levels))
    return pd.DataFrame(
        np.vstack([np.column_stack(part) for part in parts]),
        index=[*coefficient_names(source.terms, names), *names],
        columns=["mean", "sd", *level_names(levels), "prob_positive"],
    )


def describe_prior(prior: Prior, name: str | None) -> str:
    between, within = (
        f"({shape:.4g}, {scale:.4g})" for shape, scale in (prior.between, prior.within)
    )
    first = "a flat ICC" if isinstance(prior, UniformPrior) else f"between={between}"
    numbers = f"{first}, within={within}"
    return f"{name}: {numbers}" if name else numbers


def describe_rows(sizes: np.ndarray, n_dropped: int) -> str:
    data = "no observations"
    if len(sizes):
        span = " to ".join(map(str, sorted({sizes.min(), sizes.max()})))
        data = f"{sizes.sum():,} rows in {len(sizes):,} groups of {span}"
    return data + _dropped(n_dropped)


def _dropped(count: int) -> str:
    return f"; {count:,} row(s) dropped for missing values" if count else ""


def facts(
    solution: Solution, source: Source, prior: Prior, prior_name: str | None, size: float
) -> dict[str, str]:
    """What a reader needs beside the table."""
    if isinstance(solution, Several):
        return _facts_of_several(solution, source, prior, prior_name)
    assert isinstance(solution, LineSolution)
    method = "closed form" if solution.method == "conjugate" else "one-dimensional integral"
    found = {
        "Model": source.description,
        "Data": describe_rows(source.sizes, source.n_dropped),
        "Prior": f"{describe_prior(prior, prior_name)}, for d={solution.d}",
        "Method": f"{solution.method} ({method}; exact)",
        "Reliability": f"of the mean of {size:.4g} members",
    }
    if solution.positive:
        found["Correlation"] = "at least 0 (positive=True)"
    else:
        found["P(correlation > 0)"] = _probability(solution.prob_positive())
        if isinstance(prior, UniformPrior):
            before = _probability(prior_prob_positive(prior, solution.d))
            found["P(correlation > 0)"] += f", where the prior alone gives {before}"
        if solution.prob_positive() < 0.975:
            found["Reliability"] += (
                "; below 0, groups' means differ less than chance would make them"
            )
    if prior_name == "weak" and solution.d >= _FAR_LARGER * np.median(source.sizes):
        found["Note"] = (
            f"d={solution.d} is far above the usual group size, where the weak prior piles up near "
            "ICC 0 and intervals can miss. Compare with prior='uniform'."
        )
    return found


def _facts_of_several(
    solution: Several, source: Source, prior: Prior, prior_name: str | None
) -> dict[str, str]:
    layout, names = solution.grouped.groupings, source.groupings

    def each(values: Iterable[str]) -> str:
        return ", ".join(f"{name} {value}" for name, value in zip(names, values, strict=True))

    spans = each(f"{span:.6g}" for span in solution.spans)
    data = f"{source.sizes.sum():,} rows; groups: {each(f'{count:,}' for count in layout.counts)}"
    method = (
        "closed form" if solution.method == "conjugate" else f"{len(names)}-dimensional integral"
    )
    found = {
        "Model": source.description,
        "Data": data + _dropped(source.n_dropped),
        "Prior": f"{describe_prior(prior, prior_name)}, for the sizes {spans}",
        "Method": f"{solution.method} ({method}; exact)",
    }
    if solution.positive:
        cause = "the groupings are crossed" if layout.crossed else "positive=True"
        return found | {"Components": f"none may be negative ({cause})"}
    probabilities = (_probability(solution.prob_positive(index)) for index in range(len(names)))
    found["Components"] = "each may be negative (the groupings are nested)"
    found["P(component > 0)"] = each(probabilities)
    usual = np.array([*map(np.median, layout.sizes)])
    if prior_name == "weak" and (far := np.flatnonzero(solution.spans >= _FAR_LARGER * usual)).size:
        found["Note"] = (
            f"The size for {' and '.join(names[index] for index in far)} is far above the usual "
            "one. The weak prior then pulls the component and P(component > 0) down, and intervals "
            "can miss. Compare with positive=True."
        )
    return found


def _probability(value: float) -> str:
    if 1e-4 <= value <= 1 - 1e-4:
        return f"{value:.4f}"
    return "< 0.0001" if value < 0.5 else "> 0.9999"


def _formatted(table: pd.DataFrame) -> pd.DataFrame:
    """Each row to the digits that its own uncertainty deserves."""
    rows = []
    for values in table.drop(columns="prob_positive").to_numpy():
        width = values[-1] - values[-3]
        decimals = 3 - int(np.floor(np.log10(width))) if 0 < width < np.inf else 99
        fixed = -4 <= decimals <= 8
        rows.append([f"{v:.{max(decimals - 1, 0)}f}" if fixed else f"{v:.4g}" for v in values])
    result = pd.DataFrame(rows, table.index, table.columns[:-1])
    return result.assign(prob_positive=table["prob_positive"].map("{:.3f}".format))


def as_text(facts: dict[str, str], table: pd.DataFrame) -> str:
    lines = [f"{name + ':':<20}{value}" for name, value in facts.items()]
    return "\n".join([*lines, "", _formatted(table).to_string()])


def as_html(facts: dict[str, str], table: pd.DataFrame) -> str:
    lines = [f"<strong>{escape(name)}:</strong> {escape(value)}" for name, value in facts.items()]
    return f"<p>{'<br>'.join(lines)}</p>{_formatted(table).to_html(escape=True)}"
