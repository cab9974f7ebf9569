"""Data frames of any library, as columns that pandas knows."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_pandas


class Frame:
    """A pandas frame, a mapping of columns, or any frame that narwhals knows.

    Attributes
    ----------
    names
        Of the columns, and then of the ``index_names``.
    index_names
        The named levels of a pandas index that no column hides.
    """

    def __init__(self, data: Any, argument: str = "data") -> None:
        if isinstance(data, Mapping):
            data = _from_mapping(data, argument)
        self._lazy, self._wanted, levels = None, dict[str, None](), []
        if isinstance(data, pd.DataFrame):
            self._keys, levels = data.columns.tolist(), data.index.names
        else:
            import narwhals as nw

            frame = nw.from_native(data, pass_through=True)
            if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
                raise ValueError(f"`{argument}` must be a data frame; got {type(data).__name__}.")
            self._keys = frame.collect_schema().names()
            self._lazy, data = (frame, None) if isinstance(frame, nw.LazyFrame) else (None, frame)
        self._data, column_names = data, tuple(map(str, self._keys))
        self.index_names = tuple(
            name for name in levels if isinstance(name, str) and name not in column_names
        )
        self.names = column_names + self.index_names
        #: Columns that were given beside the frame. They are not among ``names``.
        self.beside: dict[str, Any] = {}

    @property
    def column_names(self) -> tuple[str, ...]:
        return self.names[: len(self._keys)]

    def want(self, names: Iterable[str]) -> None:
        """Say what will be read. A lazy frame computes only that, and all of it in one go."""
        self._wanted.update((name, None) for name in names if name in self.names)

    @cached_property
    def index(self) -> pd.Index:
        if isinstance(self._data, pd.DataFrame):
            return self._data.index
        return pd.RangeIndex(len(self._collected()) if self._wanted else self.n_rows)

    @property
    def n_rows(self) -> int:
        if self._lazy is None or self._data is not None:
            return len(self._collected())
        import narwhals as nw

        return self._lazy.select(nw.len()).collect().item()

    def __getitem__(self, name: str) -> Any:
        position = self.names.index(name)
        if position >= len(self._keys):
            return as_pandas(self.index.get_level_values(name).to_series(index=self.index))
        self.want([name])
        column = self._collected()[self._keys[position]]
        return as_pandas(column if isinstance(column, pd.Series) else column.to_native())

    def _collected(self) -> Any:
        if self._lazy is not None:
            if self._data is None:
                self._data = self._lazy.select(list(self._wanted)).collect()
            # A second run of the query could give the rows in another order.
            assert set(self._wanted) <= set(self._data.columns)
        return self._data


def _from_mapping(data: Mapping, argument: str) -> pd.DataFrame:
    columns = {}
    for name, values in data.items():
        is_foreign = hasattr(values, "to_numpy") and not isinstance(values, pd.Series)
        if is_foreign or isinstance(values, list | tuple | np.ma.MaskedArray):
            values = as_pandas(values)
            values = values.array if isinstance(values, pd.Series) else values
        columns[name] = values
    try:
        return pd.DataFrame(columns, copy=False)
    except ValueError as error:
        raise ValueError(f"`{argument}` does not make a table: {error}.") from None


def as_frame(data: Any, argument: str = "data") -> Frame:
    return data if isinstance(data, Frame) else Frame(data, argument)


def has_columns(data: Any) -> bool:
    """Whether this is a table with names, and not a plain matrix."""
    return isinstance(data, Frame | Mapping) or hasattr(type(data), "columns")
