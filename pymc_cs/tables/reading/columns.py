"""Our own copy of the columns that a model uses, and later rows read as those were."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import first_non_number
from pymc_cs.tables.reading.kinds import (
    Column,
    Kind,
    Labels,
    as_labels,
    kind_of,
    numbers_of,
    positions,
)


@dataclass(frozen=True)
class Columns:
    """The columns that the formula's terms read and those that label groups, by users' names."""

    variables: dict[str, Column]
    grouping: dict[str, Labels]
    index: pd.Index

    @cached_property
    def gaps(self) -> dict[str, np.ndarray]:
        """For each column that has missing values, where they are."""
        gaps: dict[str, np.ndarray] = {}
        for name, column in (*self.grouping.items(), *self.variables.items()):
            if (mask := _is_missing(column)).any():
                gaps[name] = mask | gaps[name] if name in gaps else mask
        return gaps

    def complete(self) -> np.ndarray:
        """Which rows have a value in every column."""
        complete = np.ones(len(self.index), dtype=bool)
        for mask in self.gaps.values():
            complete &= ~mask
        return complete

    def only(self, variables: Iterable[str]) -> "Columns":
        """These variables, and no groups."""
        return Columns({name: self.variables[name] for name in variables}, {}, self.index)

    def take(self, rows: np.ndarray) -> "Columns":
        """The rows that a mask selects."""
        if rows.all():
            return self
        variables = {
            name: column.take(rows) if isinstance(column, Labels) else column[rows]
            for name, column in self.variables.items()
        }
        grouping = {name: labels.take(rows) for name, labels in self.grouping.items()}
        return Columns(variables, grouping, self.index[rows])

    def followed_by(self, other: "Columns") -> "Columns":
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


def _is_missing(column: Column) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)


def _joined(name: str, first: Column, second: Column) -> Column:
    second = _of_the_same_kind(name, first, second)
    if kind_of(first) is None and kind_of(second) is None:
        return np.append(numbers_of(first), numbers_of(second))
    if kind_of(first) is Kind.BOOLEAN and kind_of(second) is not Kind.BOOLEAN:
        return _joined(name, numbers_of(first), second)
    joined = as_labels(first).followed_by(as_labels(second))
    return replace(joined, kind=kind_of(first) or Kind.LONG)


def _of_the_same_kind(name: str, earlier: Column, column: Column) -> Column:
    """Later values of a column, read as its earlier ones were, whatever their own type."""
    kind = kind_of(earlier)
    if kind is Kind.FACTOR or kind is kind_of(column):
        return as_labels(column) if kind is Kind.FACTOR else column
    if kind is Kind.TIME:
        labels = as_labels(column)
        if len(labels.levels) and labels.levels.inferred_type not in _INFERRED_TIMES:
            raise ValueError(f"Column {name!r} held times, but now has {labels.levels[0]!r}.")
        return replace(labels, kind=kind)
    if isinstance(column, Labels) and column.kind is not Kind.LONG:
        if (value := first_non_number(np.asarray(column.levels, dtype=object))) is not None:
            held = "booleans" if kind is Kind.BOOLEAN else "numbers"
            raise ValueError(f"Column {name!r} held {held}, but now has {value!r}.")
        column = numbers_of(column)
    if kind is Kind.BOOLEAN and (labels := as_labels(column)).levels.isin([0, 1]).all():
        return Labels(labels.codes, labels.levels.astype(bool), kind)
    return column


_INFERRED_TIMES = ("datetime64", "datetime", "date", "timedelta64", "timedelta", "period", "time")


def as_fitted(name: str, fitted: Column, column: Column) -> Column:
    """Values without gaps, as the fitted column was read. A factor keeps its fitted levels."""
    column = _of_the_same_kind(name, fitted, column)
    if isinstance(fitted, Labels) and fitted.kind is Kind.FACTOR:
        return replace(fitted, codes=fitted_codes(name, as_labels(column), fitted.levels))
    return column


def fitted_codes(name: str, labels: Labels, levels: pd.Index) -> np.ndarray:
    """Each row's position among a factor's fitted levels."""
    if labels.levels is levels:
        return labels.codes
    known = positions(labels.levels, levels)
    if (known < 0).any():
        raise ValueError(
            f"The factor {name!r} has a level that was not fitted: "
            f"{labels.levels[known < 0].tolist()[0]!r}. Its levels include {levels[:10].tolist()}."
        )
    return known[labels.codes]


def without_rows(column: Column) -> Column:
    """What ``as_fitted`` needs to remember of a column."""
    if not isinstance(column, Labels):
        return np.zeros(0)
    levels = column.levels if column.kind is Kind.FACTOR else column.levels[:0].copy(deep=True)
    return replace(column, codes=np.zeros(0, dtype=np.intp), levels=levels)
