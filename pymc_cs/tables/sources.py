"""Any data that ``fit`` takes, as the source of a posterior."""

from typing import Any

from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.forms import frame_reader, is_dask, read_columns
from pymc_cs.tables.reading.frames import Frame
from pymc_cs.tables.reading.reader import NO_RESIDUALS, Residuals, group_names, require_one_grouping
from pymc_cs.tables.table import FormulaSource, Table


def read_source(
    formula: Any,
    data: Any,
    groups: Any,
    d: int | None,
    *,
    several: bool = False,
    residuals: Residuals = NO_RESIDUALS,
) -> FormulaSource:
    """Any data that ``fit`` takes; with slopes or more than one grouping only if ``several``."""
    if isinstance(formula, str) and is_dask(data):
        from pymc_cs.tables.partitioned import PartitionedTable

        frame = Frame(data._meta)
        if groups is not None and not group_names(groups, frame):
            raise ValueError("With a Dask frame, `groups` must name its columns.")
        if not isinstance(residuals[0], str | None):
            raise ValueError("With a Dask frame, `weights` must name one of its columns.")
        reader = frame_reader(formula, frame, groups, residuals)
        if not several:
            require_one_grouping(reader.formula)
        if visits := reader.formula.visits:
            raise ValueError(
                f"`{visits.written}` needs each subject's rows, and those of a Dask frame are "
                "never gathered. Use a pandas frame, such as one from `.compute()`."
            )
        return PartitionedTable(reader, data, d)
    reader, columns = read_columns(formula, data, groups, residuals)
    if not several:
        require_one_grouping(reader.formula)
    with advice.noting(lambda: advice.likely_causes(columns)):
        table = Table(reader, columns, d)
    table.advise(columns)
    return table
