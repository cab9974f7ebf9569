"""``fit_many``: one design, and as many outcomes as there are voxels, genes or items."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pymc_cs._arguments.checks import equal_tails
from pymc_cs._arguments.labels import as_numbers, require_same_order
from pymc_cs.exact.data.statistics import blocks
from pymc_cs.exact.prior import CSPrior, agreed_size
from pymc_cs.tables.fit import choose_prior
from pymc_cs.tables.outcomes import OK, Block, SharedDesign
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.forms import frame_reader, is_dask
from pymc_cs.tables.reading.formula import require_columns
from pymc_cs.tables.reading.frames import Frame
from pymc_cs.tables.warn import warn

_OUTCOME = "_outcome_"
_NUMBERS_PER_BLOCK = 2**18


def fit_many(
    outcomes: Any,
    groups: Any = None,
    *,
    formula: str = "1",
    data: Any = None,
    prior: str | CSPrior = "weak",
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
        As in :func:`fit`. The weak prior follows each outcome's own units.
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
    if is_dask(data) or is_dask(groups):
        raise ValueError("Only `outcomes` may be a Dask collection; compute `data` and `groups`.")
    if isinstance(outcomes, list) and outcomes and all(isinstance(item, str) for item in outcomes):
        outcomes = _named_columns(Frame(data), outcomes)
    own_index = outcomes.index if isinstance(outcomes, pd.DataFrame) else None
    outcomes, labels = _as_matrix(outcomes)
    n_rows = outcomes.shape[0]
    if data is None:
        index = groups.index if own_index is None and isinstance(groups, pd.Series) else own_index
        data = pd.DataFrame(
            index=index if index is not None and len(index) == n_rows else range(n_rows)
        )
    frame = Frame(data)
    if len(frame.index) != n_rows:
        raise ValueError(f"`outcomes` has {n_rows} rows, but `data` has {len(frame.index)}.")
    if own_index is not None:
        require_same_order(own_index, frame.index, "outcomes")
    response, _, covariates = formula.rpartition("~")
    if response.strip():
        raise ValueError(
            f"`formula` is the right-hand side alone, such as 'x + z'; got {formula!r}."
        )

    reader = frame_reader(f"{_OUTCOME} ~ {covariates}", frame, groups, extra=(_OUTCOME,))
    columns = reader.read(frame, groups, fitting=False)
    design = SharedDesign(reader, columns, prior, agreed_size(prior, d), levels)
    advice.about_labels(columns, reader.formula.coded_columns)
    advice.about_dropped_rows(int((~columns.complete()).sum()), n_rows, list(columns.gaps))

    run = _through_dask if is_dask(outcomes) else _in_memory
    parts = run(design, outcomes, progressbar)
    table = pd.DataFrame(np.vstack([part.values for part in parts]), labels, design.names)
    table["n_obs"] = np.concatenate([part.n_obs for part in parts])
    table["status"] = status = np.concatenate([part.status for part in parts])
    if flagged := int((status != OK).sum()):
        warn(f"{flagged} of {len(table)} outcomes have no result; the column 'status' says why.")
    return table


def _named_columns(frame: Frame, names: Sequence[str]) -> pd.DataFrame:
    require_columns(names, frame.names, "`outcomes`")
    return pd.DataFrame({name: frame[name] for name in names})


def _as_matrix(outcomes: Any) -> tuple[Any, pd.Index]:
    """Something whose blocks of columns can be sliced out, and the columns' labels."""
    labels = None
    if hasattr(outcomes, "dims") and outcomes.ndim == 2:
        labels, outcomes = outcomes.get_index(outcomes.dims[1]), outcomes.data
    elif hasattr(outcomes, "columns") and not is_dask(outcomes):
        frame = Frame(outcomes, "outcomes")
        if not isinstance(outcomes, pd.DataFrame):
            outcomes = _named_columns(frame, frame.names)
        for index in np.flatnonzero([dtype.kind not in "biuf" for dtype in outcomes.dtypes]):
            as_numbers(outcomes.iloc[:, index], str(outcomes.columns[index]))
        labels = outcomes.columns
    elif is_dask(outcomes) and (hasattr(outcomes, "columns") or np.isnan(outcomes.shape).any()):
        raise ValueError(
            "Dask `outcomes` must be an array of known shape: use `.to_dask_array(lengths=True)` "
            "or `.compute_chunk_sizes()`."
        )
    elif not hasattr(outcomes, "shape"):
        outcomes = as_numbers(outcomes, "outcomes")
    if len(outcomes.shape) != 2 or outcomes.shape[1] == 0:
        raise ValueError(f"`outcomes` must be rows × outcomes; got shape {outcomes.shape}.")
    return outcomes, pd.RangeIndex(outcomes.shape[1], name="outcome") if labels is None else labels


def _by_blocks(
    design: SharedDesign, outcomes: Any, report: Callable[[int], Any] | None = None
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
        return _by_blocks(design, outcomes, bar.update)


def _through_dask(design: SharedDesign, outcomes: Any, progressbar: bool) -> list[Block]:
    """A worker holds whole columns, as many at a time as Dask's chunk size allows."""
    import dask
    from tqdm.dask import TqdmCallback

    if len(outcomes.chunks[0]) > 1:
        outcomes = outcomes.rechunk({0: -1, 1: "auto"})
    shared = dask.delayed(design, traverse=False)
    tasks = [dask.delayed(_by_blocks)(shared, chunk) for chunk in outcomes.to_delayed().ravel()]
    with TqdmCallback(delay=0.5, disable=not progressbar, tqdm_class=tqdm):
        return [part for parts in dask.compute(*tasks) for part in parts]
