"""A table, split into populations of whole groups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.engine.data.rows import RandomTerm, Rows
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.errors import CollinearColumns
from pymc_cs.tables.informative import require_informative, size_limit
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.arrays import WideReader
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.forms import read_columns, require_in_memory
from pymc_cs.tables.reading.formula import require_columns
from pymc_cs.tables.reading.frames import Frame, has_columns
from pymc_cs.tables.reading.kinds import Labels, labels_of
from pymc_cs.tables.reading.reader import GROUP, FrameReader, group_array, require_one_grouping
from pymc_cs.tables.table import Table


@dataclass(frozen=True)
class Populations:
    """Each population's label and data, and the largest group size that any of them allows."""

    labels: list
    data: list[Whitened]
    d: int


def read_populations(
    formula: Any, data: Any, groups: Any, populations: Any, d: int | None, most: int
) -> Populations:
    """Split any data in memory that ``fit`` takes, by a column or an array of labels.

    More than ``most`` populations are refused.
    """
    require_in_memory(formula, data)
    if isinstance(formula, str):
        data = Frame(data)
        data.want([populations] if isinstance(populations, str) else [])
    reader, columns = read_columns(formula, data, groups)
    labels = _labels_by_row(formula, data, reader, columns, populations)
    # As a variable that no term uses, its gaps are dropped and reported with the others.
    name = populations if isinstance(populations, str) else "`populations`"
    if name not in (*columns.variables, *columns.grouping):
        advice.about_labels(name, labels.levels, "population")
        columns = replace(columns, variables={**columns.variables, name: labels})
    require_one_grouping(reader.formula)
    table = Table(reader, columns, d)
    table.advise(columns)
    table.whitened()  # what `fit` would refuse is refused in the same words
    labels = labels.take(columns.complete())
    if len(labels.levels) < 2:
        raise ValueError(f"`populations` has only one label, '{labels.levels[0]}', to compare.")
    if len(labels.levels) > most:
        raise ValueError(
            f"`populations` has {len(labels.levels):,} labels, and the limit is {most:,}. Does it "
            "name the groups, and not the populations that they belong to?"
        )
    _require_whole_groups(table, labels)

    parts = []
    for code, label in enumerate(labels.levels):
        try:
            parts.append(_population(table, labels.codes == code))
        except ValueError as error:
            raise ValueError(f"In population '{label}': {error}") from None
    return Populations(labels.levels.tolist(), parts, table.single_d)


def _labels_by_row(
    formula: Any, data: Any, reader: FrameReader, columns: Columns, populations: Any
) -> Labels:
    if isinstance(data, Frame) and isinstance(populations, str):
        require_columns([populations], data.names, "`populations`")
        return labels_of(data[populations], populations)
    if not isinstance(reader, WideReader):
        return group_array(populations, columns.index, "populations")
    index = Frame(formula).index if has_columns(formula) else pd.RangeIndex(len(formula))
    by_group, groups = group_array(populations, index, "populations"), columns.grouping[GROUP]
    return Labels(by_group.codes[groups.levels][groups.codes], by_group.levels)


def _require_whole_groups(table: Table, labels: Labels) -> None:
    groups = table.rows.finest_codes
    population_of = np.zeros(len(table.labels[0]), dtype=np.intp)
    population_of[groups] = labels.codes
    if len(strays := np.flatnonzero(population_of[groups] != labels.codes)):
        group = groups[strays[0]]
        first, second = labels.levels[[labels.codes[strays[0]], population_of[group]]]
        raise ValueError(
            f"Group '{table.labels[0][group]}' is in the populations '{first}' and '{second}', but "
            "`populations` must keep each group whole. If IDs restart in each population, name "
            "both columns in `groups`."
        )


def _population(table: Table, chosen: np.ndarray) -> Whitened:
    """The chosen rows' statistics, less any column that is collinear in those rows."""
    present, codes = np.unique(table.rows.finest_codes[chosen], return_inverse=True)
    size_limit(np.bincount(codes), table.labels[0][present], None)
    columns = [column[chosen] for column in table.rows.columns]
    while True:
        try:
            require_informative(rows := Rows(columns, [RandomTerm(codes)]))
        except CollinearColumns as error:
            del columns[error.columns[-1]]
        else:
            return rows.whitened
