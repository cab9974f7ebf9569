"""A posterior as a table, as text and as HTML."""

from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from pymc_cs.engine.data.visits import Visits
from pymc_cs.engine.prior import Prior, SlopesPrior, UniformPrior
from pymc_cs.engine.summaries.student import linear_marginals
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.structures.residuals import RESIDUALS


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


def residual_covariance(fitted: Fitted, levels: np.ndarray, scaled: bool) -> pd.DataFrame:
    source = fitted.source
    if source.visits is None:
        raise ValueError(
            "The model has no visits. Name them in the formula, as in `us(visit|id)`, or as in "
            "`cs(visit|id)` in place of `(1|id)`."
        )
    entries, which = fitted.structure.residual_entries(source.visits, scaled)
    values, visits = fitted.solution.quantiles(entries, levels)[which], source.visit_labels
    if scaled:
        values[np.arange(len(which)), np.arange(len(which)) % len(visits)] = 1
    arms = source.rows.slopes.arm_labels if source.rows.slopes else ()
    return pd.DataFrame(
        values.swapaxes(1, 2).reshape(len(which), -1),
        _product(list(arms), visits) if arms else visits,
        _product(level_names(levels), visits),
    )


def _product(outer: list[str], visits: pd.Index) -> pd.MultiIndex:
    """Every pair, with levels that keep their order."""
    codes = np.indices((len(outer), len(visits))).reshape(2, -1)
    return pd.MultiIndex([outer, visits], codes, names=[None, visits.name])


def describe_visits(visits: Visits, subjects: str) -> str:
    kind, labels = RESIDUALS[visits.structure], ["(none)"] * (visits.steps[-1] + 1)
    for step, label in zip(visits.steps, visits.labels, strict=True):
        labels[step] = label
    shown = labels if kind.is_ordered else list(visits.labels)
    shown[12:-2] = ["..."] if len(shown) > 15 else shown[12:-2]
    order = ", in equal steps" * kind.is_ordered
    return (
        f"{kind.description} within {subjects} (as in mmrm: not random effects), over "
        f"{len(visits.labels)} visits{order}: {', '.join(shown)}"
    )


def describe_prior(prior: Prior, name: str | None) -> str:
    between, within = (
        f"({shape:.4g}, {scale:.4g})" for shape, scale in (prior.between, prior.within)
    )
    first = "a flat ICC" if isinstance(prior, UniformPrior) else f"between={between}"
    numbers = f"within={within}" if isinstance(prior, SlopesPrior) else f"{first}, within={within}"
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
    exactness = "" if solution.sampling else "; exact"
    lines = {
        "Model": source.description,
        "Data": describe_rows(source.sizes, source.groupings, source.n_dropped),
        "Prior": structure.describe_prior(prior),
        "Method": f"{solution.method} ({solution.description}{exactness})",
    }
    if source.visits:
        lines["Residuals"] = describe_visits(
            source.visits, source.groupings[source.visits.subjects]
        )
    return lines | structure.facts(solution, fitted.typical_size)


def printed(fitted: Fitted, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The summary ``table`` as the sections of a printout."""
    quantities = fitted.structure.quantities(fitted.typical_size)
    variances = [item.name for item in quantities if item.power == 1]
    positive = [item.name for item in quantities if item.is_positive]
    sds = [item.name for item in quantities if item.power == 0.5]
    return sections(table, len(fitted.source.terms), variances, positive, sds)


def sections(
    table: pd.DataFrame,
    n_coefficients: int,
    variances: Sequence[str] = (),
    always_positive: Sequence[str] = (),
    sds: Sequence[str] = (),
) -> dict[str, pd.DataFrame]:
    """A summary's medians and intervals as text, by kind of row.

    Means are left out: that of a variance lies far above most of its mass, or does not exist.
    """
    low, high = table.columns[[2, 4]]
    quantiles = table[["50%", low, high]].to_numpy()
    text = pd.DataFrame([*map(_rounded, quantiles)], table.index, ["median", low, high])
    is_variance, is_sd = table.index.isin(variances), table.index.isin(sds)
    text["Std.Dev."] = np.where(is_variance, [*map(_as_sd, quantiles)], "")
    probabilities = table["prob_positive"].map("{:.3f}".format)
    text["prob_positive"] = probabilities.mask(table.index.isin(always_positive), "")
    is_coefficient = np.arange(len(table)) < n_coefficients
    parts = {
        "Coefficients": text[is_coefficient],
        "Variances": text[is_variance],
        "Standard deviations": text[is_sd],
        "Correlations": text[~is_coefficient & ~is_variance & ~is_sd],
    }
    return {name: part.loc[:, (part != "").any()] for name, part in parts.items() if len(part)}


def _rounded(values: np.ndarray) -> list[str]:
    """A median and its interval, to the digits that the interval's shorter side deserves."""
    width = 2 * np.abs(values[1:] - values[0]).min()
    decimals = 2 - int(np.floor(np.log10(width))) if 0 < width < np.inf else 99
    is_fixed = -5 <= decimals <= 7
    return [f"{value:.{max(decimals, 0)}f}" if is_fixed else f"{value:.4g}" for value in values]


def _as_sd(variance: np.ndarray) -> str:
    """The roots of a median and its interval. A negative component has no sd."""
    median, low, high = _rounded(np.sqrt(np.maximum(variance, 0)))
    if variance[0] <= 0:
        return "none" if variance[2] <= 0 else f"none (up to {high})"
    return f"{median} ({low if variance[1] > 0 else 'up'} to {high})"


def as_text(facts: dict[str, str], sections: dict[str, pd.DataFrame]) -> str:
    lines = [f"{name + ':':<20}{value}" for name, value in facts.items()]
    width = max(len(str(name)) for table in sections.values() for name in [*table.index, *sections])
    for title, table in sections.items():
        padded = table.rename(lambda name: f"{name!s:<{width}}").rename_axis(
            index=None, columns=title
        )
        lines += ["", *map(str.rstrip, padded.to_string().splitlines())]
    return "\n".join(lines)


def as_html(facts: dict[str, str], sections: dict[str, pd.DataFrame]) -> str:
    lines = [f"<strong>{escape(name)}:</strong> {escape(value)}" for name, value in facts.items()]
    tables = [table.rename_axis(columns=title).to_html() for title, table in sections.items()]
    return f"<p>{'<br>'.join(lines)}</p>{''.join(tables)}"
