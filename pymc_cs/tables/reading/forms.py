"""The forms in which ``fit`` and its relatives take data, each read into columns."""

from typing import Any

from pymc_cs.tables.reading.arrays import ArrayReader, WideReader
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.formula import parse
from pymc_cs.tables.reading.frames import Frame, FrameReader, group_names


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and data.__dask_graph__() is not None


def read_columns(formula: Any, data: Any, groups: Any) -> tuple[FrameReader, Columns]:
    """The columns of data in memory, and the reader that suits their form."""
    if is_dask(formula) or is_dask(data):
        raise ValueError(
            "This needs the rows in memory: call `.compute()` first. Only `fit_many`, and with a "
            "formula `fit`, `maximum_likelihood` and `compare_correlation`, work through Dask."
        )
    reader: FrameReader
    if isinstance(formula, str):
        frame = Frame(data)
        reader = frame_reader(formula, frame, groups)
        columns = reader.read(frame, groups)
    elif groups is None and data is None:
        reader = wide = WideReader()
        columns = wide.read_groups(formula, 0, "the data")
    else:
        reader = ArrayReader.for_covariates(data)
        has_covariates = bool(reader.formula.covariate_columns)
        columns = reader.read((formula, data) if has_covariates else formula, groups)
    return reader, columns


def frame_reader(text: str, frame: Frame, groups: Any, extra: tuple[str, ...] = ()) -> FrameReader:
    """``extra`` names columns that the caller will supply itself."""
    names = group_names(groups, frame)
    formula = parse(text, (*frame.names, *extra), names)
    if formula.response is None:
        raise ValueError(f"The formula {text!r} needs a response, as in 'y ~ x'.")
    if groups is None and not formula.group_columns:
        raise ValueError(
            "Name the groups: pass `groups='column'`, or add `(1|column)` to the formula."
        )
    if groups is not None and not names and formula.group_columns:
        raise ValueError("The groups are given twice, in the formula and as `groups`.")
    return FrameReader(formula)
