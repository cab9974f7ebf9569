"""``fit_many``: one design, and as many outcomes as there are voxels, genes or items."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pymc_cs._arguments.checks import equal_tails
from pymc_cs._arguments.labels import as_numbers
from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.prior import CSPrior, agreed_size
from pymc_cs.tables.fit import choose_prior
from pymc_cs.tables.outcomes import OK, Block, SharedDesign
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.forms import is_dask
from pymc_cs.tables.reading.shared import read_shared
from pymc_cs.tables.warn import warn

_NUMBERS_PER_BLOCK = 2**18


def fit_many(
    outcomes: Any,
    groups: Any = None,
    *,
    formula: str = "1",
    data: Any = None,
    prior: str | CSPrior = "default",
    d: int | None = None,
    prob: float = 0.95,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Summarise each outcome's exact posterior, as a loop over :func:`fit` would but far faster.

    Outcomes are taken a block at a time, so memory does not grow with their number beyond the
    result. One with gaps (NaN) uses the rows that it has.

    Parameters
    ----------
    outcomes : array_like, shape (rows, outcomes)
        An array, a data frame, an xarray or a Dask array, whose rows match those of ``data`` by
        position; or a list of ``data``'s column names.
    groups : array_like, str or list of str
        A label for each row, or the column(s) of ``data`` that hold them.
    formula : str
        The right-hand side that all outcomes share, such as ``"age + session"``.
    data : data frame, optional
        The covariates and the groups, one row for each row of ``outcomes``.
    prior, d
        As in :func:`fit`. The default prior follows each outcome's own units.
    prob : float
        The mass of the ICC's equal-tailed interval.
    progressbar : bool
        Show progress, if the work takes more than a moment.

    Returns
    -------
    pandas.DataFrame
        A row for each outcome: three ICC quantiles, ``prob_positive``, the posterior means of the
        variances, ``beta[term]`` and ``beta_sd[term]``, ``n_obs`` and ``status``. The status is
        ``"ok"``, or says why the row is NaN: ``"constant"``, ``"empty"``, ``"infinite"``, or the
        error that :func:`fit` would raise.

    Examples
    --------
    >>> voxels = np.random.default_rng(1).normal(size=(40, 1000))
    >>> table = cs.fit_many(voxels, groups=np.repeat(np.arange(20), 2))
    >>> table.shape, round(float(table["prob_positive"].mean()), 1)
    ((1000, 11), 0.5)
    """
    levels = equal_tails(prob)
    choose_prior(prior)
    shared = read_shared(outcomes, groups, formula, data)
    outcomes, labels = shared.outcomes, shared.labels
    design = SharedDesign(shared.reader, shared.columns, prior, agreed_size(prior, d), levels)
    what = f"The results for {len(labels):,} outcomes"
    require_memory(3 * len(labels) * (len(design.names) + 2), what, "Pass them in batches.")
    advice.about_a_fit(design.design, shared.columns)
    advice.about_dropped_rows(shared.columns)

    run = _through_dask if is_dask(outcomes) else _in_memory
    parts = run(design, outcomes, progressbar)
    table = pd.DataFrame(np.vstack([part.values for part in parts]), labels, design.names)
    table["n_obs"] = np.concatenate([part.n_obs for part in parts])
    table["status"] = status = np.concatenate([part.status for part in parts])
    if flagged := int((status != OK).sum()):
        warn(f"{flagged} of {len(table)} outcomes have no result; the column 'status' says why.")
    return table


def _by_blocks(
    outcomes: Any, design: SharedDesign, report: Callable[[int], Any] | None = None
) -> list[Block]:
    columns = outcomes.iloc if isinstance(outcomes, pd.DataFrame) else outcomes
    parts = []
    for block in blocks(outcomes.shape[1], outcomes.shape[0], _NUMBERS_PER_BLOCK):
        parts.append(design.summarise(as_numbers(columns[:, block], "outcomes")))
        if report is not None:
            report(block.stop - block.start)
    return parts


def _in_memory(design: SharedDesign, outcomes: Any, progressbar: bool) -> list[Block]:
    with tqdm(total=outcomes.shape[1], unit="outcome", delay=0.5, disable=not progressbar) as bar:
        return _by_blocks(outcomes, design, bar.update)


def _through_dask(design: SharedDesign, outcomes: Any, progressbar: bool) -> list[Block]:
    """The summaries of a Dask array, of which each worker holds a chunk of whole columns."""
    import dask
    from tqdm.dask import TqdmCallback

    from pymc_cs.tables.tasks import task_for_each

    if len(outcomes.chunks[0]) > 1:
        outcomes = outcomes.rechunk({0: -1, 1: "auto"})
    tasks = task_for_each(_by_blocks, outcomes.to_delayed().ravel(), design)
    with TqdmCallback(delay=0.5, disable=not progressbar, tqdm_class=tqdm):
        return [part for parts in dask.compute(*tasks) for part in parts]
