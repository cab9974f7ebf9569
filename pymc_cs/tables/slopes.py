"""A formula's slopes, weights and arms, as the engine takes them; and the checks that they need."""

from math import comb
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.data.groupings import group_summer
from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.slopes import (
    INTERCEPT,
    Slopes,
    SlopeTerm,
    WeightedRows,
    spread_by_group,
    whitening_of,
)
from pymc_cs.engine.data.visits import Visits
from pymc_cs.engine.data.whitening import require_full_rank
from pymc_cs.engine.errors import CollinearColumns
from pymc_cs.engine.linalg import cholesky_of_rows
from pymc_cs.engine.solutions.sampled import require_few_parameters
from pymc_cs.tables.reading import limits
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.residuals import arms_of, weights_of
from pymc_cs.tables.warn import warn

_FEWEST_IN_AN_ARM = 3


class SlopeData(NamedTuple):
    """What is read of the rows. See ``Slopes``; here the weights are as they were given."""

    rows: WeightedRows
    columns: np.ndarray
    weights: np.ndarray | None
    #: The sums of the weights and of their logs.
    weight_sums: np.ndarray
    arm_labels: pd.Index
    arm_sizes: np.ndarray

    @classmethod
    def of(
        cls, formula: ModelFormula, used: Columns, effects: list[np.ndarray], rows: Rows
    ) -> "SlopeData":
        """Of complete rows, with the columns of their random terms."""
        n_rows, width = rows.n_rows, len(effects) + len(rows.columns)
        require_memory(n_rows * (5 * width + 10), f"A design of {n_rows:,} rows", limits.USE_DASK)
        weights, arms = weights_of(formula, used), arms_of(formula, used)
        plain, roots = np.column_stack([np.zeros((n_rows, 0)), *effects]), np.sqrt(weights)[:, None]
        codes = np.column_stack([term.codes for term in rows.terms])
        weighted = WeightedRows(
            plain * roots, np.column_stack(rows.columns) * roots, codes, arms.codes
        )
        sums, sizes = np.array([weights.sum(), np.log(weights).sum()]), np.bincount(arms.codes)
        return cls(weighted, plain, weights, sums, arms.levels, sizes)


def with_slopes(
    rows: Rows, formula: ModelFormula, design: Design, data: SlopeData, visits: Visits | None
) -> Rows:
    terms, start, mean = [], 0, data.weight_sums[0] / rows.n_rows
    for written, of_term in zip(formula.random_terms, design.random_terms, strict=True):
        names, grouping = of_term.names, rows.terms[written.grouping].name
        n_groups = rows.groupings.counts[written.grouping]
        if not names:
            raise ValueError(f"The term for {grouping!r} has no columns. Write (1|{grouping}).")
        for part in [names] if written.is_correlated else [(name,) for name in names]:
            _require_rows_for_effects(part, grouping, n_groups, rows.n_rows)
            cholesky = cholesky_of_rows(data.rows.effects[:, start : start + len(part)]) / mean**0.5
            _require_independent(cholesky, part, grouping)
            whitening = whitening_of(cholesky, n_groups, part[0] == INTERCEPT)
            terms.append(SlopeTerm(written.grouping, part, whitening))
            start += len(part)
    labels = tuple(map(str, data.arm_labels)) if formula.residual_by else ()
    if labels and data.arm_sizes.min() < _FEWEST_IN_AN_ARM:
        raise ValueError(
            f"Level {labels[data.arm_sizes.argmin()]!r} of {formula.residual_by!r} has only "
            f"{data.arm_sizes.min()} row(s), too few for a residual variance of its own. "
            "It must be a factor with few levels."
        )
    count = sum(comb(len(term.names) + 1, 2) for term in terms)
    require_few_parameters(count + (0 if visits else len(labels[1:])))
    weights = None if data.weights is None else data.weights / mean
    log_weights = data.weight_sums[1] - rows.n_rows * np.log(mean)
    return rows.with_slopes(
        Slopes(terms, data.rows, data.columns, weights, mean, log_weights, labels, data.arm_sizes),
        visits,
    )


def _require_rows_for_effects(
    names: tuple[str, ...], grouping: str, n_groups: int, n_rows: int
) -> None:
    if n_groups * len(names) >= n_rows and len(names) > 1:
        raise ValueError(
            f"The term with {', '.join(names)} for {grouping!r} has {n_groups * len(names):,} "
            f"effects ({len(names)} in each of {n_groups:,} groups), and there are only {n_rows:,} "
            "rows, so its variances cannot be told from the residual one. Drop a slope."
        )


def _require_independent(cholesky: np.ndarray, names: tuple[str, ...], grouping: str) -> None:
    try:
        require_full_rank(cholesky, np.linalg.norm(cholesky, axis=0))
    except CollinearColumns as error:
        involved = ", ".join(repr(names[index]) for index in error.columns)
        fault = "are collinear" if len(error.columns) > 1 else "is all zero"
        raise ValueError(
            f"Among the random effects of {grouping!r}, {involved} {fault}, so a variance cannot "
            "be learned. Drop the slope."
        ) from None


def require_memory_for_slopes(rows: Rows) -> None:
    """The solver keeps each finest group's products with all the other columns, in each arm."""
    assert rows.slopes is not None
    groupings, n_arms = rows.groupings, len(rows.slopes.arm_sizes)
    counts, widths = np.array(groupings.counts), np.array(groupings.widths)
    n_chain, crossed = widths[list(groupings.chain)].sum(), list(groupings.crossed)
    width = n_chain + counts[crossed] @ widths[crossed] + len(rows.columns)
    require_memory(
        (4 + n_arms) * (counts[groupings.chain[0]] * n_chain + 3 * width) * width,
        f"Fitting {counts @ widths:,} random effects",
        "Use fewer slopes, or fewer crossed groups.",
    )


def require_informative_slopes(rows: Rows, rounding: float) -> None:
    """X must leave each column's effects something to explain, and they must leave a residual."""
    slopes, data = rows.slopes, rows.whitened
    assert slopes is not None
    few = [index for index, n in enumerate(rows.groupings.counts) if n <= data.n_coefficients]
    basis = np.linalg.qr(slopes.rows.columns[:, :-1] @ data.to_coefficients)[0] if few else None
    for index in few:
        for place in slopes.places[index]:
            column, codes = slopes.rows.effects[:, [place]], slopes.rows.codes[:, index]
            dummies = spread_by_group(column, codes, rows.groupings.counts[index])
            norms = dummies.T @ column[:, 0]
            if np.all(np.sum((dummies.T @ basis) ** 2, axis=1) >= (1 - 1e-9) * norms):
                raise ValueError(
                    f"The covariates already give every group of {rows.terms[index].name!r} its "
                    f"own {slopes.names[place]!r}, so the variance of that cannot be learned. Is "
                    "the grouping also a term of the formula?"
                )
    if np.sqrt(rows.residual_line[1]) <= rounding:
        raise ValueError(
            "The covariates and the random effects together fit every row exactly, or to five "
            "digits, so the residual variance cannot be learned. Drop a slope or a grouping."
        )


def warn_of_what_is_partly_learned(rows: Rows) -> None:
    slopes = rows.slopes
    assert slopes is not None
    whitened = slopes.rows.effects @ slopes.whitening
    for index, places in enumerate(slopes.places):
        if len(places) <= 1:
            continue
        grouping, columns = rows.terms[index].name, whitened[:, places]
        names = [name for term in slopes.terms if term.grouping == index for name in term.names]
        if twice := [name for name in names if names.count(name) > 1]:
            warn(
                f"{grouping!r} has {twice[0]!r} in two terms, so only the sum of their variances "
                f"is learned. For a slope alone, write (0 + x|{grouping})."
            )
            continue
        spread = spread_by_group(columns, slopes.rows.codes[:, index], rows.groupings.counts[index])
        products = (spread.T @ columns).reshape(-1, len(places), len(places))
        if _rank(products).max() < _rank(products.sum(axis=0)):
            shown = ", ".join(repr(name) for name in _constant_in_groups(rows, index) or names)
            warn(
                f"No group of {grouping!r} has rows that tell all its effects apart, as when a "
                f"slope never varies inside a group ({shown}). Their covariance is then only "
                "partly learned, and the rest of it comes from the prior."
            )


def _rank(products: np.ndarray) -> np.ndarray:
    values = np.linalg.eigvalsh(products)
    return np.sum(values > 1e-11 * values[..., -1:], axis=-1)


def _constant_in_groups(rows: Rows, grouping: int) -> list[str]:
    """The columns that are a multiple of the first, the intercept, in each group."""
    assert rows.slopes is not None
    places = rows.slopes.places[grouping]
    codes, columns = rows.slopes.rows.codes[:, grouping], rows.slopes.rows.effects[:, places]
    summer = group_summer(codes, rows.groupings.counts[grouping])
    squares, with_first = summer @ columns**2, summer @ (columns * columns[:, :1])
    is_constant = np.all(with_first**2 >= (1 - 1e-14) * squares * squares[:, :1], axis=0)
    return [rows.slopes.names[at] for at in places[is_constant][1:]]
