"""A table of several outcomes, read for a joint fit, or refused with the cause."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import listing
from pymc_cs._arguments.labels import as_numbers
from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.errors import CollinearColumns
from pymc_cs.engine.outcomes.data import BlockData
from pymc_cs.engine.outcomes.wishart import BlockPrior
from pymc_cs.engine.prior import REFERENCE, WEAK_SHAPE, CSPrior, MeanSizePrior, centred_prior
from pymc_cs.posterior.blocks.problem import BlockProblem
from pymc_cs.posterior.report import describe_prior
from pymc_cs.tables.informative import collinear_error, require_informative_design, size_limit
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.forms import require_in_memory
from pymc_cs.tables.reading.reader import require_one_grouping
from pymc_cs.tables.reading.rows import require_rows, rows_to_fit
from pymc_cs.tables.reading.shared import Shared, read_shared

# The square of anything outside this range, or a draw far in its tail, would leave the doubles.
_SMALLEST_SD, _LARGEST_VALUE = 1e-100, 1e100
_FEWER = "Fit fewer outcomes together, or use `fit_many` to fit each alone."


def read_outcomes(
    outcomes: Any, groups: Any, text: str, frame: Any, prior: str | CSPrior, d: int | None
) -> BlockProblem:
    """The statistics, the prior and the names, from the arguments of ``fit_multivariate``."""
    require_in_memory(outcomes, frame, groups)
    shared = read_shared(_listed(outcomes), groups, text, frame)
    n_rows, q = shared.outcomes.shape
    require_memory(3 * n_rows * q, f"Reading {n_rows:,} rows of {q:,} outcomes", _FEWER)
    formula, names = shared.reader.formula, tuple(map(str, shared.labels))
    require_one_grouping(formula)
    _require_distinct(names)
    values, complete, gaps = _complete_rows(shared, names)
    dropping = advice.dropping(int((~complete).sum()), len(complete), gaps)
    with advice.noting(lambda: dropping):
        problem = _problem(shared, names, values, complete, prior, d)
    advice.about_dropping(problem.n_dropped, len(complete), gaps)
    return problem


def _problem(
    shared: Shared,
    names: tuple[str, ...],
    values: np.ndarray,
    complete: np.ndarray,
    prior: str | CSPrior,
    d: int | None,
) -> BlockProblem:
    formula, columns = shared.reader.formula, shared.columns.take(complete)
    rows = rows_to_fit(formula, columns)
    (groups,), terms = rows.groups, rows.design.names
    values -= rows.offset
    sizes, width = np.bincount(groups.codes), len(terms) + len(names)
    d = size_limit(sizes, groups.levels, d)
    _require_enough_rows(len(groups.codes) - len(sizes), sizes, names)  # before any q × q matrix
    in_blocks = 4 * min(len(groups.codes), 8 * width)
    needed = width * (10 * width + in_blocks + 6 * len(sizes))
    require_memory(needed, f"Fitting {len(names):,} outcomes", _FEWER)
    z = Statistics.of_columns([*rows.covariates, *values], groups.codes, len(sizes))
    try:
        data = BlockData(z, len(names))
    except CollinearColumns as error:
        raise collinear_error([terms[index] for index in error.columns]) from None
    advice.about_a_fit(rows.design, columns)
    _require_informative(data, names)

    description = f"{', '.join(names)} ~ {formula.text.lstrip('~ ')}"
    if not formula.writes_groupings:
        description += f", grouped by {':'.join(formula.groupings[0])}"
    block_prior, prior_description = _block_prior(prior, data, d)
    return BlockProblem(
        data,
        block_prior,
        d,
        outcomes=names,
        terms=terms,
        coefficient_names=tuple(f"beta[{term}, {name}]" for term in terms for name in names),
        description=description,
        prior_description=prior_description,
        sizes=z.sizes,
        n_dropped=len(complete) - z.n_rows,
    )


def _block_prior(choice: str | CSPrior, data: BlockData, d: int) -> tuple[BlockPrior, str]:
    """The inverse Wisharts that generalise this prior of ``fit``, and what to call them."""
    name = choice if isinstance(choice, str) else describe_prior(choice, None)
    if choice in ("default", "weak"):
        root = data.within_residual / np.sqrt(data.design.within_dof)
        prior = BlockPrior.of_each_outcome(centred_prior(1.0, WEAK_SHAPE), root)
    else:
        numbers = choice if isinstance(choice, CSPrior) else REFERENCE
        prior = BlockPrior.of_each_outcome(numbers, np.eye(data.n_outcomes))
    if not (choice == "default" or isinstance(choice, MeanSizePrior)) or np.all(data.sizes == d):
        return prior, name
    if data.full_groups_tie(d):
        return prior, f"{name.replace('default', 'weak')} (the largest groups' means tie exactly)"
    return replace(prior, mean_size=float(data.sizes.mean())), name


def _listed(outcomes: Any) -> Any:
    """Column names as a list, whatever holds them."""
    if isinstance(outcomes, str):
        raise ValueError(
            f"`outcomes` must be a list of names, such as ['a', 'b']; got {outcomes!r}."
        )
    if not isinstance(outcomes, list | tuple | pd.Index):
        return outcomes
    if all(isinstance(name, str) for name in outcomes):
        _require_distinct(list(outcomes))
    return list(outcomes)


def _require_distinct(names: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"`outcomes` has {repeated[0]!r} more than once.")


def _complete_rows(
    shared: Shared, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The outcomes × complete rows, a mask of those rows, and the columns that have gaps."""
    values = as_numbers(shared.outcomes, "outcomes")
    complete, gaps = shared.columns.complete(), list(shared.columns.gaps)
    if (missing := np.isnan(values)).any():
        complete &= ~missing.any(axis=1)
        gaps = [*compress(names, missing.any(axis=0)), *gaps]
    require_rows(int(complete.sum()), gaps)
    values = np.ascontiguousarray((values if complete.all() else values[complete]).T)
    largest = np.maximum(values.max(axis=1), -values.min(axis=1))
    if huge := list(compress(names, largest > _LARGEST_VALUE)):
        raise ValueError(f"The outcome {huge[0]!r} has a value that is infinite or beyond 1e100.")
    return values, complete, gaps


def _require_enough_rows(within_dof: int, sizes: np.ndarray, names: Sequence[str]) -> None:
    if within_dof < len(names):
        raise ValueError(
            f"There are too few rows for {len(names)} outcomes ({listing(names)}): {sizes.sum()} "
            f"rows in {len(sizes)} groups leave {within_dof} degree(s) of freedom within groups, "
            f"which is the limit, as each outcome needs one. {_FEWER}"
        )


def _require_informative(data: BlockData, names: Sequence[str]) -> None:
    require_informative_design(data.design)
    _require_enough_rows(data.design.within_dof, data.sizes, names)
    sds = np.abs(data.within_residual).max(axis=0)
    if tiny := list(compress(names, (sds > 0) & (sds < _SMALLEST_SD))):
        raise ValueError(f"The outcome {tiny[0]!r} varies by less than 1e-100. Rescale it.")
    collinear = [repr(names[index]) for index in data.collinear_outcomes(data.within_residual)]
    beyond = " beyond what the covariates explain" if data.within_rank else ""
    if len(collinear) == 1:
        raise ValueError(
            f"The outcome {collinear[0]} has no variation inside any group{beyond}, so its "
            "correlations cannot be learned. Drop it."
        )
    if collinear:
        raise ValueError(
            f"The outcomes {', '.join(collinear)} are collinear: inside the groups, "
            f"{collinear[-1]} follows from the rest{' and the covariates' if beyond else ''}. "
            "Drop one of them."
        )
