"""Users' values and group labels, as the floats and codes that the mathematics takes."""

from typing import Any

import numpy as np
import pandas as pd


def as_numbers(values: Any, name: str) -> np.ndarray:
    """A float copy of an array, with NaN for None, ``pd.NA`` and masked entries."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, as_numbers(values.filled(0), name))
    try:
        array = values.to_numpy() if hasattr(values, "to_numpy") else np.asarray(values)
    except ValueError:
        raise ValueError(
            f"The rows of `{name}` differ in length. Pad the shorter ones with NaN."
        ) from None
    if array.dtype.kind in "biuf":
        return array.astype(float)
    array = np.array(values, dtype=object) if isinstance(values, list | tuple) else array
    missing = pd.isna(array)
    if (value := first_non_number(array[~missing])) is not None:
        raise ValueError(f"`{name}` must hold numbers, but it has the value {value!r}.")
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


def encode(labels: Any, name: str) -> tuple[np.ndarray, pd.Index]:
    """Number the distinct labels in sorted order. A missing label gets −1."""
    if not isinstance(labels, np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(labels, str) or not hasattr(labels, "__iter__"):
            raise ValueError(f"`{name}` must hold one label for each row; got {labels!r}.")
        labels = labels.to_numpy() if hasattr(labels, "to_numpy") else pd.Series(list(labels))
    if labels.ndim != 1 or len(labels) == 0:
        raise ValueError(f"`{name}` must hold one label for each row; got shape {labels.shape}.")
    codes, distinct = pd.factorize(labels)
    distinct = pd.Index(distinct, tupleize_cols=False)
    try:
        order = distinct.argsort()
    except TypeError:  # numbers among text
        order = np.argsort([str(label) for label in distinct], kind="stable")
    if not np.array_equal(order, np.arange(len(order))):
        rank = np.append(np.argsort(order), -1)
        codes, distinct = rank.take(codes), distinct.take(order)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = pd.Index(np.asarray(distinct))
    return codes, distinct


def require_same_order(index: pd.Index, expected: pd.Index, argument: str) -> None:
    """Rows are matched by position, which pandas users may not expect of a reordered index."""
    if not index.equals(expected) and index.sort_values().equals(expected.sort_values()):
        raise ValueError(
            f"`{argument}` has the same index as the data, in another order. Align the two, or "
            "pass an array to match rows by position."
        )
