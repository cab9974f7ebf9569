"""The columns of X, and the response, from a formula and the variables that it names."""

import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from pymc_cs.tables.columns import Columns, Labels, numbers_of
from pymc_cs.tables.formula import looked_up

# Warning filters are global, and Dask calls this from several threads.
_FILTERS = threading.Lock()


@dataclass(frozen=True)
class Design:
    """One side of a formula, with the levels and the state that it learned from a table.

    Plain numeric columns are used as they are, which spares a copy of the data; any other formula
    has a formulaic ``spec``.
    """

    names: tuple[str, ...]
    variables: tuple[str, ...]
    numeric: tuple[str, ...]
    coded: tuple[str, ...]
    spec: Any = None

    @classmethod
    def learn(
        cls, terms: Any, variables: tuple[str, ...], coded: tuple[str, ...], columns: Columns
    ) -> tuple["Design", list[np.ndarray]]:
        """The design, and its columns for these rows."""
        plain = [looked_up(term) for term in terms if str(term) != "1"]
        numeric = tuple(n for n in variables if not isinstance(columns.variables[n], Labels))
        if set(plain) <= set(numeric):
            intercept = ("Intercept",) * (len(terms) - len(plain))
            design = cls((*intercept, *variables), variables, numeric, coded)
            return design, design.columns(columns)
        matrix = _materialise(terms, _frame(columns, variables, coded))
        spec = matrix.model_spec
        design = cls(tuple(spec.column_names), variables, numeric, coded, spec)
        return design, design._checked(list(np.asarray(matrix, dtype=float).T), columns)

    def columns(self, columns: Columns) -> list[np.ndarray]:
        """The same columns for other rows."""
        numbers = [numbers_of(name, columns.variables[name]) for name in self.numeric]
        if self.spec is not None:
            matrix = _materialise(self.spec, _frame(columns, self.variables, self.coded))
            return self._checked(list(np.asarray(matrix, dtype=float).T), columns)
        intercept = [np.broadcast_to(1.0, len(columns.index))]
        return self._checked(intercept * (len(self.names) - len(numbers)) + numbers, columns)

    def _checked(self, values: list[np.ndarray], columns: Columns) -> list[np.ndarray]:
        for name, column in zip(self.names, values, strict=True):
            if not (finite := np.isfinite(column)).all():
                row = int(np.argmin(finite))
                kind = "an infinite value" if np.isinf(column[row]) else "no defined value"
                raise ValueError(
                    f"{name!r} has {kind} ({column[row]}) in row {columns.index[row]}, and nothing "
                    "can be learned from that. Correct it, or make it NaN to drop the row."
                )
        return values


def _frame(columns: Columns, variables: tuple[str, ...], coded: tuple[str, ...]) -> pd.DataFrame:
    data = {}
    for name in variables:
        column = columns.variables[name]
        if isinstance(column, Labels):
            data[name] = pd.Categorical.from_codes(column.codes, column.levels)
        elif name in coded and np.all((np.abs(column) < 2**53) & (column == np.rint(column))):
            data[name] = column.astype(np.int64)  # for levels named 2, not 2.0
        else:
            data[name] = column
    return pd.DataFrame(data, index=pd.RangeIndex(len(columns.index)), copy=False)


def _materialise(formula: Any, frame: pd.DataFrame) -> Any:
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        # formulaic would go on, and take an unseen level for the baseline.
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return formula.get_model_matrix(frame, output="numpy", na_action="ignore")
        except (FormulaicError, DataMismatchWarning) as error:
            cause = error if isinstance(error, DataMismatchWarning) else error.__cause__
            if isinstance(cause, DataMismatchWarning):
                levels = str(cause).partition("{")[2].rpartition("}")[0]
                raise ValueError(f"A factor has a level that was not fitted: {levels}.") from None
            raise ValueError(f"The formula cannot be evaluated: {error}") from error
