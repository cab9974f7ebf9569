"""What a column is: numbers, booleans, a factor or times. It is decided here and nowhere else."""

import datetime
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import Enum
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import LONG_INTEGER, as_pandas, encode

_TIMES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)


class Kind(Enum):
    FACTOR = "factor"
    BOOLEAN = "boolean"
    TIME = "time"
    #: Numbers that floats would merge. All other numbers are a plain array.
    LONG = "long integers"


@dataclass(frozen=True)
class Labels:
    """A column of labels: each row's position among ``levels``, or −1 if it has none.

    The levels are sorted or, if the column was categorical, in the order of its ``categories``.
    """

    codes: np.ndarray
    levels: pd.Index
    kind: Kind = Kind.FACTOR
    categories: pd.Index | None = None
    ordered: bool = False

    def take(self, rows: np.ndarray) -> "Labels":
        """Those rows, without the levels that none of them has."""
        codes = self.codes[rows]
        used = np.bincount(codes + 1, minlength=len(self.levels) + 1)[1:] > 0
        if used.all():
            return replace(self, codes=codes)
        codes = np.append(np.cumsum(used) - 1, -1)[codes]
        return replace(self, codes=codes, levels=self.levels[used])

    def codes_among(self, levels: pd.Index) -> np.ndarray:
        """Each row's position among other levels, or −1 if its label is missing or not there."""
        return np.append(positions(self.levels, levels), -1)[self.codes]

    def placed_among(self, other: "Labels") -> "Labels":
        """With the other's categories, if those are all of these, in this order, and more."""
        if self.categories is None or other.categories is None:
            return self
        places = positions(self.categories, other.categories)
        is_extended = (places >= 0).all() and (np.diff(places) > 0).all()
        return replace(self, categories=other.categories) if is_extended else self

    def followed_by(self, other: "Labels") -> "Labels":
        if len(self.levels) == 0:
            return replace(other, codes=np.append(self.codes, other.codes))
        levels, categories = _union(self.levels, other.levels), self.categories
        if categories is None:
            levels = encode(levels, "labels")[1]
        else:
            declared = other.levels if other.categories is None else other.categories
            known = self.placed_among(other).categories if self.ordered else categories
            categories = _union(known, declared)
            levels = categories[np.sort(positions(levels, categories))]
        codes = np.append(self.codes_among(levels), other.codes_among(levels))
        return replace(self, codes=codes, levels=levels, categories=categories)


Column = np.ndarray | Labels


def positions(labels: pd.Index, among: pd.Index) -> np.ndarray:
    """Where each label is, or −1. Long integers are compared exactly, and dates of any type."""
    is_plain = labels.dtype == among.dtype and labels.dtype != object
    if is_plain or labels.inferred_type == among.inferred_type == "string":
        return among.get_indexer(labels)
    known = {_key(label): position for position, label in enumerate(among.tolist())}
    return np.array([known.get(_key(label), -1) for label in labels.tolist()], dtype=np.intp)


def _key(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    return pd.Timestamp(label) if isinstance(label, datetime.date) else label


def _union(first: pd.Index, second: pd.Index) -> pd.Index:
    new = second[positions(second, first) < 0]
    if len(new) == 0:
        return first
    if first.dtype == new.dtype:
        return first.append(new)
    if first.dtype.kind in "iu" and new.dtype.kind == "f" and is_whole(new.to_numpy(float)):
        new = new.astype("int64")
    both = [*first.tolist(), *new.tolist()]
    if all(isinstance(label, datetime.date) for label in both):
        both = list(map(_key, both))
    return pd.Index(as_pandas(both), tupleize_cols=False)


def type_of(values: pd.Series | pd.Index) -> str:
    """What the values, or a categorical's levels, are: numbers, booleans, times or text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.dtype.categories
    inferred = pd.api.types.infer_dtype(values, skipna=True)
    if inferred.startswith(("date", "time", "period")):
        return "times"
    if inferred in ("integer", "integer-na", "floating", "mixed-integer-float", "decimal", "empty"):
        return "numbers"
    return "booleans" if inferred == "boolean" else "text"


def decimals(numbers: np.ndarray) -> np.ndarray:
    """Narrow floats as the shortest decimals that round to them: 0.1, not 0.10000000149."""
    wide = numbers.astype(float)
    with np.errstate(all="ignore"):
        pending = np.flatnonzero(np.abs(wide - np.rint(wide)) > 0)
        exponents = np.floor(np.log10(np.abs(wide[pending])))
        for digits in range(np.finfo(numbers.dtype).precision, 10):
            scale = 10.0 ** np.maximum(digits - 1 - exponents, 0)
            rounded = np.rint(wide[pending] * scale) / scale
            fits = rounded.astype(numbers.dtype) == numbers[pending]
            wide[pending[fits]] = rounded[fits]
            pending, exponents = pending[~fits], exponents[~fits]
    return wide


def narrow_type(dtype: Any) -> np.dtype | None:
    """NumPy's float32 or float16, if that is what a column of this dtype holds."""
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return dtype if isinstance(dtype, np.dtype) and dtype.char in "ef" else None


def _widened(levels: pd.Index) -> pd.Index:
    """The levels, with narrow floats among them as decimals."""
    if narrow_type(levels.dtype) is not None:
        return pd.Index(_floats(levels))
    if levels.dtype != object or levels.inferred_type == "string":
        return levels
    items = [float(str(x)) if isinstance(x, np.float32 | np.float16) else x for x in levels]
    return pd.Index(items, dtype=object, tupleize_cols=False)


def is_whole(numbers: np.ndarray) -> bool:
    return bool(np.all((np.abs(numbers) < LONG_INTEGER) & (numbers == np.rint(numbers))))


def labels_of(values: Any, name: str) -> Labels:
    """Any values as labels, as for groups."""
    if hasattr(values, "__len__") and len(values) == 0:
        return Labels(np.zeros(0, dtype=np.intp), pd.Index([]))
    if hasattr(values, "__iter__") and not isinstance(values, str):
        values = as_pandas(values)
        if narrow_type(values.dtype) is not None:
            values = _floats(values)
    codes, levels = encode(values, name)
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = _widened(values.dtype.categories)
        return Labels(codes, _widened(levels), Kind.FACTOR, categories, values.dtype.ordered)
    return Labels(codes, _widened(levels))


def column_of(values: Any, name: str) -> Column:
    """A copy of a pandas or NumPy column: floats if it holds numbers, and otherwise labels."""
    dtype = values.dtype
    is_declared = isinstance(dtype, pd.CategoricalDtype)
    if dtype.kind in "iuf" and not is_declared:
        numbers = _floats(values)
        is_short = dtype.kind == "f" or not _reaches_long(numbers)
        return numbers if is_short else replace(labels_of(values, name), kind=Kind.LONG)
    labels = labels_of(values, name)
    if is_declared:
        return labels
    levels = labels.levels
    if levels.inferred_type == "string" and len(levels):
        return labels
    items = levels.tolist()
    if any(isinstance(item, complex) for item in items):
        raise ValueError(f"Column {name!r} has values such as {items[0]}. Convert them to reals.")
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        return Labels(labels.codes, levels.astype(bool), Kind.BOOLEAN)
    if items and all(isinstance(item, (*_TIMES, datetime.time)) for item in items):
        return replace(labels, kind=Kind.TIME)
    if all(isinstance(item, Real | Decimal | np.bool_) for item in items):
        exact = [float(item) for item in items if isinstance(item, Integral | Decimal)]
        is_long = _reaches_long(np.array(exact))
        return replace(labels, kind=Kind.LONG) if is_long else numbers_of(labels)
    return labels


def _floats(values: Any) -> np.ndarray:
    if (narrow := narrow_type(values.dtype)) is not None:
        is_plain = isinstance(values.dtype, np.dtype)
        return decimals(
            np.asarray(values) if is_plain else values.to_numpy(narrow, na_value=np.nan)
        )
    if isinstance(values.dtype, np.dtype):
        return np.array(values, dtype=float)
    return values.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _reaches_long(numbers: np.ndarray) -> bool:
    lowest, highest = np.fmin.reduce(numbers, initial=0), np.fmax.reduce(numbers, initial=0)
    return bool(max(-lowest, highest) >= LONG_INTEGER)


def numbers_of(column: Column) -> np.ndarray:
    """A column whose values are all numbers, as floats."""
    if not isinstance(column, Labels):
        return column
    return np.append(column.levels.to_numpy(float), np.nan)[column.codes]


def as_labels(column: Column) -> Labels:
    """A column's values as labels. Whole numbers are named 2, not 2.0."""
    if isinstance(column, Labels):
        return column
    labels = labels_of(column, "labels")
    if is_whole(labels.levels.to_numpy(float)):
        return replace(labels, levels=labels.levels.astype("int64"))
    return labels


def kind_of(column: Column) -> Kind | None:
    """The column's kind, or None for plain numbers."""
    return column.kind if isinstance(column, Labels) else None


def is_missing(column: Column) -> np.ndarray:
    return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)


def take(column: Column, rows: np.ndarray) -> Column:
    return column.take(rows) if isinstance(column, Labels) else column[rows]


def as_series(column: Column, exact: bool = False) -> pd.Series:
    """A column as a formula's code sees it. ``exact`` keeps long integers."""
    if not isinstance(column, Labels) or (column.kind is Kind.LONG and not exact):
        return pd.Series(numbers_of(column), copy=False)
    codes, levels = column.codes, column.levels
    if column.kind is Kind.LONG:  # Python's integers, which cannot overflow
        return pd.Series(np.array([*levels.tolist(), np.nan], dtype=object)[codes], dtype=object)
    if column.kind is not Kind.FACTOR:
        is_nullable = column.kind is Kind.BOOLEAN and (codes < 0).any()
        array = levels.astype("boolean").array if is_nullable else levels.array
        return pd.Series(array.take(codes, allow_fill=True))
    if column.ordered:
        codes, levels = column.codes_among(column.categories), column.categories
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=column.ordered))
