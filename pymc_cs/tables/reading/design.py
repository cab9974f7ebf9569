"""The columns of X, and the response, from a formula and the variables that it names."""

import threading
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from pymc_cs.tables.reading.columns import Column, Columns, Labels, as_labels, is_whole, numbers_of
from pymc_cs.tables.reading.formula import looked_up
from pymc_cs.tables.reading.rowwise import first_not_rowwise

# Warning filters are global, and Dask calls this from several threads.
_FILTERS = threading.Lock()
_EXAMPLES = 32
_R_HABITS = {
    "^": "A power is written x**2.",
    "factor(": "A factor is written C(x).",
    "offset(": "Subtract an offset from the response, y - o ~ x, and add it to predictions.",
}


@dataclass(frozen=True)
class Design:
    """One side of a formula, with the levels and the state that it learned from a table.

    Plain numeric columns are used as they are, which spares a copy of the data. Any other formula
    has a formulaic ``spec``, and keeps some ``examples`` of its variables with the rows that they
    gave, as ``expected``.
    """

    names: tuple[str, ...]
    variables: tuple[str, ...]
    coded: tuple[str, ...]
    spec: Any = None
    examples: dict[str, Column] = field(default_factory=dict)
    expected: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def learn(
        cls, terms: Any, variables: tuple[str, ...], coded: tuple[str, ...], columns: Columns
    ) -> tuple["Design", list[np.ndarray]]:
        """The design, and its columns for these rows."""
        own, n_rows = {name: columns.variables[name] for name in variables}, len(columns.index)
        plain = [looked_up(term) for term in terms if str(term) != "1"]
        if all(name and not isinstance(own[name], Labels) for name in plain):
            intercept = ("Intercept",) * (len(terms) - len(plain))
            design = cls((*intercept, *variables), variables, coded)
            return design, design.columns(columns)
        matrix = _materialise(terms, _frame(own, n_rows, coded))
        spec, values = matrix.model_spec, np.asarray(matrix, dtype=float)
        rows = np.linspace(0, n_rows - 1, min(n_rows, _EXAMPLES)).astype(int)
        examples = {
            name: Labels(item.codes[rows], item.levels) if isinstance(item, Labels) else item[rows]
            for name, item in own.items()
        }
        design = cls(tuple(spec.column_names), variables, coded, spec, examples, values[rows])
        return design, design._checked(list(values.T), columns)

    def columns(self, columns: Columns) -> list[np.ndarray]:
        """The same columns for other rows."""
        n_rows, count = len(columns.index), len(self.expected)
        if self.spec is None:
            numbers = [numbers_of(name, columns.variables[name]) for name in self.variables]
            intercept = [np.broadcast_to(1.0, n_rows)] * (len(self.names) - len(numbers))
            return self._checked(intercept + numbers, columns)

        if (term := first_not_rowwise(self.spec.formula, self.variables)) is not None:
            raise _not_rowwise_error(term)
        # The examples go along, to show up a transform that did not keep its fitted state.
        both = {
            name: _after(examples, columns.variables[name], name)
            for name, examples in self.examples.items()
        }
        values = np.asarray(
            _materialise(self.spec, _frame(both, count + n_rows, self.coded)), float
        )
        result = self._checked(list(values[count:].T), columns)
        tolerance = 1e-11 * np.abs(self.expected).max(axis=0)
        if (moved := (np.abs(values[:count] - self.expected) > tolerance).any(axis=0)).any():
            raise _not_rowwise_error(self.names[moved.argmax()])
        return result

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


def _not_rowwise_error(term: str) -> ValueError:
    return ValueError(
        f"The term {term!r} depends on other rows, or uses a function that may, so it cannot be "
        "computed for these rows alone. Add it to the data as a column and fit again."
    )


def _after(examples: Column, column: Column, name: str) -> Column:
    """The examples and then the column, which is read as they were: as numbers or as a factor."""
    if not isinstance(examples, Labels):
        return np.append(examples, numbers_of(name, column))
    labels = as_labels(name, column)
    known = examples.levels.get_indexer(labels.levels)
    if (known < 0).any():
        raise ValueError(
            f"The factor {name!r} has a level that was not fitted: "
            f"{labels.levels[known < 0].tolist()[0]!r}. "
            f"Its levels include {examples.levels[:10].tolist()}."
        )
    return Labels(np.append(examples.codes, known[labels.codes]), examples.levels)


def _frame(variables: dict[str, Column], n_rows: int, coded: tuple[str, ...]) -> pd.DataFrame:
    data = {}
    for name, column in variables.items():
        if isinstance(column, Labels):
            data[name] = pd.Categorical.from_codes(column.codes, column.levels)
        elif name in coded and is_whole(column):
            data[name] = column.astype(np.int64)  # for levels named 2, not 2.0
        else:
            data[name] = column
    return pd.DataFrame(data, index=pd.RangeIndex(n_rows), copy=False)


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
            hints = [hint for habit, hint in _R_HABITS.items() if habit in str(error)]
            message = " ".join([f"The formula cannot be evaluated: {error}", *hints])
            raise ValueError(message) from error
