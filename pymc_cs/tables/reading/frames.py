"""Data frames of any library, read into ``Columns``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers, encode, first_non_number, require_same_order
from pymc_cs.tables.reading.columns import Column, Columns, Labels
from pymc_cs.tables.reading.formula import ModelFormula, looked_up, require_columns

#: The name under which groups that were given as an array are kept.
GROUP = "group"


class Frame:
    """A pandas frame, a mapping of columns, or any frame that narwhals knows."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        if isinstance(data, Mapping):
            try:
                data = pd.DataFrame(dict(data), copy=False)
            except ValueError as error:
                raise ValueError(f"`{argument}` does not make a table: {error}.") from None
        if not isinstance(data, pd.DataFrame):
            import narwhals as nw

            frame = nw.from_native(data, pass_through=True)
            if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
                raise ValueError(f"`{argument}` must be a data frame; got {type(data).__name__}.")
            data = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        self._data, self._keys = data, list(data.columns)
        self.names = tuple(map(str, self._keys))
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(data))

    def __getitem__(self, name: str) -> pd.Series:
        column = self._data[self._keys[self.names.index(name)]]
        return column if isinstance(column, pd.Series) else _as_pandas(column)


def _as_pandas(column: Any) -> pd.Series:
    """Without PyArrow, which narwhals' own conversion needs."""
    import narwhals as nw

    if column.dtype.is_integer() and column.null_count():  # as floats, long IDs would collide
        values = pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
        return pd.Series(values)
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(column.dtype.categories)))
    if column.dtype == nw.Categorical:
        column = column.cast(nw.String)
    return pd.Series(column.to_numpy(), copy=False)


def group_names(groups: Any, frame: Frame) -> tuple[str, ...]:
    """The columns that ``groups`` names; none if it holds the labels themselves."""
    if isinstance(groups, str):
        if groups not in frame.names and all(part in frame.names for part in groups.split(":")):
            return tuple(groups.split(":"))
        return (groups,)
    if not isinstance(groups, list | tuple) or not all(isinstance(item, str) for item in groups):
        return ()
    # A long list of the wrong length is a faulty list of labels, not a list of unknown columns.
    could_be_labels = len(groups) == len(frame.index) or len(groups) > len(frame.names)
    return tuple(groups) if set(groups) <= set(frame.names) or not could_be_labels else ()


def labels_of(values: Any, name: str) -> Labels:
    if hasattr(values, "__len__") and len(values) == 0:
        return Labels(np.zeros(0, dtype=np.intp), pd.Index([]))
    categories = getattr(getattr(values, "dtype", None), "categories", None)
    return Labels(*encode(values, name), categories if isinstance(categories, pd.Index) else None)


def group_array(groups: Any, index: pd.Index) -> dict[str, Labels]:
    """Groups that were given as one label per row."""
    labels = labels_of(groups, "groups")
    if len(labels.codes) != len(index):
        raise ValueError(f"`groups` has {len(labels.codes)} labels for {len(index)} rows.")
    if isinstance(groups, pd.Series):
        require_same_order(groups.index, index, "groups")
    return {GROUP: labels}


@dataclass(frozen=True)
class FrameReader:
    """Reads one formula's columns, from the first table and from later ones."""

    formula: ModelFormula

    def read(self, data: Any, groups: Any, *, fitting: bool = True) -> Columns:
        """For prediction, the response is not read and the groups are optional."""
        frame, formula = data if isinstance(data, Frame) else Frame(data, "new_data"), self.formula
        numeric = formula.response_columns if fitting else ()
        names = list(dict.fromkeys([*numeric, *formula.covariate_columns]))
        require_columns(names, frame.names, "The formula")
        variables = {name: self._variable(frame[name], name, name in numeric) for name in names}
        return Columns(variables, self._grouping(frame, groups, fitting), frame.index)

    def read_more(self, data: Any, groups: Any, so_far: Columns) -> Columns:
        """The rows of an update."""
        return self.read(data, groups)

    def _variable(self, column: pd.Series, name: str, must_be_numeric: bool) -> Column:
        kind = column.dtype.kind
        if kind in "biuf":
            return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if must_be_numeric:
            return as_numbers(column, name)
        if kind == "c" or (kind in "mM" and name in map(looked_up, self.formula.covariates)):
            raise ValueError(
                f"Column {name!r} has values such as {column.iloc[0]}. Convert them to numbers, "
                f"or write C({name}) to treat them as a factor."
            )
        labels = labels_of(column, name)
        if isinstance(column.dtype, pd.CategoricalDtype) or kind in "mM":
            return labels
        is_numeric = first_non_number(np.asarray(labels.levels, dtype=object)) is None
        return as_numbers(column, name) if is_numeric else labels

    def _grouping(self, frame: Frame, groups: Any, fitting: bool) -> dict[str, Labels]:
        own: Sequence[str] = self.formula.group_columns or (GROUP,)
        names = group_names(groups, frame) or own
        if groups is not None and not group_names(groups, frame):
            if len(own) > 1:
                raise ValueError(f"The groups must come from the columns {list(own)}.")
            return {own[0]: group_array(groups, frame.index)[GROUP]}
        if not fitting and groups is None and not set(names) & set(frame.names):
            return {}
        if len(names) != len(own):
            raise ValueError(f"`groups` must name {len(own)} column(s), like {list(own)}.")
        require_columns(names, frame.names, "`groups`")
        return {key: labels_of(frame[name], name) for key, name in zip(own, names, strict=True)}
