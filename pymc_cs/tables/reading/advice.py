"""Warnings about data that can be fitted but are probably not what was meant."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.kinds import Kind, Labels, narrow_type
from pymc_cs.tables.warn import warn

_NUMBER_AS_TEXT = re.compile(r"[-+−]?[$€£]? ?(\d+([.,' ]\d+)*[.,]?|[.,]\d+)(e[-+]?\d+)? ?[%$€£]?")
_FEWEST_LEVELS_OF_A_MEASUREMENT = 6
_MOST_STRAYS = 0.05
_MOST_LABELLED = 2 / 3
_INVISIBLE = re.compile("[\x00-\x08\u00ad\u200b-\u200f\u2060\ufeff]")
_PADDING = re.compile(r"(?<![\d.,])0+(?=\d)|(?<=\d)\.0+$", re.MULTILINE)
LOOKALIKES = "some labels differ only by case, spaces, padding zeros, Unicode form or type"
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "nat", "null", ".", "?"}
# These could be a factor's levels, but hardly a group's label or a number.
_MAYBE_MISSING = {"none", "missing", "unknown", "-", "--", "–", "—", "nd", "n.d.", "*"}


def about_a_fit(design: Design, columns: Columns) -> None:
    """Warn of what is doubtful in the formula, the covariates and the groups' labels."""
    for doubt in design.doubts:
        warn(doubt)
    variables = [coding.variable for coding in design.all_codings]
    plain = {variable.columns[0] for variable in variables if variable.tree is None}
    for name in design.fitted:
        column = columns.variables[name]
        if isinstance(column, Labels) and name not in columns.grouping:
            _about_a_factor(name, column, is_meant=name not in plain)
    about_groups(columns)


def about_groups(columns: Columns) -> None:
    for name, labels in columns.grouping.items():
        about_labels(name, labels.levels, "group")


def _about_a_factor(name: str, column: Labels, is_meant: bool) -> None:
    """Warn of a factor's labels. One that ``is_meant``, as by ``C()``, may hold any values."""
    spellings = _spellings(column.levels)
    _about_lookalikes(name, column.levels, spellings)
    if is_meant:
        return
    if doubt := _numbers_as_a_factor(name, column):
        warn(doubt)
    else:
        _about_missing(name, column.levels, spellings, _MISSING, "level")


def about_labels(name: str, levels: pd.Index, role: str) -> None:
    """Warn of doubtful labels of groups, conditions, populations or raters."""
    spellings = _spellings(levels)
    _about_lookalikes(name, levels, spellings)
    marks = _MISSING | _MAYBE_MISSING if role == "group" else _MISSING
    _about_missing(name, levels, spellings, marks, role)
    if (summaries := _SUMMARIES.intersection(spellings)) and role in ("group", "target", "rater"):
        label = levels[spellings.index(min(summaries))]
        warn(f"In {name!r}, {label!r} is taken as a {role}. If it sums up the others, drop it.")


def about_rounded_labels(name: str, levels: pd.Index, stored_as: Any) -> None:
    """Warn of IDs that were stored as floats too short to tell neighbouring ones apart."""
    if levels.dtype.kind == "f" and len(levels):
        largest, narrow = np.abs(levels.to_numpy()).max(), narrow_type(stored_as)
        if np.inf > largest >= 2 ** (np.finfo(float if narrow is None else narrow).nmant + 1):
            warn(
                f"Column {name!r} holds floats as large as {largest:.0f}, which have lost their "
                "last digits, so different labels may have merged. Read it as text or integers."
            )


def about_dropped_rows(columns: Columns) -> None:
    if message := _dropped_rows(columns):
        warn(message)


def about_dropping(count: int, total: int, columns: list[str]) -> None:
    if count:
        warn(dropping(count, total, columns))


def dropping(count: int, total: int, columns: list[str]) -> str:
    """The sentence that counts the dropped rows, if there are any."""
    names = ", ".join(map(repr, columns))
    return f"Dropped {count} of {total} rows, for missing values in {names}." if count else ""


def _dropped_rows(columns: Columns) -> str:
    complete = columns.complete()
    message = dropping(int((~complete).sum()), len(complete), list(columns.gaps))
    for name, labels in columns.grouping.items():
        present = labels.codes[labels.codes >= 0]
        is_sparse = 0 < len(present) <= _MOST_LABELLED * len(complete)
        if is_sparse and labels.codes[0] >= 0 and np.diff(present).all():
            return (
                f"{message} Each label of {name!r} is only on the first row of its block, as a "
                "spreadsheet's merged cells leave it. Fill the labels down, as with `ffill()`."
            )
    return message


def likely_causes(columns: Columns) -> str:
    """What an error in fitting these columns should add: dropped rows, and text among numbers."""
    return f"{_dropped_rows(columns)} {stray_text(columns)}".strip()


def stray_text(columns: Columns) -> str:
    """A sentence on the first column that is a factor although it mostly holds numbers."""
    marked = {variable.marked_column for variable in columns.computed}
    doubts = (
        _numbers_as_a_factor(name, column)
        for name, column in columns.variables.items()
        if isinstance(column, Labels) and name not in (*marked, *columns.grouping)
    )
    return next(filter(None, doubts), "")


@contextmanager
def noting(note: Callable[[], str]) -> Iterator[None]:
    """Add a note to the message of any ValueError, once."""
    try:
        yield
    except ValueError as error:
        if "must hold numbers" not in str(error) and (text := note()) not in str(error):
            error.args = (f"{error} {text}",)
        raise


def _spellings(levels: pd.Index) -> list[str]:
    """The plain spelling of each text label; an empty list for numbers and times."""
    return spelled(levels.tolist()) if levels.dtype.kind in "OU" else []


def spelled(labels: list) -> list[str]:
    """Each label as text, without differences of case, spacing or Unicode form."""
    texts = (":".join(spelled(list(x))) if isinstance(x, tuple) else str(x) for x in labels)
    return [text.lower() if text.isalnum() and text.isascii() else _plain(text) for text in texts]


def unpadded(spellings: list[str]) -> list[str]:
    """Spellings without the zeros that programs add or drop: "s01" as "s1", and "3.0" as "3"."""
    return _PADDING.sub("", "\n".join(spellings)).split("\n") if spellings else []


def _plain(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
    return " ".join(text.casefold().split())


def told_apart(labels: list) -> list[str]:
    """Each label's repr, with escapes if two would otherwise look the same."""
    looks = {unicodedata.normalize("NFKC", repr(label)) for label in labels}
    return list(map(repr if len(looks) == len(labels) else ascii, labels))


def _about_lookalikes(name: str, levels: pd.Index, spellings: list[str]) -> None:
    spellings = unpadded(spellings)
    if len(set(spellings)) == len(spellings):
        return
    by_spelling: dict[str, list] = {}
    for label, spelling in zip(levels.tolist(), spellings, strict=True):
        by_spelling.setdefault(spelling, []).append(label)
    alike = [" and ".join(told_apart(item)) for item in by_spelling.values() if len(item) > 1]
    more = f"; and {len(alike) - 5} more" if len(alike) > 5 else ""
    warn(f"In {name!r}, {LOOKALIKES}, and are kept apart: {'; '.join(alike[:5])}{more}.")


def _about_missing(
    name: str, levels: pd.Index, spellings: list[str], marks: set[str], role: str
) -> None:
    if len(spellings) > 2 and {*map(len, spellings)} == {2}:
        marks = marks - {"nd"}  # North Dakota, among other codes
    if not marks.isdisjoint(spellings):
        marked = [repr(levels[index]) for index, text in enumerate(spellings) if text in marks]
        warn(
            f"In {name!r}, the label {' and '.join(marked)} is taken as a {role} like any other. "
            "If it marks missing values, replace it with NaN or None, and those rows are dropped."
        )


def _numbers_as_a_factor(name: str, column: Labels) -> str:
    """A sentence, if this factor is probably a column of numbers that was read wrongly."""
    # Integer categories are how a factor is declared. SPSS and Stata give floats, or a mixture.
    if column.kind is not Kind.FACTOR or column.levels.dtype.kind in "iub":
        return ""
    levels = column.levels.tolist()
    spellings = spelled(levels)
    is_number = [bool(_NUMBER_AS_TEXT.fullmatch(text)) for text in spellings]
    others = [index for index, number in enumerate(is_number) if not number]
    if len(others) == len(levels):
        return ""
    stored = [level for level in levels if isinstance(level, int | float)]
    is_scale = column.categories is not None and len(stored) > 2 - bool(others)
    unexplained = [index for index in others if spellings[index] not in _MISSING | _MAYBE_MISSING]
    n_strays = np.isin(column.codes, unexplained).sum()
    is_spoilt = bool(others) and n_strays <= max(1, _MOST_STRAYS * len(column.codes))
    is_long = len(levels) >= _FEWEST_LEVELS_OF_A_MEASUREMENT and len(others) < len(levels) / 4
    commas = [index for index, text in enumerate(spellings) if is_number[index] and "," in text]
    if not (is_scale or is_spoilt or is_long or (commas and not unexplained)):
        return ""
    example = levels[commas[0] if commas else is_number.index(True)]
    odd = f" and {levels[(unexplained or others)[0]]!r}" if others else ""
    return (
        f"Column {name!r} is {'categorical' if is_scale else 'text'} with values such as "
        f"{example!r}{odd}, so it is a factor with {len(levels)} levels. Convert it to numbers, or "
        f"write C({name}) if you mean it."
    )
