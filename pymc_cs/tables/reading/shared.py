"""Several outcomes, and the covariates and groups that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers, require_same_order
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.forms import is_dask
from pymc_cs.tables.reading.formula import require_columns
from pymc_cs.tables.reading.frames import Frame
from pymc_cs.tables.reading.parsing import has_response
from pymc_cs.tables.reading.reader import FrameReader


@dataclass(frozen=True)
class Shared:
    """``outcomes`` is rows × outcomes, not yet read: a pandas frame, or an array of any kind."""

    outcomes: Any
    labels: pd.Index
    reader: FrameReader
    columns: Columns


def read_shared(outcomes: Any, groups: Any, formula: str, data: Any) -> Shared:
    """The arguments of ``fit_many``. ``.`` leaves out the columns that are named as outcomes."""
    if is_dask(data) or is_dask(groups):
        raise ValueError("Only `outcomes` may be a Dask collection; compute `data` and `groups`.")
    if isinstance(outcomes, list) and outcomes and all(isinstance(item, str) for item in outcomes):
        frame = Frame(data)
        reader = _reader(formula, frame, groups, outcomes)
        outcomes, labels = _as_matrix(_named_columns(frame, outcomes))
        return Shared(outcomes, labels, reader, reader.read(frame, groups))

    outcome_index = outcomes.index if isinstance(outcomes, pd.DataFrame) else None
    outcomes, labels = _as_matrix(outcomes)
    n_rows = outcomes.shape[0]
    if data is None:
        index = (
            groups.index
            if outcome_index is None and isinstance(groups, pd.Series)
            else outcome_index
        )
        data = pd.DataFrame(
            index=index if index is not None and len(index) == n_rows else range(n_rows)
        )
    frame = Frame(data)
    named = [] if isinstance(labels, pd.RangeIndex) else map(str, labels)
    reader = _reader(formula, frame, groups, sorted(set(named) & set(frame.names)))
    if len(frame.index) != n_rows:
        raise ValueError(f"`outcomes` has {n_rows} rows, but `data` has {len(frame.index)}.")
    if outcome_index is not None:
        require_same_order(outcome_index, frame.index, "outcomes")
    return Shared(outcomes, labels, reader, reader.read(frame, groups))


def _reader(text: str, frame: Frame, groups: Any, outcomes: Sequence[str]) -> FrameReader:
    if not isinstance(text, str) or has_response(text, frame.names):
        raise ValueError(f"`formula` is the right-hand side alone, such as 'x + z'; got {text!r}.")
    return FrameReader.of(text, frame, groups, tuple(outcomes))


def _named_columns(frame: Frame, names: Sequence[str]) -> pd.DataFrame:
    require_columns(names, frame.names, "`outcomes`")
    frame.want(names)
    return pd.DataFrame({name: frame[name] for name in names})


def _as_matrix(outcomes: Any) -> tuple[Any, pd.Index]:
    """Something whose blocks of columns can be sliced out, and the columns' labels."""
    labels = None
    if hasattr(outcomes, "dims") and outcomes.ndim == 2:
        labels, outcomes = outcomes.get_index(outcomes.dims[1]), outcomes.data
    elif hasattr(type(outcomes), "columns") and not is_dask(outcomes):
        if not isinstance(outcomes, pd.DataFrame):
            frame = Frame(outcomes, "outcomes")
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
