"""New rows checked against the fitted ones, for ``update`` and for ``predict``."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Columns, of_the_same_kind
from pymc_cs.tables.reading.kinds import Column, Kind, Labels, decimals, positions, type_of
from pymc_cs.tables.warn import warn

_ISO_DATE = re.compile(r"\d{4}[-/]\d\d?\b")


def as_fitted(
    new: Columns, variables: Mapping[str, Column], groups: Mapping[str, pd.Index]
) -> Columns:
    """The new columns, typed as the fitted ``variables`` were.

    A covariate whose type has changed is an error. Labels that a conversion would make the fitted
    ``groups`` get a warning.
    """
    typed = {}
    for name, fitted in variables.items():
        typed[name] = column = of_the_same_kind(name, fitted, new.variables[name])
        if isinstance(fitted, Labels) and isinstance(column, Labels) and fitted.kind is Kind.FACTOR:
            _require_same_type(name, column.levels, fitted.levels)
            # An ordered factor's order is the fitted one.
            typed[name] = replace(fitted, codes=fitted.codes[:0]).followed_by(column)
    for name, labels in new.grouping.items():
        about_new_groups(name, labels.levels, groups[name])
    return Columns(typed, new.grouping, new.index)


def _require_same_type(name: str, labels: pd.Index, fitted: pd.Index) -> None:
    """Refuse a factor whose labels are all of another type; warn of new ones that may be old."""
    new = labels[positions(labels, fitted) < 0]
    if not len(new) or not len(fitted):
        return
    label, example, all_are_new = new.tolist()[0], fitted.tolist()[0], len(new) == len(labels)
    if all_are_new and _types(new).isdisjoint(_types(fitted)):
        raise ValueError(
            f"The factor {name!r} held {type_of(fitted)} such as {example!r}, but now has "
            f"{label!r}, a level that was not fitted. Give it the same labels."
        )
    if all(map(_is_number, new.tolist())) and not any(map(_is_number, fitted.tolist())):
        warn(
            f"The factor {name!r} held labels such as {example!r}, and now has numbers such as "
            f"{label!r}. Are these its codes?"
        )
    elif not all_are_new or _twins(new, fitted, converting=False):
        return  # labels that are spelled alike get a warning in any fit
    elif twins := _twins(new, fitted, converting=True):
        warn(f"In {name!r}, {twins[0]!r} is another level than the fitted {twins[1]!r}.")
    elif len(new) == len(fitted) > 1:
        warn(
            f"The factor {name!r} had {len(fitted)} levels such as {example!r}, and now has as "
            f"many others, such as {label!r}. Were they renamed?"
        )


def about_new_groups(name: str, labels: pd.Index, fitted: pd.Index) -> None:
    """Warn if labels that count as new groups are probably fitted ones, written another way."""
    new = labels[positions(labels, fitted) < 0]
    if not len(new) or not len(fitted) or new.dtype.kind == fitted.dtype.kind == "i":
        return
    new_types, fitted_types = _types(new), _types(fitted)
    # Among labels that do match, "1.10" beside "1.1" is no accident.
    converting = len(new) == len(labels) or len(new_types | fitted_types) > 1
    if twins := _twins(new, fitted, converting):
        label, twin = advice.told_apart(list(twins))
        warn(
            f"In {name!r}, {advice.LOOKALIKES}: the label {label} is taken as a new group, though "
            f"{twin} was fitted."
        )
    elif len(new) == len(labels) and new_types.isdisjoint(fitted_types):
        label = new.tolist()[0]
        if not isinstance(label, str) or re.search(r"\d", label):  # and not a word such as "new"
            warn(
                f"Column {name!r} held {type_of(fitted)} such as {fitted.tolist()[0]!r}, so its "
                f"{type_of(new)} such as {label!r} are all taken as new groups."
            )


def _is_number(label: Any) -> bool:
    return isinstance(_converted(label), Decimal)


def _types(labels: pd.Index) -> set[str]:
    if labels.dtype != object:
        return {type_of(labels)}
    examples = {type(label): label for label in labels.tolist()}
    return {type_of(pd.Series([label])) for label in examples.values()}


def _twins(new: pd.Index, fitted: pd.Index, converting: bool) -> tuple[Any, Any] | None:
    """A new label and a fitted one that are spelled alike or, if ``converting``, have one value."""
    has_floats = "f" in (new.dtype.kind, fitted.dtype.kind)

    def keys(labels: list) -> list:
        if not converting:
            return advice.unpadded(advice.spelled(labels))
        values = map(_converted, labels)
        return [float(x) if has_floats and isinstance(x, Decimal) else x for x in values]

    by_key = dict(zip(keys(fitted.tolist()), fitted.tolist(), strict=True))
    pairs = zip(new.tolist(), keys(new.tolist()), strict=True)
    return next(((label, by_key[key]) for label, key in pairs if key in by_key), None)


def _converted(label: Any) -> Any:
    """The number or the time that a label stands for; otherwise its plain spelling."""
    if isinstance(label, float) and abs(label) < 2**24 and float(np.float32(label)) == label:
        label = decimals(np.array([label], dtype=np.float32))[0]
    if isinstance(label, bytes):
        label = label.decode(errors="replace")
    (text,) = advice.spelled([label])
    if isinstance(label, datetime.date) or _ISO_DATE.match(text):
        with suppress(ValueError):
            return pd.Timestamp(text.upper()).tz_localize(None)
    with suppress(InvalidOperation):
        if (number := Decimal({"true": "1", "false": "0"}.get(text, text))).is_finite():
            return number
    return text
