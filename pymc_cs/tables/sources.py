"""Any data that ``fit`` takes, as the source of a posterior."""

from typing import Any

from pymc_cs.tables.reading.forms import frame_reader, is_dask, read_columns
from pymc_cs.tables.reading.frames import Frame
from pymc_cs.tables.table import FormulaSource, Table


def read_source(formula: Any, data: Any, groups: Any, d: int | None) -> FormulaSource:
    """Any data that ``fit`` takes."""
    if isinstance(formula, str) and is_dask(data):
        from pymc_cs.tables.partitioned import PartitionedTable

        return PartitionedTable(frame_reader(formula, Frame(data._meta), groups), data, d)
    return read_table(formula, data, groups, d)


def read_table(formula: Any, data: Any, groups: Any, d: int | None) -> Table:
    """Data in memory."""
    reader, columns = read_columns(formula, data, groups)
    table = Table(reader, columns, d)
    table.advise(columns)
    return table
