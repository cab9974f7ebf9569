"""Warnings about data that can be fitted but are probably not what was meant."""

import re

import numpy as np
import pandas as pd

from pymc_cs.tables.reading.columns import Columns, Labels, is_whole
from pymc_cs.tables.warn import warn

_NUMBER_AS_TEXT = re.compile(r"\s*[-+]?\d+([.,]\d+)?\s*")
_FEWEST_LEVELS_OF_A_MEASUREMENT = 6
_ID_NAME = re.compile(
    r"(?i)(^|[_. ])(id|index|rownames|unnamed: 0|group|batch|subj(ect)?|participant|patient)"
    r"(id)?$"
)


def about_dropped_rows(count: int, total: int, columns: list[str]) -> None:
    if count:
        names = ", ".join(map(repr, columns))
        warn(f"Dropped {count} of {total} rows, for missing values in {names}.")


def about_labels(columns: Columns, coded: tuple[str, ...]) -> None:
    for name, column in {**columns.variables, **columns.grouping}.items():
        if isinstance(column, Labels):
            about_lookalikes(name, column.levels)
    for name, column in columns.variables.items():
        if isinstance(column, Labels) and name not in coded:
            _about_numbers_as_text(name, column.levels)


def about_lookalikes(name: str, levels: pd.Index) -> None:
    if levels.dtype.kind not in "OU":
        return
    by_spelling: dict[str, list] = {}
    for label in levels.tolist():
        by_spelling.setdefault(_spelling(label), []).append(label)
    alike = [" and ".join(map(repr, labels)) for labels in by_spelling.values() if len(labels) > 1]
    if alike:
        more = f"; and {len(alike) - 5} more" if len(alike) > 5 else ""
        warn(
            f"In {name!r}, some labels differ only by case, spaces or type, and are kept apart: "
            f"{'; '.join(alike[:5])}{more}."
        )


def about_new_groups(new: pd.Index, fitted: pd.Index) -> None:
    if len(new) == 0:
        return
    by_spelling = {_spelling(label): label for label in fitted.tolist()}
    for label in new.tolist():
        if (twin := by_spelling.get(_spelling(label))) is not None:
            warn(f"The label {label!r} is taken as a new group, though {twin!r} was fitted.")
            return


def _spelling(label: object) -> str:
    if isinstance(label, tuple):
        return ":".join(map(_spelling, label))
    return str(label).strip().casefold()


def about_id_columns(names: list, values: np.ndarray) -> None:
    """In a groups × members frame, a column of IDs would pass for one more member."""
    for name, column in zip(names, values.T, strict=True):
        counts_up = len(column) >= 8 and is_whole(column) and np.all(np.diff(column) > 0)
        if isinstance(name, str) and (counts_up or _ID_NAME.search(name)):
            warn(
                f"Column {name!r} looks like a label, but without a formula every column is a "
                "measurement and every row a group. Drop it, or pass a formula and `groups`."
            )
            return


def _about_numbers_as_text(name: str, levels: pd.Index) -> None:
    if len(levels) < _FEWEST_LEVELS_OF_A_MEASUREMENT or levels.dtype.kind not in "OU":
        return
    numbers = [label for label in levels.tolist() if _NUMBER_AS_TEXT.fullmatch(str(label))]
    if len(numbers) > 0.75 * len(levels):
        warn(
            f"Column {name!r} is text with values such as {numbers[0]!r}, so it is a factor "
            f"with {len(levels)} levels. Convert it to numbers, or write C({name}) if you mean it."
        )
