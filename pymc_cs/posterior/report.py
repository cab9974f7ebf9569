"""A posterior as a table, as text and as HTML."""

from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from pymc_cs.exact.prior import CSPrior
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.summaries import marginals
from pymc_cs.posterior.source import Source

_OWN_ROWS = (*marginals.VARIANCES, "icc", "reliability")
_METHODS = {"conjugate": "closed form", "quadrature": "one-dimensional integral"}


def level_names(levels: np.ndarray) -> list[str]:
    return [f"{100 * level:.10g}%" for level in levels]


def coefficient_names(terms: Sequence[str], taken: Sequence[str] = _OWN_ROWS) -> list[str]:
    return [f"beta[{term}]" if term in taken else term for term in terms]


def summary(
    solution: Solution, terms: Sequence[str], levels: np.ndarray, group_size: float
) -> pd.DataFrame:
    parts = [
        marginals.variance_marginals(solution, levels),
        marginals.reliability_marginals(solution, [1, group_size], levels),
    ]
    if terms:
        parts.insert(0, marginals.linear_marginals(solution, np.eye(len(terms)), levels))
    return pd.DataFrame(
        np.vstack([np.column_stack(part) for part in parts]),
        index=[*coefficient_names(terms), *_OWN_ROWS],
        columns=["mean", "sd", *level_names(levels), "prob_positive"],
    )


def describe_prior(prior: CSPrior, name: str | None) -> str:
    numbers = ", ".join(
        f"{part}=({shape:.4g}, {scale:.4g})"
        for part, (shape, scale) in (("between", prior.between), ("within", prior.within))
    )
    return f"{name}: {numbers}" if name else numbers


def describe_rows(sizes: np.ndarray, n_dropped: int) -> str:
    data = "no observations"
    if len(sizes):
        span = " to ".join(map(str, sorted({sizes.min(), sizes.max()})))
        data = f"{sizes.sum():,} rows in {len(sizes):,} groups of {span}"
    if n_dropped:
        data += f"; {n_dropped:,} row(s) dropped for missing values"
    return data


def facts(
    solution: Solution, source: Source, prior_name: str | None, size: float
) -> dict[str, str]:
    """What a reader needs beside the table."""
    positive = solution.prob_positive()
    probability = f"{positive:.4f}"
    if not 1e-4 <= positive <= 1 - 1e-4:
        probability = "< 0.0001" if positive < 0.5 else "> 0.9999"
    return {
        "Model": source.description,
        "Data": describe_rows(source.sizes, source.n_dropped),
        "Prior": f"{describe_prior(solution.prior, prior_name)}, for d={solution.d}",
        "Method": f"{solution.method} ({_METHODS[solution.method]}; exact)",
        "Reliability": f"of the mean of {size:.4g} members",
        "P(correlation > 0)": probability,
    }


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
