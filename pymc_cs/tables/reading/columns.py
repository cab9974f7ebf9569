"""A copy of the columns that a model uses, with the variables that are computed from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import first_non_number
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.functions import AsFactor
from pymc_cs.tables.reading.kinds import (
    Column,
    Kind,
    Labels,
    as_labels,
    is_missing,
    kind_of,
    numbers_of,
    positions,
    take,
    type_of,
)

#: What each of a variable's stateful calls, such as ``center(x)``, learned from the fitted rows.
State = dict[int, dict]


@dataclass(frozen=True)
class Values:
    """A variable's column, or several that ``fields`` names. ``as_factor`` is set by ``C()``."""

    columns: list[Column]
    state: State
    fields: tuple = ()
    spans_intercept: bool = False
    as_factor: AsFactor | None = None


@dataclass(frozen=True)
class Columns:
    """The columns that the formula's terms read and those that label groups, by users' names."""

    variables: dict[str, Column]
    grouping: dict[str, Labels]
    index: pd.Index
    #: The variables that are code, as they were computed before any row was dropped.
    computed: dict[Variable, Values] = field(default_factory=dict)
    #: The columns that only such code reads. A gap in one need not cost its row.
    only_in_code: frozenset[str] = frozenset()

    @cached_property
    def gaps(self) -> dict[str, np.ndarray]:
        """For each column, the rows that its missing values leave without a group or a term."""
        masks = [(name, is_missing(labels)) for name, labels in self.grouping.items()]
        missing = {name: is_missing(column) for name, column in self.variables.items()}
        masks += [item for item in missing.items() if item[0] not in self.only_in_code]
        for variable, values in self.computed.items():
            lost = np.any([is_missing(column) for column in values.columns], axis=0)
            masks += [(name, lost & missing[name]) for name in variable.columns]
        gaps: dict[str, np.ndarray] = {}
        for name, mask in masks:
            if mask.any():
                gaps[name] = mask | gaps.get(name, False)
        return gaps

    def complete(self) -> np.ndarray:
        """Which rows have their groups and a value for every term."""
        complete = np.ones(len(self.index), dtype=bool)
        for mask in self.gaps.values():
            complete &= ~mask
        return complete

    def take(self, rows: np.ndarray) -> "Columns":
        """The rows that a mask selects."""
        if rows.all():
            return self
        variables = {name: take(column, rows) for name, column in self.variables.items()}
        grouping = {name: labels.take(rows) for name, labels in self.grouping.items()}
        computed = {
            variable: replace(values, columns=[take(column, rows) for column in values.columns])
            for variable, values in self.computed.items()
        }
        return Columns(variables, grouping, self.index[rows], computed, self.only_in_code)

    def followed_by(self, other: "Columns") -> "Columns":
        """The rows of both, with nothing computed."""
        variables = {
            name: _joined(name, column, other.variables[name])
            for name, column in self.variables.items()
        }
        grouping = {
            name: labels.followed_by(other.grouping[name]) for name, labels in self.grouping.items()
        }
        return Columns(variables, grouping, self.index.append(other.index))

    def groups(self, grouping: Sequence[str]) -> Labels:
        """Each row's group in one grouping: the combination of its labels in these columns.

        A row has none, and the code −1, if one of them is missing or was not given at all.
        """
        if not all(name in self.grouping for name in grouping):
            return Labels(np.full(len(self.index), -1), pd.Index([]))
        parts = [self.grouping[name] for name in grouping]
        if len(parts) == 1:
            return parts[0]
        labelled = np.flatnonzero(np.all([part.codes >= 0 for part in parts], axis=0))
        combined, firsts = combine([part.codes[labelled] for part in parts])
        codes = np.full(len(self.index), -1)
        codes[labelled] = combined
        levels = [part.levels.take(part.codes[labelled[firsts]]) for part in parts]
        return Labels(codes, pd.MultiIndex.from_arrays(levels))


def combine(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Number the combinations of codes that occur, in order, and give the first row of each."""
    codes = parts[0]
    for part in parts[1:] or [np.zeros_like(codes)]:
        _, firsts, codes = np.unique(
            codes * (part.max(initial=0) + 1) + part, return_index=True, return_inverse=True
        )
    return codes, firsts


def _joined(name: str, first: Column, second: Column) -> Column:
    if is_missing(first).all() and kind_of(second) is not None:  # gaps alone have no type
        first = replace(as_labels(first), kind=as_labels(second).kind)
    second = of_the_same_kind(name, first, second)
    if kind_of(first) is None and kind_of(second) is None:
        return np.append(numbers_of(first), numbers_of(second))
    joined = as_labels(first).followed_by(as_labels(second))
    return replace(joined, kind=kind_of(first) or Kind.LONG)


def of_the_same_kind(name: str, earlier: Column, column: Column) -> Column:
    """Later values of a column, read as its earlier ones were, whatever their type."""
    kind = kind_of(earlier)
    if kind is Kind.FACTOR or kind is kind_of(column):
        return as_labels(column) if kind is Kind.FACTOR else column
    if kind is Kind.TIME:
        labels = as_labels(column)
        if len(labels.levels) and type_of(labels.levels) != "times":
            raise ValueError(f"Column {name!r} held times, but now has {labels.levels[0]!r}.")
        return replace(labels, kind=kind)
    if isinstance(column, Labels) and column.kind is not Kind.LONG:
        if (value := first_non_number(np.asarray(column.levels, dtype=object))) is not None:
            held = "booleans" if kind is Kind.BOOLEAN else "numbers"
            raise ValueError(f"Column {name!r} held {held}, but now has {value!r}.")
        column = numbers_of(column)
    if kind is Kind.BOOLEAN:
        labels = as_labels(column)
        if others := labels.levels[~labels.levels.isin([0, 1])].tolist():
            raise ValueError(f"Column {name!r} held booleans, but now has {others[0]!r}.")
        return Labels(labels.codes, labels.levels.astype(bool), kind)
    return column


def fitted_codes(name: str, labels: Labels, levels: pd.Index) -> np.ndarray:
    """Each row's position among a factor's fitted levels, or −1 in a gap."""
    if labels.levels is levels:
        return labels.codes
    known = positions(labels.levels, levels)
    if (known < 0).any():
        raise ValueError(
            f"The factor {name!r} has a level that was not fitted: "
            f"{labels.levels[known < 0].tolist()[0]!r}. Its levels include {levels[:10].tolist()}."
        )
    return np.append(known, -1)[labels.codes]


def without_rows(column: Column) -> Column:
    """A column's type and levels, against which new data are checked."""
    if not isinstance(column, Labels):
        return np.zeros(0)
    levels = column.levels if column.kind is Kind.FACTOR else column.levels[:0].copy(deep=True)
    return replace(column, codes=np.zeros(0, dtype=np.intp), levels=levels)
