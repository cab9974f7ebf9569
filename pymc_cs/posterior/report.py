"""A posterior as a table, as text and as HTML."""

from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from pymc_cs.engine.prior import Prior, UniformPrior
from pymc_cs.engine.summaries.student import linear_marginals
from pymc_cs.posterior.fitted import Fitted


def level_names(levels: np.ndarray) -> list[str]:
    return [f"{100 * level:.10g}%" for level in levels]


def summary_columns(levels: np.ndarray) -> list[str]:
    return ["mean", "sd", *level_names(levels), "prob_positive"]


def summary(fitted: Fitted, levels: np.ndarray, group_size: float) -> pd.DataFrame:
    terms, quantities = fitted.source.terms, fitted.structure.quantities(group_size)
    parts = [linear_marginals(fitted.solution, np.eye(len(terms)), levels)] if terms else []
    parts.append(fitted.solution.marginals(quantities, levels))
    names = [quantity.name for quantity in quantities]
    return pd.DataFrame(
        np.vstack([np.column_stack(part) for part in parts]),
        index=[*(f"beta[{term}]" if term in names else term for term in terms), *names],
        columns=summary_columns(levels),
    )


def describe_prior(prior: Prior, name: str | None) -> str:
    between, within = (
        f"({shape:.4g}, {scale:.4g})" for shape, scale in (prior.between, prior.within)
    )
    first = "a flat ICC" if isinstance(prior, UniformPrior) else f"between={between}"
    numbers = f"{first}, within={within}"
    return f"{name}: {numbers}" if name else numbers


def describe_rows(sizes: Sequence[np.ndarray], names: Sequence[str], n_dropped: int) -> str:
    """``sizes`` and ``names`` are those of each grouping."""
    groups = [
        f"{len(each):,} groups of {' to '.join(map(str, np.unique([each.min(), each.max()])))}"
        + (f" ({name})" if len(names) > 1 else "")
        for each, name in zip(sizes, names, strict=True)
        if len(each)
    ]
    rows = f"{sizes[0].sum():,} rows in {', '.join(groups)}" if groups else "no observations"
    return rows + (f"; {n_dropped:,} row(s) dropped for missing values" if n_dropped else "")


def facts(fitted: Fitted) -> dict[str, str]:
    """What a reader needs beside the table."""
    source, structure, solution = fitted.source, fitted.structure, fitted.solution
    prior = describe_prior(fitted.prior, fitted.prior_name)
    lines = {
        "Model": source.description,
        "Data": describe_rows(source.sizes, source.groupings, source.n_dropped),
        "Prior": f"{prior}, for {structure.describe_sizes()}",
        "Method": f"{solution.method} ({solution.description}; exact)",
    }
    return lines | structure.facts(solution, fitted.typical_size)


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
