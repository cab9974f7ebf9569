"""Warnings about data that can be fitted but are probably not what was meant."""

import re
import unicodedata

import numpy as np
import pandas as pd

from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.design import Design
from pymc_cs.tables.reading.kinds import Labels
from pymc_cs.tables.warn import warn

_NUMBER_AS_TEXT = re.compile(r"[-+−]?(\d+([.,' ]\d+)*[.,]?|[.,]\d+)(e[-+]?\d+)? ?%?")
_FEWEST_LEVELS_OF_A_MEASUREMENT = 6
_MOST_STRAYS = 0.05
_INVISIBLE = re.compile("[\x00-\x08\u00ad\u200b-\u200f\u2060\ufeff]")
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "<na>", "nat", "null", ".", "?"}
# These could be a factor's levels, but hardly a group's label or a number.
_MAYBE_MISSING = {"none", "missing", "unknown", "-", "--", "–", "—", "nd", "n.d.", "*"}


def about_a_fit(design: Design, columns: Columns) -> None:
    """What is doubtful in the formula, the covariates and the groups' labels."""
    for doubt in design.doubts:
        warn(doubt)
    variables = [coding.variable for coding in design.codings]
    plain = {variable.columns[0] for variable in variables if variable.tree is None}
    for name in design.fitted:
        column = columns.variables[name]
        if isinstance(column, Labels) and name not in columns.grouping:
            _about_a_factor(name, column, is_meant=name not in plain)
    about_groups(columns)


def about_groups(columns: Columns) -> None:
    for name, labels in columns.grouping.items():
        if spellings := _spellings(labels.levels):
            _about_lookalikes(name, labels.levels, spellings)
            _about_missing(name, labels.levels, spellings, _MISSING | _MAYBE_MISSING, "group")


def _about_a_factor(name: str, column: Labels, is_meant: bool) -> None:
    """Whoever says that a column is a factor, as by ``C()``, is not asked about its values."""
    if spellings := _spellings(column.levels):
        _about_lookalikes(name, column.levels, spellings)
        if not is_meant and not _about_numbers_as_text(name, column, spellings):
            _about_missing(name, column.levels, spellings, _MISSING, "level")


def about_labels(name: str, levels: pd.Index, role: str) -> None:
    """For the labels of conditions or of populations."""
    if spellings := _spellings(levels):
        _about_lookalikes(name, levels, spellings)
        _about_missing(name, levels, spellings, _MISSING, role)


def about_dropped_rows(columns: Columns) -> None:
    if columns.gaps:
        complete = columns.complete()
        about_dropping(int((~complete).sum()), len(complete), list(columns.gaps))


def about_dropping(count: int, total: int, columns: list[str]) -> None:
    if count:
        names = ", ".join(map(repr, columns))
        warn(f"Dropped {count} of {total} rows, for missing values in {names}.")


def about_new_groups(new: pd.Index, fitted: pd.Index) -> None:
    if len(new) == 0:
        return
    by_spelling = dict(zip(_spelled(fitted.tolist()), fitted.tolist(), strict=True))
    for label, spelling in zip(new.tolist(), _spelled(new.tolist()), strict=True):
        if (twin := by_spelling.get(spelling)) is not None:
            label, twin = _told_apart([label, twin])
            warn(f"The label {label} is taken as a new group, though {twin} was fitted.")
            return


def _spellings(levels: pd.Index) -> list[str]:
    """None for numbers and times, which have only one."""
    return _spelled(levels.tolist()) if levels.dtype.kind in "OU" else []


def _spelled(labels: list) -> list[str]:
    texts = (":".join(_spelled(list(x))) if isinstance(x, tuple) else str(x) for x in labels)
    return [text.lower() if text.isalnum() and text.isascii() else _plain(text) for text in texts]


def _plain(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text))
    return " ".join(text.casefold().split())


def _told_apart(labels: list) -> list[str]:
    """With escapes, if they would otherwise look the same."""
    looks = {unicodedata.normalize("NFKC", repr(label)) for label in labels}
    return list(map(repr if len(looks) == len(labels) else ascii, labels))


def _about_lookalikes(name: str, levels: pd.Index, spellings: list[str]) -> None:
    if len(set(spellings)) == len(spellings):
        return
    by_spelling: dict[str, list] = {}
    for label, spelling in zip(levels.tolist(), spellings, strict=True):
        by_spelling.setdefault(spelling, []).append(label)
    alike = [" and ".join(_told_apart(item)) for item in by_spelling.values() if len(item) > 1]
    more = f"; and {len(alike) - 5} more" if len(alike) > 5 else ""
    warn(
        f"In {name!r}, some labels differ only by case, spaces, Unicode form or type, and are kept "
        f"apart: {'; '.join(alike[:5])}{more}."
    )


def _about_missing(
    name: str, levels: pd.Index, spellings: list[str], marks: set[str], role: str
) -> None:
    if len(spellings) > 2 and {*map(len, spellings)} == {2}:
        marks = marks - {"nd"}  # North Dakota, among other codes
    if not marks.isdisjoint(spellings):
        found = [repr(levels[index]) for index, text in enumerate(spellings) if text in marks]
        warn(
            f"In {name!r}, the label {' and '.join(found)} is taken as a {role} like any other. If "
            "it marks missing values, replace it with NaN or None, and those rows are dropped."
        )


def _about_numbers_as_text(name: str, column: Labels, spellings: list[str]) -> bool:
    """Many numbers, or a few whose column was made text by gaps or by some stray cells."""
    levels, is_number = column.levels, [bool(_NUMBER_AS_TEXT.fullmatch(x)) for x in spellings]
    others = [index for index, found in enumerate(is_number) if not found]
    if len(others) == len(levels):
        return False
    unexplained = [index for index in others if spellings[index] not in _MISSING | _MAYBE_MISSING]
    n_strays = np.isin(column.codes, unexplained).sum()
    is_spoilt = bool(others) and n_strays <= max(1, _MOST_STRAYS * len(column.codes))
    is_long = len(levels) >= _FEWEST_LEVELS_OF_A_MEASUREMENT and len(others) < len(levels) / 4
    if is_spoilt or is_long:
        odd = f" and {levels[others[0]]!r}" if others else ""
        warn(
            f"Column {name!r} is text with values such as {levels[is_number.index(True)]!r}{odd}, "
            f"so it is a factor with {len(levels)} levels. Convert it to numbers, or write "
            f"C({name}) if you mean it."
        )
    return bool(is_spoilt or is_long)
