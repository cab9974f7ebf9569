"""The forms in which ``fit`` and its relatives take data, each read into columns."""

from typing import Any

from pymc_cs.tables.reading.arrays import ArrayReader, WideReader
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.frames import Frame, as_frame
from pymc_cs.tables.reading.reader import NO_RESIDUALS, FrameReader, Residuals


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and data.__dask_graph__() is not None


def require_in_memory(*arguments: Any) -> None:
    if any(map(is_dask, arguments)):
        raise ValueError(
            "This needs the rows in memory: call `.compute()` first. Only `fit_many`, and with a "
            "formula `fit`, `maximum_likelihood` and `compare_correlation`, work through Dask."
        )


def read_columns(
    formula: Any, data: Any, groups: Any, residuals: Residuals = NO_RESIDUALS
) -> tuple[FrameReader, Columns]:
    """The columns of data in memory, and the reader that suits their form."""
    require_in_memory(formula, data)
    reader: FrameReader
    if isinstance(formula, str):
        frame = as_frame(data)
        reader = frame_reader(formula, frame, groups, residuals)
        columns = reader.read(frame, groups)
    elif any(item is not None for item in residuals):
        raise ValueError("`weights` and `residual_by` need a formula and a data frame.")
    elif groups is None and data is None:
        reader = wide = WideReader()
        columns = wide.read_groups(formula, 0, "the data")
    else:
        reader = ArrayReader.for_covariates(data)
        has_covariates = bool(reader.formula.covariate_columns)
        columns = reader.read((formula, data) if has_covariates else formula, groups)
    return reader, columns


def frame_reader(
    text: str, frame: Frame, groups: Any, residuals: Residuals = NO_RESIDUALS
) -> FrameReader:
    """The reader for a formula, which must have a response."""
    reader = FrameReader.of(text, frame, groups, residuals=residuals)
    if reader.formula.response is None:
        raise ValueError(f"The formula {text!r} needs a response, as in 'y ~ x'.")
    return reader
