"""A variable that must be one column of numbers: a response or an offset."""

from dataclasses import dataclass

import numpy as np

from pymc_cs._arguments.labels import as_numbers, first_non_number
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.evaluation import State
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.kinds import Column, Kind, Labels, kind_of, numbers_of
from pymc_cs.tables.reading.values import require_finite, values_of


@dataclass(frozen=True)
class NumberColumn:
    variable: Variable
    state: State
    role: str

    @classmethod
    def learn(
        cls, variable: Variable, columns: Columns, role: str = "response"
    ) -> tuple["NumberColumn", np.ndarray]:
        learned = cls(variable, {}, role)
        return learned, learned.read(columns)

    def read(self, columns: Columns) -> np.ndarray:
        """For rows without gaps."""
        own = {name: _undeclared(columns.variables[name]) for name in self.variable.columns}
        try:
            values = values_of(self.variable, Columns(own, {}, columns.index), self.state)
            first, *others = values.columns
            if others or values.wishes or not own or kind_of(first) in (Kind.FACTOR, Kind.TIME):
                raise ValueError(
                    f"The {self.role} {self.variable.name!r} must be one column of numbers."
                )
        except ValueError:
            for name, column in own.items():  # text is the likely cause, and has its own words
                if isinstance(column, Labels) and column.kind in (Kind.FACTOR, Kind.TIME):
                    as_numbers(column.levels[column.codes].to_numpy(), name)
            raise
        return require_finite(self.variable.name, numbers_of(first), columns.index)


def _undeclared(column: Column) -> Column:
    """Numbers that were stored as categories are numbers here."""
    if isinstance(column, Labels) and column.kind is Kind.FACTOR:
        levels = np.asarray(column.levels, dtype=object)
        return numbers_of(column) if first_non_number(levels) is None else column
    return column
