"""Users' values and group labels, as the floats and codes that the mathematics takes."""

from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.memory import require_memory

#: Floats cannot tell neighbouring integers apart from here on.
LONG_INTEGER = 2**53
_PANDAS = (pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A float copy of an array, with NaN for None, ``pd.NA`` and masked entries."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_numbers(values.filled(0), name))
    try:
        is_arrow = _is_arrow(values)  # whose `to_numpy` refuses gaps
        has_method = hasattr(values, "to_numpy") and not is_arrow
        array = values.to_numpy() if has_method else np.asarray(values)
    except ValueError:
        raise ValueError(
            f"The rows of `{name}` differ in length. Pad the shorter ones with NaN."
        ) from None
    require_memory(array.size, f"A copy of `{name}`", "Pass fewer rows or columns.")
    if array.dtype.kind in "biuf":
        return array.astype(float)
    array = np.array(values, dtype=object) if isinstance(values, list | tuple) else array
    missing = pd.isna(array)
    if (value := first_non_number(array[~missing])) is not None:
        kind = "text" if isinstance(value, str) and array.dtype.kind not in "mM" else "value"
        raise ValueError(f"`{name}` must hold numbers, but it has the {kind} {value!r}.")
    return np.where(missing, np.nan, array).astype(float)


def first_non_number(values: np.ndarray) -> Any:
    """The value that best shows why these are not numbers, or None if they are."""
    digits_as_text = None
    for value in values.tolist() if values.dtype.kind not in "mM" else map(str, values):
        try:
            float(value)
        except (TypeError, ValueError):
            return value
        if digits_as_text is None and isinstance(value, str | bytes):
            digits_as_text = value
    return digits_as_text


def as_pandas(values: Any) -> Any:
    """A column of any library, or a list, as something that pandas knows.

    Long integers stay exact beside a gap, and ordered categories keep their order.
    """
    n_rows = length_hint(values)
    require_memory(3 * n_rows, f"A column of {n_rows:,} values", "Pass fewer rows.")
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        values = values.tolist()
    if isinstance(values, np.ndarray):
        return values
    if isinstance(values, _PANDAS):
        if not isinstance(values.dtype, pd.ArrowDtype):
            return values
        converted = _from_arrow(pd.array(values, copy=False).__arrow_array__())
        return converted.set_axis(values.index) if isinstance(values, pd.Series) else converted
    if _is_arrow(values):
        return _from_arrow(values)
    if hasattr(values, "to_numpy"):
        return _from_narwhals(values)
    items = list(values)
    column = pd.Series(items, dtype=None if items else float)
    is_rounded = column.dtype.kind == "f" and (np.abs(column.to_numpy()) >= LONG_INTEGER).any()
    return pd.Series(items, dtype=object) if is_rounded else column


def _is_arrow(values: Any) -> bool:
    return type(values).__module__.startswith("pyarrow") and hasattr(values, "null_count")


def _from_arrow(values: Any) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_dictionary(values.type) and not values.type.ordered:
        # Such a dictionary only saves space, and lists the values as it met them.
        column = values.to_pandas()
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return values.to_pandas(
        date_as_object=False, types_mapper=nullable.get if values.null_count else None
    )


def _from_narwhals(values: Any) -> Any:
    """Any library's column as a pandas one, without the PyArrow that narwhals would use."""
    import narwhals as nw

    column = nw.from_native(values, series_only=True, pass_through=True)
    if not isinstance(column, nw.Series):
        return values.to_numpy()
    dtype = column.dtype
    if dtype.is_integer() and (column.null_count() or dtype in (nw.Int128, nw.UInt128)):
        return as_pandas(column.to_list())
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True))
    if dtype == nw.Categorical:
        column = column.cast(nw.String)
    converted = pd.Series(column.to_numpy(), copy=False)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return converted.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return converted


def encode(labels: Any, name: str) -> tuple[np.ndarray, pd.Index]:
    """Number the distinct labels in sorted order. A missing label gets −1."""
    if isinstance(labels, str) or not hasattr(labels, "__iter__"):
        raise ValueError(f"`{name}` must hold one label for each row; got {labels!r}.")
    labels = as_pandas(labels)
    if labels.ndim != 1 or len(labels) == 0:
        raise ValueError(f"`{name}` must hold one label for each row; got shape {labels.shape}.")
    try:
        codes, distinct = pd.factorize(labels)
    except TypeError as error:
        raise ValueError(f"`{name}` must hold one label for each row; {error}.") from None
    if distinct.dtype == object:  # as an array, whose type pandas 2 infers without a warning
        distinct = np.asarray(distinct)
    distinct = pd.Index(distinct, tupleize_cols=False)
    try:
        order = distinct.argsort()
    except TypeError:  # numbers among text
        order = np.argsort([str(label) for label in distinct], kind="stable")
    if not np.array_equal(order, np.arange(len(order))):
        rank = np.append(np.argsort(order), -1)
        codes, distinct = rank.take(codes), distinct.take(order)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories.take(distinct.codes)
    return codes, distinct


def require_same_order(index: pd.Index, expected: pd.Index, argument: str) -> None:
    """Refuse an index that is the data's in another order, since rows match by position."""
    if not index.equals(expected) and index.sort_values().equals(expected.sort_values()):
        raise ValueError(
            f"`{argument}` has the same index as the data, in another order. Align the two, or "
            "pass an array to match rows by position."
        )
