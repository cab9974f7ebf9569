"""Data without a formula: groups × members, ragged lists, or a response with labels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers, require_same_order
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Column, Columns, Labels
from pymc_cs.tables.reading.formula import parse
from pymc_cs.tables.reading.frames import GROUP, FrameReader, group_array

_RESPONSE = "y"


def as_wide(values: Any, argument: str) -> np.ndarray:
    """Groups × members as floats, with NaN for absent members. Ragged lists are padded."""
    rows = _rows(values, argument)
    if isinstance(rows, np.ndarray):
        return rows
    wide = np.full((len(rows), max(map(len, rows), default=0)), np.nan)
    for padded, row in zip(wide, rows, strict=True):
        padded[: len(row)] = row
    return wide


def _rows(values: Any, argument: str) -> np.ndarray | list[np.ndarray]:
    is_nested = isinstance(values, list | tuple) or (
        getattr(values, "ndim", None) == 1 and values.dtype == object
    )
    rows = (
        [as_numbers(row, argument) for row in values] if is_nested else as_numbers(values, argument)
    )
    if any(row.ndim != 1 for row in rows) if is_nested else np.ndim(rows) != 2:
        raise ValueError(
            f"`{argument}` must be groups × members, or a list of groups. For one value per row, "
            "pass `groups` too."
        )
    if isinstance(rows, np.ndarray) and hasattr(values, "columns"):
        advice.about_id_columns(list(values.columns), rows)
    return rows


class WideReader(FrameReader):
    """Each row of an array is a group, labelled by its position."""

    def __init__(self) -> None:
        super().__init__(parse(f"{_RESPONSE} ~ 1", (_RESPONSE, GROUP), (GROUP,)))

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

    @classmethod
    def for_covariates(cls, matrix: Any) -> "ArrayReader":
        """An intercept is added, unless a column is constant."""
        values = _matrix(matrix)
        names = [str(name) for name in getattr(matrix, "columns", ())]
        if len(set(names) - {_RESPONSE, GROUP}) != values.shape[1]:
            names = [f"x{index}" for index in range(values.shape[1])]
        constant = any(map(_is_constant, values.T))
        terms = ["0" if constant else "1", *(f"`{name}`" for name in names)]
        text = f"{_RESPONSE} ~ {' + '.join(terms)}"
        return cls(parse(text, (_RESPONSE, GROUP, *names), (GROUP,)))

    def read(self, data: Any, groups: Any, *, fitting: bool = True) -> Columns:
        """``data`` is (y, X), or y if there is no X; for prediction it is X."""
        names = self.formula.covariate_columns
        response, matrix = (None, data) if not fitting else data if names else (data, None)
        variables: dict[str, Column] = {}
        values = _matrix(matrix)
        n_rows = len(values)
        if fitting:
            variables[_RESPONSE] = y = as_numbers(response, "the response")
            if y.ndim != 1:
                raise ValueError(f"With `groups`, the response must be a vector; got {y.shape}.")
            n_rows = len(y)
        if names and values.shape != (n_rows, len(names)):
            raise ValueError(f"The covariates must be {n_rows} × {len(names)}; got {values.shape}.")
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
        return Columns(variables, {} if groups is None else group_array(groups, index), index)

    def read_more(self, data: Any, groups: Any, so_far: Columns) -> Columns:
        if self.formula.covariate_columns and not (isinstance(data, tuple) and len(data) == 2):
            raise ValueError("`new_data` must be the pair (response, covariates).")
        return self.read(data, groups)


def _matrix(matrix: Any) -> np.ndarray:
    if matrix is None:
        return np.zeros((0, 0))
    values = as_numbers(matrix, "the covariates")
    if values.ndim not in (1, 2):
        raise ValueError(f"The covariates must be a vector or a matrix; got shape {values.shape}.")
    return values[:, None] if values.ndim == 1 else values


def _is_constant(column: np.ndarray) -> bool:
    values = column[~np.isnan(column)]
    return bool(len(values) and np.all(values == values[0]))
