"""R's comparisons, logic and ``ifelse``, with its rules for missing values and for mixed types.

A logical vector with missing values has pandas' nullable dtype. Where R's answer would depend on
the locale or on how a value is stored, a TypeError says what to write instead.
"""

import datetime
import operator
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.tables.reading.kinds import is_whole, type_of


def as_number(value: Any) -> Any:
    """Booleans count as 0 and 1 in arithmetic, where NumPy would take ``+`` for "or"."""
    if isinstance(value, np.integer):  # whose division by zero gives 0
        return int(value)
    return value.astype(float) if getattr(getattr(value, "dtype", 0), "kind", 0) == "b" else value


def power(base: Any, exponent: Any) -> Any:
    """Integers, as ``ifelse`` may give, become floats where they would overflow or be refused."""
    if np.asarray(base).dtype.kind in "iu" and np.asarray(exponent).dtype.kind in "iu":
        floats = np.float_power(base, exponent)
        return floats.astype("int64") if is_whole(floats) else floats
    return base**exponent


def logical_and(left: Any, right: Any) -> Any:
    """False beside a missing value is false."""
    (first, first_gaps), (second, second_gaps) = _truth(left), _truth(right)
    possible = (first | first_gaps) & (second | second_gaps)
    return _logical(first & second, possible & (first_gaps | second_gaps))


def logical_or(left: Any, right: Any) -> Any:
    """True beside a missing value is true."""
    return logical_not(logical_and(logical_not(left), logical_not(right)))


def logical_not(value: Any) -> Any:
    truth, gaps = _truth(value)
    return _logical(~truth, gaps)


def is_na(x: Any) -> Any:
    return _logical(_shaped(_series(x).isna().to_numpy(), x), np.False_)


def compare(name: str, left: Any, right: Any) -> Any:
    """The comparison that ``operator`` has under this name, missing where either side is."""
    gaps = np.asarray(is_na(left)) | np.asarray(is_na(right))
    if gaps.all():  # gaps alone have no type
        return _logical(~gaps, gaps)
    first, second = _comparable(_series(left), _series(right), name not in ("eq", "ne"))
    truth = getattr(operator, name)(_shaped(first, left), _shaped(second, right))
    return _logical(np.asarray(truth, dtype=bool), gaps)


def is_in(values: Any, among: Any) -> Any:
    """R's ``%in%``, which is never missing."""
    left, right = _series(values), _series(among)
    truth = np.full(len(left), right.hasnans)
    if left.count() and right.count():
        first, second = _comparable(left, right.dropna(), ordering=False)
        truth = np.where(left.isna(), truth, pd.Series(first).isin(second))
    return _logical(_shaped(truth, values), np.False_)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Missing where the test is, or the branch that it chooses. Text in either makes both text."""
    truth, gaps = _truth(test)
    branches = [_series(yes), _series(no)]
    if truth.ndim == 0 and any(map(pd.api.types.is_list_like, (yes, no))):
        raise TypeError("the test has one value, so R would take only the first row of a branch")
    types = {type_of(branch) for branch in branches}
    convert: Callable[[pd.Series], np.ndarray] = _numbers
    if "text" in types:
        convert = _texts
    elif any(isinstance(branch.dtype, pd.CategoricalDtype) for branch in branches):
        raise TypeError("a factor could give its values or its codes; convert it in the data")
    elif "times" in types:
        convert = pd.Series.to_numpy
    chosen = np.where(truth, _shaped(convert(branches[0]), yes), _shaped(convert(branches[1]), no))
    gaps = gaps | np.where(truth, is_na(yes), is_na(no))
    if types == {"booleans"}:
        return _logical(chosen != 0, gaps)
    if chosen.ndim == 0:
        return np.nan if gaps else chosen.item()
    values = pd.Series(chosen).mask(np.broadcast_to(gaps, chosen.shape))
    return values.astype("category") if "text" in types else values


def concatenate(*values: Any) -> np.ndarray:
    """R's ``c``: text among the values makes them all text."""
    parts = [_series(value) for value in values]
    if any(type_of(part) == "text" for part in parts):
        return np.concatenate([_texts(part.dropna()) for part in parts])
    return np.hstack(values)


def _series(value: Any) -> pd.Series:
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, str):  # pandas 2 would keep NumPy's text, which it cannot read as a date
        value = [str(value)]
    elif isinstance(value, set | range):
        value = list(value)
    return pd.Series(value if pd.api.types.is_list_like(value) else [np.asarray(value)[()]])


def _shaped(array: Any, original: Any) -> Any:
    """The only element, if the original was a single value."""
    return array if pd.api.types.is_list_like(original) else array[0]


def _logical(truth: np.ndarray, gaps: Any) -> Any:
    if np.ndim(truth) == 0:
        return np.nan if gaps else bool(truth)
    if not np.any(gaps):
        return pd.Series(truth)
    return pd.Series(pd.arrays.BooleanArray(truth, np.broadcast_to(gaps, truth.shape), copy=True))


def _truth(value: Any) -> tuple[np.ndarray, np.ndarray]:
    """Where a value is true, and where it is missing."""
    series = _series(value)
    if _is_factor(series) or type_of(series) == "times":
        raise TypeError("only numbers and booleans are true or false; compare the others with ==")
    gaps = series.isna().to_numpy()
    return _shaped((_numbers(series) != 0) & ~gaps, value), _shaped(gaps, value)


def _is_factor(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype) or type_of(series) == "text"


def _numbers(series: pd.Series) -> np.ndarray:
    """Long integers stay the Python objects that they are."""
    return as_number(series).to_numpy()


def _comparable(left: pd.Series, right: pd.Series, ordering: bool) -> tuple[Any, Any]:
    """Both sides as arrays of one type. What they hold in a gap means nothing."""
    sides = (left, right)
    types = {type_of(side) for side in sides}
    if ordering and (ranked := [side for side in sides if getattr(side.dtype, "ordered", False)]):
        levels = pd.Index(_texts(pd.Series(ranked[0].cat.categories)))
        return _ranks(left, levels), _ranks(right, levels)
    if ordering and any(isinstance(side.dtype, pd.CategoricalDtype) for side in sides):
        raise TypeError("text and unordered factors have no order; make the column ordered")
    if times := [side for side in sides if type_of(side) == "times"]:
        if types & {"numbers", "booleans"}:
            raise TypeError("a time is compared with a number; convert it in the data")
        model = max(times, key=lambda side: hasattr(side.dtype, "tz"))
        return _times(left, model), _times(right, model)
    if not (_is_factor(left) or _is_factor(right)):
        return _numbers(left), _numbers(right)
    if ordering and types != {"text"}:
        raise TypeError("R would order a number beside text alphabetically; remove the quotes")
    texts = _texts(left), _texts(right)
    if types == {"text", "numbers"}:
        _require_one_spelling(*(texts if type_of(left) == "text" else texts[::-1]))
    return texts


def _ranks(series: pd.Series, levels: pd.Index) -> np.ndarray:
    ranks = levels.get_indexer(_texts(series))
    if len(unknown := series[(ranks < 0) & series.notna()]):
        raise TypeError(f"{unknown.tolist()[0]!r} is not a level of the ordered factor")
    return ranks


def _times(series: pd.Series, model: pd.Series) -> Any:
    """Times, or text, as times of the model's kind."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    example = model.dropna().iloc[0]
    if isinstance(example, pd.Period):
        return pd.PeriodIndex(series, freq=example.freq)
    if isinstance(example, datetime.timedelta):
        return pd.TimedeltaIndex(series)
    try:
        times = pd.DatetimeIndex(pd.to_datetime(series, format="ISO8601"))
    except (TypeError, ValueError):
        raise TypeError("only dates can be compared, written as in '2020-01-31'") from None
    return times if times.tz else times.tz_localize(getattr(example, "tzinfo", None))


def _texts(series: pd.Series) -> np.ndarray:
    codes, distinct = pd.factorize(series)
    return np.array([*map(_text, distinct.tolist()), ""], dtype=object)[codes]


def _text(value: Any) -> str:
    """R's ``as.character``, but that whole numbers are always written out."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, Real):
        return str(int(value)) if value % 1 == 0 else f"{value:.15g}"  # type: ignore[call-overload]
    return str(value)


def _require_one_spelling(texts: np.ndarray, numbers: np.ndarray) -> None:
    """R finds "2.0" and 2 unequal, which nobody means."""
    spellings = set(numbers)
    for text in set(texts) - spellings:
        with suppress(ValueError):
            if (number := _text(float(text))) in spellings:
                raise TypeError(f"the text {text!r} is not the number {number}; convert one side")
