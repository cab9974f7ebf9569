"""Warnings about data that can be fitted but are probably not what was meant."""

import re

import pandas as pd

from pymc_cs.tables.columns import Columns, Labels
from pymc_cs.tables.warn import warn

_NUMBER_AS_TEXT = re.compile(r"\s*[-+]?\d+([.,]\d+)?\s*")
_FEWEST_LEVELS_OF_A_MEASUREMENT = 6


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
        by_spelling.setdefault(str(label).strip().casefold(), []).append(label)
    alike = [" and ".join(map(repr, labels)) for labels in by_spelling.values() if len(labels) > 1]
    if alike:
        more = f"; and {len(alike) - 5} more" if len(alike) > 5 else ""
        warn(
            f"In {name!r}, some labels differ only by case, spaces or type, and are kept apart: "
            f"{'; '.join(alike[:5])}{more}."
        )


def _about_numbers_as_text(name: str, levels: pd.Index) -> None:
    if len(levels) < _FEWEST_LEVELS_OF_A_MEASUREMENT or levels.dtype.kind not in "OU":
        return
    numbers = [label for label in levels.tolist() if _NUMBER_AS_TEXT.fullmatch(str(label))]
    if len(numbers) > 0.75 * len(levels):
        warn(
            f"Column {name!r} is text with values such as {numbers[0]!r}, so it is a factor "
            f"with {len(levels)} levels. Convert it to numbers, or write C({name}) if you mean it."
        )
