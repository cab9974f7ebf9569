"""A formula's variables, computed on all rows and typed as a table's columns are."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers, first_non_number
from pymc_cs.tables.reading.columns import Columns, State, Values
from pymc_cs.tables.reading.evaluation import evaluate
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.formula import ModelFormula
from pymc_cs.tables.reading.functions import AsFactor
from pymc_cs.tables.reading.kinds import Column, Kind, Labels, column_of, kind_of, numbers_of


def model_frame(
    formula: ModelFormula, columns: Columns, states: Mapping[Variable, State] | None = None
) -> Columns:
    """The columns with the formula's variables computed, before any row is dropped, as in R.

    With the ``states`` of a fit, the rows are to be predicted, and the response is left out.
    """
    if not len(columns.index):
        return columns
    response = [formula.response] if formula.response and states is None else []
    numeric = [*response, *formula.offsets]
    variables = [*numeric, *formula.all_variables]
    computed = {
        variable: (numeric_values if variable in numeric else values_of)(
            variable, columns, (states or {}).get(variable, {})
        )
        for variable in variables
        if variable.tree is not None
    }
    plain = {variable.columns[0] for variable in variables if variable.tree is None}
    plain.update(formula.residual_columns if states is None else ())
    inputs = {name for variable in computed for name in variable.columns}
    return replace(columns, computed=computed, only_in_code=frozenset(inputs - plain))


def values_of(variable: Variable, columns: Columns, state: State) -> Values:
    """The variable's values, from the model frame if it has them. An empty ``state`` is filled."""
    if variable.tree is None:
        return Values([columns.variables[variable.columns[0]]], state)
    if variable in columns.computed:
        return columns.computed[variable]
    result = evaluate(variable, columns, state)
    if isinstance(result, AsFactor):
        column = _typed(variable, result.values, columns)
        return Values([column], state, as_factor=replace(result, values=None))
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, np.ndarray) and result.ndim == 2:
        names = getattr(metadata, "column_names", None) or range(result.shape[1])
        result = dict(zip(names, result.T, strict=True))
    if not isinstance(result, dict | pd.DataFrame):
        return Values([_typed(variable, result, columns)], state)
    parts = [_typed(variable, part, columns) for _, part in result.items()]
    if not parts or any(kind_of(part) in (Kind.FACTOR, Kind.TIME) for part in parts):
        raise ValueError(f"The term {variable.name!r} must give columns of numbers, or one factor.")
    return Values(parts, state, tuple(result), getattr(metadata, "spans_intercept", False))


def numeric_values(variable: Variable, columns: Columns, state: State) -> Values:
    """The values of a response or an offset, which must be one column of numbers."""
    inputs = {name: _undeclared(columns.variables[name]) for name in variable.columns}
    try:
        values = values_of(variable, replace(columns, variables=inputs), state)
        first, *others = values.columns
        if others or values.as_factor or not inputs or kind_of(first) in (Kind.FACTOR, Kind.TIME):
            raise ValueError(
                f"As a response or an offset, {variable.name!r} must be one column of numbers."
            )
    except ValueError:
        for name, column in inputs.items():  # text is the likely cause, and has its own message
            if isinstance(column, Labels) and column.kind in (Kind.FACTOR, Kind.TIME):
                as_numbers(column.levels[column.codes[column.codes >= 0]].to_numpy(), name)
        raise
    return values


def _undeclared(column: Column) -> Column:
    """Numbers that were stored as categories, as numbers."""
    if isinstance(column, Labels) and column.kind is Kind.FACTOR:
        levels = np.asarray(column.levels, dtype=object)
        return numbers_of(column) if first_non_number(levels) is None else column
    return column


def _typed(variable: Variable, result: Any, columns: Columns) -> Column:
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, list):
        result = pd.Series(result)
    if getattr(result, "shape", None) != columns.index.shape:
        raise ValueError(f"The term {variable.name!r} must give one value for each row.")
    return column_of(result, variable.name)


def undefined_error(name: str, value: float, row: object) -> ValueError:
    kind = "an infinite value" if np.isinf(value) else "no defined value"
    return ValueError(
        f"{name!r} has {kind} ({value}) in row {row}, and nothing can be learned from that. "
        "Correct it, or make it NaN to drop the row."
    )


def require_finite(name: str, numbers: np.ndarray, index: pd.Index) -> np.ndarray:
    if not (finite := np.isfinite(numbers)).all():
        row = int(np.argmin(finite))
        raise undefined_error(name, numbers[row], index[row])
    return numbers
