"""Data without a formula: groups × members, ragged lists, or a response with labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers, require_same_order
from pymc_cs._arguments.memory import require_memory
from pymc_cs.tables.reading import limits
from pymc_cs.tables.reading.algebra import Term
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.expressions import Variable
from pymc_cs.tables.reading.formula import ModelFormula, require_columns
from pymc_cs.tables.reading.frames import Frame, has_columns
from pymc_cs.tables.reading.kinds import Column, Labels
from pymc_cs.tables.reading.reader import GROUP, FrameReader, group_array
from pymc_cs.tables.reading.wide import warn_of_non_measurements

_RESPONSE = "y"
_IF_LONG = "name its columns in a formula"


def as_wide(values: Any, argument: str, if_long: str = _IF_LONG) -> np.ndarray:
    """Groups × members as floats, with NaN for absent members. Ragged lists are padded."""
    rows = _rows(values, argument, if_long)
    if isinstance(rows, np.ndarray):
        return rows
    shape = len(rows), max(map(len, rows), default=0)
    what = f"Padding {shape[0]:,} rows to the longest, of {shape[1]:,} values,"
    require_memory(2 * shape[0] * shape[1], what, f"Pass a long table, and {if_long}.")
    wide = np.full(shape, np.nan)
    for padded, row in zip(wide, rows, strict=True):
        padded[: len(row)] = row
    return wide


def _rows(values: Any, argument: str, if_long: str = _IF_LONG) -> np.ndarray | list[np.ndarray]:
    """A matrix, which is checked for what is not a measurement; or rows of unequal lengths."""
    if isinstance(values, Mapping):
        raise ValueError(
            f"`{argument}` is a dict, whose items could be groups or columns. Pass a list of "
            "groups, or a data frame."
        )
    names = None
    wrong_shape = ValueError(
        f"`{argument}` must be groups × members, or a list of groups. For one value per row, "
        "pass `groups` too."
    )
    if hasattr(type(values), "columns"):
        names, matrix = _numbers_by_name(values, argument)
    elif isinstance(values, list | tuple) or (
        getattr(values, "ndim", None) == 1 and values.dtype == object
    ):
        rows = [as_numbers(row, argument) for row in values]
        if any(row.ndim != 1 for row in rows):
            raise wrong_shape
        if len(set(map(len, rows))) != 1:
            return rows
        matrix = np.array(rows)
    elif (matrix := as_numbers(values, argument)).ndim != 2:
        raise wrong_shape
    require_memory(6 * matrix.size, f"Reading {matrix.size:,} values", limits.USE_DASK)
    columns = pd.Index(names or range(matrix.shape[1]), tupleize_cols=False)
    index = values.index if isinstance(values, pd.DataFrame) else pd.RangeIndex(len(matrix))
    warn_of_non_measurements(matrix, columns, index, if_long)
    return matrix


def _numbers_by_name(table: Any, argument: str) -> tuple[list, np.ndarray]:
    """Every column of a table, and its label."""
    if isinstance(table, pd.DataFrame):
        try:
            return table.columns.tolist(), as_numbers(table, argument)
        except ValueError:
            for name, column in table.items():
                as_numbers(column, str(name))
            raise
    frame = Frame(table, argument)
    return list(frame.column_names), _numbers_of(frame, frame.column_names)


def _numbers_of(frame: Frame, names: Sequence[str]) -> np.ndarray:
    frame.want(names)
    columns = [as_numbers(frame[name], name) for name in names]
    return np.array(columns).reshape(len(names), len(frame.index)).T


def _formula(names: Sequence[str], intercept: bool) -> ModelFormula:
    written = ["1" if intercept else "0", *(f"`{name}`" for name in names)]
    return ModelFormula(
        f"{_RESPONSE} ~ {' + '.join(written)}",
        Variable.of_column(_RESPONSE),
        tuple(map(Variable.of_column, names)),
        (*[Term(())] * intercept, *(Term((index,)) for index in range(len(names)))),
        ((GROUP,),),
    )


class WideReader(FrameReader):
    """Each row of an array is a group, labelled by its position."""

    def __init__(self) -> None:
        super().__init__(_formula((), intercept=True))

    def read_groups(self, values: Any, first_label: int, argument: str) -> Columns:
        rows = _rows(values, argument)
        response = rows.ravel() if isinstance(rows, np.ndarray) else np.concatenate([[], *rows])
        codes = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        present = ~np.isnan(response)  # absent members are expected here, not dropped rows
        labels = Labels(codes.astype(np.intp), pd.RangeIndex(len(rows)) + first_label).take(present)
        return Columns(
            {_RESPONSE: response[present]}, {GROUP: labels}, pd.RangeIndex(present.sum())
        )

    def read_more(self, data: Any, groups: Any, so_far: Columns) -> Columns:
        if groups is not None:
            raise ValueError("Each row of `new_data` is a new group, so `groups` does not apply.")
        return self.read_groups(data, so_far.grouping[GROUP].levels[-1] + 1, "new_data")


@dataclass(frozen=True)
class ArrayReader(FrameReader):
    """A response, an optional matrix of covariates, and a label for each row."""

    #: What the covariates were called, if they came with distinct names.
    given_names: tuple[str, ...] = ()

    @classmethod
    def for_covariates(cls, matrix: Any) -> "ArrayReader":
        """The reader for this matrix, which adds an intercept unless a column is constant."""
        labels, values = _matrix(matrix)
        if values.shape[1] > limits.MOST_COEFFICIENTS:
            raise limits.too_many_terms_error(values.shape[1])
        given = tuple(map(str, labels))
        given = names = given if len(set(given)) == len(given) else ()
        if len(set(names) - {_RESPONSE, GROUP}) != values.shape[1]:
            names = tuple(f"x{index}" for index in range(values.shape[1]))
        return cls(_formula(names, not any(map(_is_constant, values.T))), given_names=given)

    def read(self, data: Any, groups: Any, *, fitting: bool = True) -> Columns:
        """``data`` is (y, X), or y if there is no X; for prediction it is X."""
        names = self.formula.covariate_columns
        response, matrix = (None, data) if not fitting else data if names else (data, None)
        variables: dict[str, Column] = {}
        values = self._in_fitted_order(matrix)
        n_rows = len(values)
        if fitting:
            variables[_RESPONSE] = y = as_numbers(response, "the response")
            if y.ndim != 1:
                raise ValueError(f"With `groups`, the response must be a vector; got {y.shape}.")
            n_rows = len(y)
        if names and values.shape != (n_rows, len(names)):
            raise ValueError(f"The covariates must be {n_rows} × {len(names)}; got {values.shape}.")
        require_memory(values.size, "The covariates", limits.USE_DASK)
        variables.update(zip(names, np.ascontiguousarray(values.T), strict=False))
        indexed = [
            item
            for item in (response, matrix, groups)
            if isinstance(item, pd.Series | pd.DataFrame)
        ]
        indexes = [item.index for item in indexed if len(item) == n_rows]
        index = indexes[0] if indexes else pd.RangeIndex(n_rows)
        for other in indexes[1:]:
            require_same_order(other, index, "data` or `groups")
        if groups is None and fitting:
            raise ValueError("Pass `groups`: one label for each row.")
        grouping = {} if groups is None else {GROUP: group_array(groups, index)}
        return Columns(variables, grouping, index)

    def read_more(self, data: Any, groups: Any, so_far: Columns) -> Columns:
        if self.formula.covariate_columns and not (isinstance(data, tuple) and len(data) == 2):
            raise ValueError("`new_data` must be the pair (response, covariates).")
        return self.read(data, groups)

    def _in_fitted_order(self, matrix: Any) -> np.ndarray:
        """New covariates, matched to the fitted ones by name if both have names, else by place."""
        if not has_columns(matrix):
            return _matrix(matrix)[1]
        frame, names = Frame(matrix, "new_data"), self.given_names or self.formula.covariate_columns
        is_named = not _are_positions(self.given_names) and not _are_positions(frame.column_names)
        if not is_named and not set(names) <= set(frame.column_names):
            return _matrix(matrix)[1]
        require_columns(names, frame.names, "The fit")
        return _numbers_of(frame, names)


def _are_positions(names: Sequence[str]) -> bool:
    """Whether these are the names that pandas or Polars make up for a plain matrix."""
    return all(name in (str(index), f"column_{index}") for index, name in enumerate(names))


def _matrix(matrix: Any) -> tuple[list, np.ndarray]:
    if matrix is None:
        return [], np.zeros((0, 0))
    if has_columns(matrix):
        return _numbers_by_name(matrix, "the covariates")
    values = as_numbers(matrix, "the covariates")
    if values.ndim not in (1, 2):
        raise ValueError(f"The covariates must be a vector or a matrix; got shape {values.shape}.")
    return [], values[:, None] if values.ndim == 1 else values


def _is_constant(column: np.ndarray) -> bool:
    values = column[~np.isnan(column)]
    return bool(len(values) and np.all(values == values[0]))
