"""Warnings about what a groups × members table holds beside its measurements."""

import numpy as np
import pandas as pd

from pymc_cs.tables.reading.wide_labels import label_columns, off_scale_column
from pymc_cs.tables.reading.wide_summaries import Summary, summary_column
from pymc_cs.tables.warn import warn

_RARE = 1e-4
_MOST_WARNINGS, _MOST_ROWS = 5, 5000


def warn_of_non_measurements(
    values: np.ndarray, columns: pd.Index, rows: pd.Index, if_long: str
) -> None:
    """Name the labels, constants and summaries, each of which would pass for a member or a group.

    ``if_long`` says how to pass a long table instead.
    """
    if not values.size or np.nanmax(np.abs(values), initial=0) > 1e100:  # refused later
        return
    # One finding can hide another, as IDs hide that a column is the mean of all the rest.
    for _ in range(_MOST_WARNINGS):
        if min(values.shape) < 2:
            return
        otherwise = ""
        if summary := summary_column(values, of_few=True):
            dropped, finding = [summary.position], _described(summary, "Column", columns)
        elif dropped := _constant_columns(values):
            finding = f"{_listed('Column', columns[dropped], 'is', 'are')} constant"
        elif dropped := label_columns(values, columns):
            finding = _listed("Column", columns[dropped], "looks like a label", "look like labels")
            otherwise = f" or, if the table is long, {if_long}"
        elif summary := summary_column(values.T, of_few=False):
            warn(
                f"{_described(summary, 'Row', rows)}, but every row of a wide table is taken as a "
                "group. Drop it."
            )
            values, rows = np.delete(values, summary.position, 0), rows.delete(summary.position)
            continue
        elif dropped := off_scale_column(values):
            finding = _listed("Column", columns[dropped], "is on a scale of its own", "")
            otherwise = ", unless it measures what the others do"
        else:
            return
        warn(
            f"{finding}, but every column of a wide table is taken as a measurement. "
            f"Drop {'it' if len(dropped) == 1 else 'them'}{otherwise}."
        )
        values, columns = np.delete(values, dropped, 1), columns.delete(dropped)


def _constant_columns(values: np.ndarray) -> list[int]:
    """The first column that repeats one value more often than the others make plausible."""
    values = values[:_MOST_ROWS]
    lowest, counts = np.fmin.reduce(values), np.sum(~np.isnan(values), axis=0)
    constant = (lowest == np.fmax.reduce(values)) & (counts > 2)
    for at in np.flatnonzero(constant)[:_MOST_WARNINGS]:
        n_others = counts.sum() - counts[at]
        share = (np.sum(values == lowest[at]) - counts[at] + 1) / (n_others + 1)
        if not constant.all() and share ** counts[at] * len(counts) < _RARE:
            return [at]
    return []


def _listed(noun: str, labels: pd.Index, singular: str, plural: str) -> str:
    shown = " and ".join(map(repr, labels[:_MOST_WARNINGS].tolist()))
    return f"{noun} {shown} {singular}" if len(labels) == 1 else f"{noun}s {shown} {plural}"


def _described(summary: Summary, noun: str, labels: pd.Index) -> str:
    name, first, last = labels[[summary.position, *summary.sources[[0, -1]]]].tolist()
    if len(summary.sources) == 2:
        sources = f"{first!r} and {last!r}"
    else:
        is_all = len(summary.sources) == len(labels) - 1
        sources = "the others" if is_all else f"{first!r} to {last!r}"
    return f"{noun} {name!r} looks like the {summary.kind} of {sources}"
