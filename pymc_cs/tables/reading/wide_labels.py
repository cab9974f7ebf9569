"""The columns of a wide table that hold IDs, the labels of a long table, or another variable.

Labels are whole numbers that are spread too evenly, or ordered too neatly, to have been measured.
"""

import re
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtr, fdtrc

from pymc_cs._arguments.labels import LONG_INTEGER

_SURE_NAME = re.compile(
    r"(?i:(^|[_. -])(id|index|rownames|unnamed: 0|group|batch|subj(ect)?|participant|patient)"
    r"[_. ]?(id|no|nr|number)?$)|[a-z](ID|Id)$|^(?i:id)[_. ]"
)
_LIKELY_NAME = re.compile(
    r"(?i)(id|no|nr|num|number|code|key|case|animal|student|person|respondent|sample|unit|row)$"
)
_RARE = 1e-4
# Of a larger table, the first rows and the columns at either end are enough.
_MOST_ROWS, _MOST_COLUMNS, _MOST_PAIRED = 5000, 100, 8
# A column that follows the others this closely measures what they do, whatever its pattern.
_SURELY_RELATED, _RELATED = 0.9, 0.6
_OTHER_SCALE, _FEWEST_TO_JUDGE_A_SCALE = 10, 8


def label_columns(values: np.ndarray, names: pd.Index) -> list[int]:
    """The positions of the columns that look like labels. NaN is a gap."""
    n_rows, values = len(values), values[:_MOST_ROWS]
    whole = np.all((values == np.rint(values)) | np.isnan(values), axis=0)
    whole &= np.sum(~np.isnan(values), axis=0) > 1
    for at, name in zip(np.flatnonzero(whole).tolist(), names[whole].tolist(), strict=True):
        if _has_label_name(name, values[:, at]):
            return [at]
    kept = np.arange(len(whole))
    if len(kept) > _MOST_COLUMNS:
        kept = np.r_[kept[: _MOST_COLUMNS // 2], kept[-_MOST_COLUMNS // 2 :]]
    values, positions = values[:, kept], np.flatnonzero(whole[kept]).tolist()
    if not positions or (len(positions) == len(kept) and _are_ranks(values, n_rows)):
        return []
    if len(kept) <= _MOST_PAIRED:
        for pair in combinations(positions, 2):
            if len(kept) > 2 and _chance_of_crossing(values[:, pair]) < _RARE:
                return kept[list(pair)].tolist()
    return [kept[at] for at in positions if _has_label_values(values, at, len(positions) == 1)]


def off_scale_column(values: np.ndarray) -> list[int]:
    """The position of a column that lies apart from the others and ignores their agreement."""
    values = values[:_MOST_ROWS]
    filled = np.flatnonzero(np.sum(~np.isnan(values), axis=0) >= _FEWEST_TO_JUDGE_A_SCALE)
    if len(filled) < 3:
        return []
    values = values[:, filled]
    means = np.nanmean(values, axis=0)
    for at in (means.argmin(), means.argmax()):
        rows = values[~np.isnan(values[:, at])]
        column, others = rows[:, at], np.delete(rows, at, axis=1)
        if np.isnan(others).all():
            continue
        if column.max() < np.nanmin(others) or column.min() > np.nanmax(others):
            correlation, misfit = _agreement(column, others)
            if correlation < _RELATED and misfit < 0.01:
                return [filled[at]]
    return []


def _has_label_name(name: object, column: np.ndarray) -> bool:
    if not isinstance(name, str):
        return False
    return bool(_SURE_NAME.search(name) or (_LIKELY_NAME.search(name) and _are_distinct(column)))


def _are_distinct(column: np.ndarray) -> bool:
    return bool(np.all(np.diff(np.sort(column)) != 0))


def _are_ranks(values: np.ndarray, n_rows: int) -> bool:
    """Whether every column has the same total or, beside gaps, distinct numbers up to n."""
    is_in_range = np.nanmin(values) >= 0 and np.nanmax(values) <= n_rows
    has_no_ties = is_in_range and all(map(_are_distinct, values.T))
    return bool(has_no_ties or np.ptp(np.nansum(values, axis=0)) == 0)


def _chance_of_crossing(pair: np.ndarray) -> float:
    """The chance that two columns with this many ties never tie in the same rows; 1 if they do."""
    pair = pair[~np.isnan(pair).any(axis=1)]
    n = len(pair)
    if n < 3 or not _are_distinct(pair @ [1, 1j]):
        return 1.0
    counts = [np.unique(column, return_counts=True)[1] for column in pair.T]
    tie = np.prod([count @ (count - 1) / (n * (n - 1)) for count in counts])
    chance = float(np.prod(np.maximum(1 - tie * np.arange(n), 0)))  # the birthday problem
    is_grid = n >= 6 and n == len(counts[0]) * len(counts[1]) and min(map(len, counts)) > 1
    is_sorted = any(np.all(np.diff(np.lexsort(keys)) == 1) for keys in (pair.T, pair.T[::-1]))
    return 0.0 if is_grid and is_sorted else chance


def _has_label_values(values: np.ndarray, position: int, is_only_whole: bool) -> bool:
    rows = ~np.isnan(values[:, position])
    column = values[rows, position]
    labels, counts = np.unique(column, return_counts=True)
    n, is_distinct, is_balanced = len(column), counts.max() == 1, np.ptp(counts) == 0
    if len(labels) < 2 or n < 4:
        return False
    # The lower tail of Pearson's statistic for equal counts, with a correction for continuity.
    cells = len(labels) if is_balanced and not is_distinct else np.ptp(labels) + 1
    evenness = chdtr(cells - 1, cells * (counts @ counts + 1) / n - n)
    if not (is_balanced or evenness < _RARE):
        return False
    others = np.delete(values[rows], position, axis=1)
    if np.isnan(others).all():
        return False
    correlation, misfit = _agreement(column, others)
    distance = np.median(np.abs(column - np.nanmedian(others)))
    is_far = distance > _OTHER_SCALE * (np.nanmax(others) - np.nanmin(others))
    if is_distinct and (np.abs(column).max() >= LONG_INTEGER or (is_far and n >= 5)):
        return True
    if correlation > _SURELY_RELATED:
        return False
    steps = np.diff(column)
    is_sorted = np.all(steps >= 0) or np.all(steps <= 0)
    if not is_distinct:
        is_cyclic = np.array_equal(column[len(labels) :], column[: -len(labels)])
        is_neat = is_balanced and (is_cyclic or (is_sorted and len(labels) > 2))
        return bool(evenness < _RARE or (is_neat and n >= 10))
    is_count = cells == n and labels[0] in (0, 1)
    if evenness < _RARE or (is_count and is_sorted):
        return n >= 5 or is_only_whole
    if is_only_whole and n >= 5:
        return correlation < _RELATED or misfit < 0.01
    is_odd = (is_count or (is_sorted and n >= 8)) and misfit < 0.02
    is_odd |= (is_sorted and cells == n >= 6) or evenness * misfit < _RARE
    return bool(is_odd and correlation < _RELATED)


def _agreement(column: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """The column's correlation with the others' mean, and the p-value of its distance from it.

    That is an F test against the disagreement among the others, with each column's level removed.
    """
    present = ~np.isnan(others)
    rows, columns = present.any(axis=1), present.any(axis=0)
    column, others = column[rows] - column[rows].mean(), others[rows][:, columns]
    others = others - np.nanmean(others, axis=0)
    mean = np.nanmean(others, axis=1)
    dof = present.sum() - rows.sum() - columns.sum() + 1
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = column @ mean / np.linalg.norm(column) / np.linalg.norm(mean)
        squares = np.sum((column - mean) ** 2 / (1 + 1 / present[rows].sum(axis=1)))
        ratio = squares / (len(column) - 1) / (np.nansum((others - mean[:, None]) ** 2) / dof)
    return np.nan_to_num(correlation), np.nan_to_num(fdtrc(len(column) - 1, dof, ratio), nan=1)
