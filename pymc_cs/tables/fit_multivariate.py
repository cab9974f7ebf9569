"""``fit_multivariate``: several outcomes at once, correlated within groups and between them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtr

from pymc_cs._arguments.checks import whole_number
from pymc_cs._arguments.labels import as_numbers
from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.errors import CollinearColumns, ImproperPosteriorError
from pymc_cs.engine.outcomes.data import BlockData
from pymc_cs.engine.outcomes.wishart import BlockPrior
from pymc_cs.engine.prior import REFERENCE, WEAK_SHAPE, CSPrior, agreed_size, centred_prior
from pymc_cs.posterior.blocks.chains import TUNE, run_chains
from pymc_cs.posterior.blocks.posterior import BlockCSPosterior
from pymc_cs.posterior.blocks.problem import BlockProblem
from pymc_cs.posterior.drawing import generator
from pymc_cs.posterior.report import describe_prior
from pymc_cs.tables.informative import collinear_error, require_informative_design, size_limit
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.forms import is_dask
from pymc_cs.tables.reading.rows import require_rows, rows_to_fit
from pymc_cs.tables.reading.shared import Shared, read_shared
from pymc_cs.tables.warn import warn

# The square of anything outside this range, or a draw far in its tail, would leave the doubles.
_SMALLEST_SD, _LARGEST_VALUE = 1e-100, 1e100
# Where the weak prior's coverage is in doubt: see the manual's simulation.
_FEW_GROUPS, _LOPSIDED = 30, 3
# Group means with this share of the variance that chance alone gives them were all but fixed.
_BARELY, _SURELY = 0.25, 1e-3
_MEDIAN_CHI_SQUARE = 0.455
_FEWER = "Fit fewer outcomes together, or use `fit_many` to fit each alone."


def fit_multivariate(
    outcomes: Any,
    groups: Any = None,
    *,
    formula: str = "1",
    data: Any = None,
    prior: str | CSPrior = "weak",
    d: int | None = None,
    draws: int = 1000,
    chains: int = 4,
    tune: int = TUNE,
    random_seed: Any = 0,
    progressbar: bool = True,
) -> BlockCSPosterior:
    """The joint posterior of several outcomes: how they correlate within groups and between them.

    It has a closed form if the groups are equal, and each covariate is constant within groups or
    has the same mean in all. Otherwise a Gibbs sampler runs, and the result says so. PyMC is not
    imported.

    Parameters
    ----------
    outcomes : array_like, shape (rows, outcomes)
        An array, a data frame or an xarray, whose rows match those of ``data`` by position; or a
        list of ``data``'s column names.
    groups, formula, data
        As in :func:`fit_many`. Each outcome has coefficients of its own, with flat priors.
    prior : {"weak", "reference"} or CSPrior
        Each outcome has this prior of :func:`fit`. ``"weak"`` follows the outcomes' units, and the
        one ``CSPrior`` does not. ``"reference"`` needs the closed form.
    d : int, optional
        As in :func:`fit`.
    draws, chains, tune : int
        For the Gibbs sampler: the draws to keep in each chain, and those to discard before them.
        Chains that mix slowly are run for longer, and thinned to ``draws``.
    random_seed : int or numpy.random.Generator
        For the Gibbs sampler. The default makes a fit repeatable.
    progressbar : bool
        Show its progress, if it takes more than a moment.

    Raises
    ------
    ValueError
        For data that cannot be fitted, such as collinear outcomes, naming the cause. A row that
        lacks any outcome, covariate or group is dropped, with a warning.

    Examples
    --------
    >>> rng, subject = np.random.default_rng(1), np.repeat(np.arange(30), 4)
    >>> level, change = rng.normal(size=30)[subject], rng.normal(size=120)
    >>> frame = {"a": level + change, "b": 2 * level - change + rng.normal(size=120), "g": subject}
    >>> joint = cs.fit_multivariate(["a", "b"], "g", data=frame)
    >>> joint.summary()["50%"].filter(like="correlation").round(1).to_dict()
    {'within_correlation[a, b]': -0.7, 'between_correlation[a, b]': 0.8}
    """
    if not isinstance(prior, CSPrior) and not (
        isinstance(prior, str) and prior in ("weak", "reference")
    ):
        raise ValueError(f"`prior` must be 'weak', 'reference' or a CSPrior; got {prior!r}.")
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
    tune, rng = whole_number("tune", tune, 0), generator(random_seed)
    if is_dask(outcomes) or is_dask(data) or is_dask(groups):
        raise ValueError("`fit_multivariate` needs the rows in memory: call `.compute()` first.")
    problem = _problem(
        read_shared(_listed(outcomes), groups, formula, data), prior, agreed_size(prior, d)
    )
    closed_form, has_pairs = problem.closed_form, len(problem.outcomes) > 1
    if has_pairs:
        _warn_of_equal_means(problem)
    if closed_form is not None:
        return BlockCSPosterior(problem)
    if not problem.prior.proper:
        raise ImproperPosteriorError(
            "An improper prior needs the closed form: equal groups, and no covariate that varies "
            "both within and between them. Otherwise the posterior may be improper, and a sampler "
            "would not show it. Use prior='weak'."
        )
    is_lopsided = len(problem.sizes) < _FEW_GROUPS and problem.d > _LOPSIDED * problem.typical_size
    if prior == "weak" and has_pairs and is_lopsided:
        warn(
            f"With only {len(problem.sizes)} groups, of {problem.typical_size:.3g} on average "
            f"where d={problem.d}, the weak prior pulls the correlations between their means "
            "towards ±1, and their intervals may be too narrow. Compare a fit with a smaller d, "
            "on fewer rows of the largest groups."
        )
    run = run_chains(problem, draws, chains, rng, tune, progressbar)
    if run.complaint:
        warn(run.complaint)
    return BlockCSPosterior(problem, run)


def _warn_of_equal_means(problem: BlockProblem) -> None:
    """Name the outcomes whose group means hardly differ, as the times of visits do.

    The median too is looked at, since a few groups that dropped out can inflate the mean square.
    """
    data = problem.data
    between_dof, within_dof = data.between_dof, data.design.within_dof
    within = np.sum(data.within_residual**2, axis=0) / within_dof
    squares = data.between[:, data.n_coefficients :] ** 2 / within * len(data.sizes) / between_dof
    f_ratio, robust_ratio = squares.mean(axis=0), np.median(squares, axis=0) / _MEDIAN_CHI_SQUARE
    is_flat = np.minimum(f_ratio, robust_ratio) < _BARELY
    is_flat &= fdtr(between_dof, within_dof, f_ratio) < _SURELY
    if names := _chosen(problem.outcomes, is_flat):
        warn(
            f"The group means of {_shown(names)} barely vary: far less than the variation within "
            "groups would make them by chance. So between correlations with them rest on the "
            "prior, or on a few incomplete groups, and may mean nothing. If the design sets the "
            "values, as it does the times of visits, they belong in `formula`."
        )


def _shown(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:10])) + (", ..." if len(names) > 10 else "")


def _listed(outcomes: Any) -> Any:
    """Column names as a list, whatever holds them."""
    if isinstance(outcomes, str):
        raise ValueError(
            f"`outcomes` must be a list of names, such as ['a', 'b']; got {outcomes!r}."
        )
    if not isinstance(outcomes, list | tuple | pd.Index):
        return outcomes
    names = list(outcomes)
    if all(isinstance(name, str) for name in names):
        _require_distinct(names)
    return names


def _require_distinct(names: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"`outcomes` has {repeated[0]!r} more than once.")


def _problem(shared: Shared, prior: str | CSPrior, d: int | None) -> BlockProblem:
    n_rows, q = shared.outcomes.shape
    require_memory(3 * n_rows * q, f"Reading {n_rows:,} rows of {q:,} outcomes", _FEWER)
    formula, names = shared.reader.formula, tuple(map(str, shared.labels))
    if len(formula.groupings) != 1:
        raise ValueError(
            f"`fit_multivariate` takes one grouping, but {formula.text!r} has "
            f"{len(formula.groupings)}. `fit` takes several, for one outcome at a time."
        )
    _require_distinct(names)
    values = as_numbers(shared.outcomes, "outcomes")
    complete, gaps = shared.columns.complete(), list(shared.columns.gaps)
    if not np.isfinite(values).all():
        missing = np.isnan(values)
        complete &= ~missing.any(axis=1)
        gaps = [*_chosen(names, missing.any(axis=0)), *gaps]
    require_rows(int(complete.sum()), gaps)
    values = np.ascontiguousarray((values if complete.all() else values[complete]).T)
    if too_large := _chosen(
        names, np.maximum(values.max(axis=1), -values.min(axis=1)) > _LARGEST_VALUE
    ):
        raise ValueError(
            f"The outcome {too_large[0]!r} has a value that is infinite or beyond 1e100."
        )

    columns = shared.columns.take(complete)
    rows = rows_to_fit(formula, columns)
    (groups,), terms = rows.groups, rows.design.names
    values -= rows.offset
    sizes, width = np.bincount(groups.codes), len(terms) + q
    d = size_limit(sizes, groups.levels, d)
    _require_enough_rows(len(groups.codes) - len(sizes), sizes, names)  # before any q × q matrix
    in_blocks = 4 * min(len(groups.codes), 8 * width)
    require_memory(
        width * (10 * width + in_blocks + 6 * len(sizes)), f"Fitting {q:,} outcomes", _FEWER
    )
    z = Statistics.of_columns([*rows.covariates, *values], groups.codes, len(sizes))
    try:
        data = BlockData(z, len(names))
    except CollinearColumns as error:
        raise collinear_error([terms[index] for index in error.columns]) from None
    advice.about_a_fit(rows.design, columns)
    advice.about_dropping(int((~complete).sum()), len(complete), gaps)
    _require_informative(data, names)

    description = f"{', '.join(names)} ~ {formula.text.lstrip('~ ')}"
    if not formula.writes_groupings:
        description += f", grouped by {':'.join(formula.groupings[0])}"
    return BlockProblem(
        data,
        _block_prior(prior, data),
        d,
        outcomes=names,
        terms=terms,
        coefficient_names=tuple(f"beta[{term}, {name}]" for term in terms for name in names),
        description=description,
        prior_description=prior if isinstance(prior, str) else describe_prior(prior, None),
        sizes=z.sizes,
        n_dropped=len(complete) - z.n_rows,
    )


def _block_prior(prior: str | CSPrior, data: BlockData) -> BlockPrior:
    if prior == "weak":
        root = data.within_residual / np.sqrt(data.design.within_dof)
        return BlockPrior.of_each_outcome(centred_prior(1.0, WEAK_SHAPE), root)
    numbers = prior if isinstance(prior, CSPrior) else REFERENCE
    return BlockPrior.of_each_outcome(numbers, np.eye(data.n_outcomes))


def _require_enough_rows(within_dof: int, sizes: np.ndarray, names: Sequence[str]) -> None:
    if within_dof < len(names):
        raise ValueError(
            f"There are too few rows for {len(names)} outcomes ({_shown(names)}): {sizes.sum()} "
            f"rows in {len(sizes)} groups leave {within_dof} degree(s) of freedom within groups, "
            f"which is the limit, as each outcome needs one. {_FEWER}"
        )


def _require_informative(data: BlockData, names: Sequence[str]) -> None:
    require_informative_design(data.design)
    _require_enough_rows(data.design.within_dof, data.sizes, names)
    sds = np.abs(data.within_residual).max(axis=0)
    if tiny := _chosen(names, (sds > 0) & (sds < _SMALLEST_SD)):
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


def _chosen(names: Sequence[str], mask: np.ndarray) -> list[str]:
    return [names[index] for index in np.flatnonzero(mask).tolist()]
