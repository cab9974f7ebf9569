"""What a variable comes to for some rows, typed as a table's own columns are."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.evaluation import State, evaluate, run
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.functions import AsFactor
from pymc_cs.tables.reading.kinds import (
    Column,
    Kind,
    Labels,
    as_labels,
    as_series,
    column_of,
    is_whole,
    kind_of,
    labels_of,
)


@dataclass(frozen=True)
class Values:
    """One column, or several that ``fields`` names. ``wishes`` marks it as a factor."""

    columns: list[Column]
    fields: tuple = ()
    spans_intercept: bool = False
    wishes: AsFactor | None = None


def values_of(variable: Variable, columns: Columns, state: State) -> Values:
    """For rows without gaps. An empty ``state`` is filled."""
    if variable.tree is None:
        return Values([columns.variables[variable.columns[0]]])
    result = evaluate(variable, columns, state)
    if isinstance(result, AsFactor):
        column = _typed(variable, result.values, columns)
        is_float = kind_of(column) is None and not _gives_integers(variable, columns)
        labels = labels_of(column, variable.name) if is_float else as_labels(column)
        if (labels.codes < 0).any():
            raise undefined_error(variable.name, np.nan, columns.index[labels.codes.argmin()])
        return Values([labels], wishes=replace(result, values=None))
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, np.ndarray) and result.ndim == 2:
        names = getattr(metadata, "column_names", None) or range(result.shape[1])
        result = dict(zip(names, result.T, strict=True))
    if not isinstance(result, dict | pd.DataFrame):
        return Values([_typed(variable, result, columns)])
    parts = [_typed(variable, part, columns) for _, part in result.items()]
    if not parts or any(kind_of(part) in (Kind.FACTOR, Kind.TIME) for part in parts):
        raise ValueError(f"The term {variable.name!r} must give columns of numbers, or one factor.")
    return Values(parts, tuple(result), getattr(metadata, "spans_intercept", False))


def _typed(variable: Variable, result: Any, columns: Columns) -> Column:
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, list):
        result = pd.Series(result)
    if getattr(result, "shape", None) != columns.index.shape:
        raise ValueError(f"The term {variable.name!r} must give one value for each row.")
    column = column_of(result, variable.name)
    if isinstance(column, Labels) and (column.codes < 0).any():
        raise undefined_error(variable.name, np.nan, columns.index[column.codes.argmin()])
    return column


def _gives_integers(variable: Variable, columns: Columns) -> bool:
    """Code sees floats, which cannot overflow. A level is named 2 if integers would give 2."""
    if variable.marked_column is not None:
        return True
    series = []
    for column in (columns.variables[name] for name in variable.columns):
        is_integer = not isinstance(column, Labels) and is_whole(column)
        series.append(as_series(column).astype("int64") if is_integer else as_series(column))
    with suppress(ValueError):
        return np.asarray(run(variable, series, {}).values).dtype.kind != "f"
    return False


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
