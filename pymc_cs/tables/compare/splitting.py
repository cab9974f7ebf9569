"""A table, split into populations of whole groups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.exact.errors import CollinearColumns
from pymc_cs.exact.rows import Rows
from pymc_cs.exact.whitening import Whitened
from pymc_cs.posterior.posterior import whiten
from pymc_cs.tables.arrays import ArrayReader, WideReader, as_wide
from pymc_cs.tables.columns import Columns, Labels
from pymc_cs.tables.formula import require_columns
from pymc_cs.tables.frames import GROUP, Frame, FrameReader, group_array, labels_of
from pymc_cs.tables.reading import frame_reader, is_dask
from pymc_cs.tables.table import Table, size_limit


@dataclass(frozen=True)
class Populations:
    """Each population's label and data, and the largest group size that any of them allows."""

    labels: list
    data: list[Whitened]
    d: int


def read_populations(
    formula: Any, data: Any, groups: Any, populations: Any, d: int | None
) -> Populations:
    """Any data in memory that ``fit`` takes, with a column or an array that labels its rows."""
    if is_dask(formula) or is_dask(data):
        raise ValueError("This needs the rows in memory: call `.compute()` first.")
    reader, columns, labels = _read(formula, data, groups, populations)
    # As a variable that no term uses, its gaps are dropped and reported with the others.
    name = populations if isinstance(populations, str) else "`populations`"
    if name not in (*columns.variables, *columns.grouping):
        coded = (*reader.formula.coded_columns, name)
        reader = FrameReader(replace(reader.formula, coded_columns=coded))
        columns = replace(columns, variables={**columns.variables, name: labels})
    table = Table(reader, columns, d)
    table.advise(columns)
    whiten(table)  # what `fit` would refuse is refused in the same words
    labels = labels.take(columns.complete())
    if len(labels.levels) < 2:
        raise ValueError(f"`populations` has only one label, '{labels.levels[0]}', to compare.")
    _require_whole_groups(table, labels)

    parts = []
    for code, label in enumerate(labels.levels):
        try:
            parts.append(_population(table, labels.codes == code))
        except ValueError as error:
            raise ValueError(f"In population '{label}': {error}") from None
    return Populations(labels.levels.tolist(), parts, table.d)


def _read(
    formula: Any, data: Any, groups: Any, populations: Any
) -> tuple[FrameReader, Columns, Labels]:
    reader: FrameReader
    if isinstance(formula, str):
        frame = Frame(data)
        reader = frame_reader(formula, frame, groups)
        columns = reader.read(frame, groups)
        if isinstance(populations, str):
            require_columns([populations], frame.names, "`populations`")
            return reader, columns, labels_of(frame[populations], populations)
    elif groups is None and data is None:
        reader, values = WideReader(), as_wide(formula, "the data")
        index = formula.index if isinstance(formula, pd.DataFrame) else pd.RangeIndex(len(values))
        by_group, columns = _labels(populations, index), reader.read_groups(values, 0, "the data")
        rows = np.nonzero(~np.isnan(values))[0]
        return reader, columns, Labels(by_group.codes[rows], by_group.levels)
    else:
        reader = ArrayReader.for_covariates(data)
        columns = reader.read(formula if data is None else (formula, data), groups)
    return reader, columns, _labels(populations, columns.index)


def _labels(populations: Any, index: pd.Index) -> Labels:
    try:
        return group_array(populations, index)[GROUP]
    except ValueError as error:
        raise ValueError(str(error).replace("`groups`", "`populations`")) from None


def _require_whole_groups(table: Table, labels: Labels) -> None:
    groups = table.rows.codes
    home = np.zeros(table.rows.n_groups, dtype=np.intp)
    home[groups] = labels.codes
    if len(strays := np.flatnonzero(home[groups] != labels.codes)):
        group = groups[strays[0]]
        first, second = labels.levels[[labels.codes[strays[0]], home[group]]]
        raise ValueError(
            f"Group '{table.labels[group]}' is in the populations '{first}' and '{second}', but "
            "`populations` must keep each group whole. If IDs restart in each population, name "
            "both columns in `groups`."
        )


def _population(table: Table, chosen: np.ndarray) -> Whitened:
    """These rows, without the columns that add nothing here, such as a level that none has."""
    present, codes = np.unique(table.rows.codes[chosen], return_inverse=True)
    size_limit(np.bincount(codes), table.labels[present], None)
    columns = [column[chosen] for column in table.rows.columns]
    response = table.rows.response[chosen]
    while True:
        try:
            data = Whitened(Rows(columns, response, codes, len(present)).statistics())
        except CollinearColumns as error:
            del columns[error.columns[-1]]
        else:
            table.require_informative(data)
            return data
