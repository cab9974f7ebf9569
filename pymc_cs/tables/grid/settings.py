"""The values that each covariate takes on the grid: a factor's levels, or else its mean."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from pymc_cs.tables.reading.coding import Factor
from pymc_cs.tables.reading.columns import Columns, of_the_same_kind
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.kinds import Column, Kind, Labels, is_missing, kind_of, numbers_of, take

#: As in emmeans, a number with no more values than this is an indicator, and so a factor.
_MOST_VALUES_OF_AN_INDICATOR = 2


@dataclass(frozen=True)
class Settings:
    """Each column's distinct values in the fitted rows and, for a number, their sum and range.

    Of a plain number's distinct values, only enough are kept to show that it is no indicator.
    """

    #: The total and the count, and the least and the greatest.
    sums: dict[str, np.ndarray]
    ranges: dict[str, np.ndarray]
    distinct: dict[str, Columns]

    @classmethod
    def of(cls, design: Design, columns: Columns) -> "Settings":
        in_factors = {
            name
            for coding in design.codings
            if isinstance(coding, Factor)
            and (coding.is_marked or str(coding.variable.function).endswith((".astype", ".map")))
            for name in coding.variable.columns
        }
        sums, ranges, distinct = {}, {}, {}
        for name, fitted in design.of_the_mean.items():
            column = of_the_same_kind(name, fitted, columns.variables[name])
            column = take(column, ~is_missing(column))
            if name not in in_factors and kind_of(fitted) in (None, Kind.LONG):
                column = numbers_of(column)
                sums[name] = np.array([column.sum(), len(column)])
                ranges[name] = _range(column)
            distinct[name] = _distinct(name, column, name in sums)
        return cls(sums, ranges, distinct)

    @classmethod
    def merged(cls, parts: list["Settings"]) -> "Settings":
        sums = {name: np.sum([part.sums[name] for part in parts], axis=0) for name in parts[0].sums}
        ranges = {name: _range(np.hstack([part.ranges[name] for part in parts])) for name in sums}
        distinct = {}
        for name in parts[0].distinct:
            joined = reduce(Columns.followed_by, (part.distinct[name] for part in parts))
            distinct[name] = _distinct(name, joined.variables[name], name in sums)
        return cls(sums, ranges, distinct)

    def means(self) -> dict[str, float]:
        """The mean of each column that the grid holds at its mean."""
        return {
            name: float(total / count) if count else np.nan
            for name, (total, count) in self.sums.items()
            if not 0 < len(self.distinct[name].index) <= _MOST_VALUES_OF_AN_INDICATOR
        }

    def factors(self) -> dict[str, Column]:
        """Each column that the grid averages over, with one row for each level."""
        held = self.means()
        return {
            name: values.variables[name]
            for name, values in self.distinct.items()
            if name not in held
        }


def _range(numbers: np.ndarray) -> np.ndarray:
    return np.array([numbers.min(), numbers.max()]) if len(numbers) else numbers


def _distinct(name: str, column: Column, is_a_number: bool) -> Columns:
    if isinstance(column, Labels):
        firsts = np.unique(column.codes, return_index=True)[1]
        return Columns({name: column.take(firsts)}, {}, pd.RangeIndex(len(firsts)))
    values = np.unique(column)[: _MOST_VALUES_OF_AN_INDICATOR + 1 if is_a_number else None]
    return Columns({name: values}, {}, pd.RangeIndex(len(values)))
