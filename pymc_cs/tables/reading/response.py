"""A variable that must be one column of numbers: a response or an offset."""

from dataclasses import dataclass

import numpy as np

from pymc_cs.tables.reading.columns import Columns, State
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.kinds import numbers_of
from pymc_cs.tables.reading.values import numeric_values, require_finite


@dataclass(frozen=True)
class NumberColumn:
    variable: Variable
    state: State

    @classmethod
    def learn(cls, variable: Variable, columns: Columns) -> tuple["NumberColumn", np.ndarray]:
        """The variable with the state that these rows give it, and its numbers."""
        values = numeric_values(variable, columns, {})
        numbers = require_finite(variable.name, numbers_of(values.columns[0]), columns.index)
        return cls(variable, values.state), numbers

    def read(self, columns: Columns) -> np.ndarray:
        """The variable's numbers in other complete rows."""
        (column,) = numeric_values(self.variable, columns, self.state).columns
        return require_finite(self.variable.name, numbers_of(column), columns.index)
