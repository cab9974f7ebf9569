"""Our own copy of the columns that a model uses, as floats and coded labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import encode


@dataclass(frozen=True)
class Labels:
    """A column of labels: each row's position among ``levels``, or −1 if it has none.

    The levels are sorted or, if the column was categorical, in the order of its ``categories``.
    """

    codes: np.ndarray
    levels: pd.Index
    categories: pd.Index | None = None

    def take(self, rows: np.ndarray) -> "Labels":
        """Those rows, without the levels that none of them has."""
        codes = self.codes[rows]
        used = np.bincount(codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        return Labels(np.append(np.cumsum(used) - 1, -1)[codes], self.levels[used], self.categories)

    def followed_by(self, other: "Labels") -> "Labels":
        both, categories = self.levels.append(other.levels), self.categories
        if len(both) == 0:
            return Labels(np.append(self.codes, other.codes), both, categories)
        if categories is not None:
            declared = [] if other.categories is None else [other.categories]
            categories = categories.append([*declared, other.levels]).unique()
            both = pd.Categorical(both, categories)
        recode, levels = encode(both, "labels")
        mine, theirs = (np.append(part, -1) for part in np.split(recode, [len(self.levels)]))
        return Labels(np.append(mine[self.codes], theirs[other.codes]), levels, categories)


Column = np.ndarray | Labels


@dataclass(frozen=True)
class Columns:
    """The formula's variables and the grouping columns, by name, and the rows' index."""

    variables: dict[str, Column]
    grouping: dict[str, Labels]
    index: pd.Index

    @cached_property
    def gaps(self) -> dict[str, np.ndarray]:
        """For each column that has missing values, where they are."""
        columns = {**self.grouping, **self.variables}
        masks = ((name, _is_missing(column)) for name, column in columns.items())
        return {name: mask for name, mask in masks if mask.any()}

    def complete(self, names: Sequence[str] | None = None) -> np.ndarray:
        """Which rows have a value in all of these columns; by default, in every column."""
        complete = np.ones(len(self.index), dtype=bool)
        for name, mask in self.gaps.items():
            if names is None or name in names:
                complete &= ~mask
        return complete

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

    def groups(self) -> Labels:
        """Each row's group: the combination of its labels. No label may be missing."""
        first, *others = self.grouping.values()
        if not others:
            return first
        codes = first.codes
        for labels in others:
            _, rows, codes = np.unique(
                codes * len(labels.levels) + labels.codes, return_index=True, return_inverse=True
            )
        parts = [labels.levels.take(labels.codes[rows]) for labels in self.grouping.values()]
        return Labels(codes, pd.MultiIndex.from_arrays(parts))


def _is_missing(column: Column) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)


def _joined(name: str, first: Column, second: Column) -> Column:
    if isinstance(first, Labels):
        return first.followed_by(as_labels(name, second))
    return np.append(first, numbers_of(name, second))


def is_whole(numbers: np.ndarray) -> bool:
    return bool(np.all((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers))))


def as_labels(name: str, column: Column) -> Labels:
    """New values of a column that held labels."""
    if isinstance(column, Labels):
        return column
    codes, levels = encode(column, name)
    return Labels(codes, levels.astype("int64") if is_whole(levels.to_numpy()) else levels)


def numbers_of(name: str, column: Column) -> np.ndarray:
    """New values of a column that held numbers."""
    if not isinstance(column, Labels):
        return column
    if len(column.levels) and column.levels.dtype.kind not in "iuf":
        raise ValueError(f"Column {name!r} held numbers, but now has {column.levels[0]!r}.")
    return np.append(column.levels.to_numpy(float), np.nan)[column.codes]
