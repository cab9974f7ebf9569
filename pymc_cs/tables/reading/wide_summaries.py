"""The column of a wide table that is the mean, the median, the total or the difference of others.

A match may be off by rounding. It counts only if a measurement would seldom match as well, since
coarse ratings that agree are often each other's rounded mean.
"""

from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

_RARE = 1e-3
# Of a larger table, so many rows and a few likely columns are enough.
_MOST_ROWS, _MOST_COLUMNS = 200, 12
_UNITS = 10.0 ** -np.arange(7)
_SINGLE_PRECISION = 1e-6


class Summary(NamedTuple):
    """The column at ``position`` is the ``kind`` of those at ``sources``."""

    position: int
    kind: str
    sources: np.ndarray


def summary_column(values: np.ndarray, *, of_few: bool) -> Summary | None:
    """The column that is most surely computed from others, if any is. NaN is a gap.

    Without ``of_few``, only a mean or a total of nearly all the others counts.
    """
    values = values[:: -(-len(values) // _MOST_ROWS)]
    width = values.shape[1]
    if width < 3:
        return None
    best, least = None, _RARE
    for summary, tolerance, rows, n_tried in _matches(values, of_few):
        # The usual place for a summary is tried once, and any other as one of many.
        is_usual = summary.position == width - 1 == len(summary.sources)
        chance = _chance(values[rows], summary, tolerance) * (1 if is_usual else 10 * n_tried)
        if chance < least:
            best, least = summary, chance
    return best


def _matches(values: np.ndarray, of_few: bool) -> Iterator[tuple[Summary, float, np.ndarray, int]]:
    """Each summary that fits: within what tolerance, in which rows, and how many were tried."""
    width, present = values.shape[1], ~np.isnan(values)
    filled = np.where(present, values, 0)
    sums, counts = (np.cumsum(np.insert(a, 0, 0, axis=1), axis=1) for a in (filled, present))
    if width <= _MOST_COLUMNS:
        tried = list(range(width))
        runs = [(at, start, at) for at in tried for start in range(at - 1)]
        runs += [(at, at + 1, stop) for at in tried for stop in range(at + 3, width + 1)]
    else:
        means = sums[:, -1:] / np.maximum(counts[:, -1:], 1)
        central, largest = np.abs(filled - means).sum(axis=0).argmin(), np.abs(filled).sum(axis=0)
        tried = np.unique([0, 1, central, largest.argmax(), *range(width - 4, width)]).tolist()
        runs = [(at, 0, at) for at in tried[-4:]] + [(at, at + 1, width) for at in tried[:2]]
    runs += [(at, 0, width) for at in tried[1:-1]]
    if not of_few:
        runs = [run for run in runs if run[2] - run[1] >= min(width - 1, max(width - 4, 4))]
    at, start, stop = np.transpose(runs)
    inside = (start < at) & (at < stop)
    total = sums[:, stop] - sums[:, start] - inside * filled[:, at]
    count = counts[:, stop] - counts[:, start] - inside * present[:, at]
    size = stop - start - inside
    total[count == 0] = np.nan
    # For each kind: its values, the columns to compare them with, how far rounding each source by
    # one unit could move them, and where no source has a gap.
    kinds = {
        "mean": (total / np.maximum(count, 1), at, 0.5, count == size),
        "total": (total, at, np.sqrt(size), count == size),
    }
    if of_few and width <= _MOST_COLUMNS:
        triples = np.transpose(list(permutations(tried, 3)))
        change = values[:, triples[1]] - values[:, triples[2]]
        kinds["difference"] = (change, triples[0], 1, ~np.isnan(change))
        kinds["absolute difference"] = (np.abs(change), *kinds["difference"][1:])
        medians = np.median(values[:, :-1], axis=1, keepdims=True)
        kinds["median"] = (medians, [width - 1], 0.5, ~np.isnan(medians))

    units = np.zeros(width)
    units[tried] = _rounding_units(filled[:, tried])
    # Sources may have been rounded later, unless they are as coarse as a rating scale.
    source_unit = min(np.median(units[tried]), np.median(filled[:, tried].std(axis=0)) / 5)
    for kind, (computed, places, slack, complete) in kinds.items():
        errors = np.abs(computed - values[:, places])
        allowed = units[places] / 2 + slack * source_unit
        misses = errors > allowed + _SINGLE_PRECISION * np.abs(computed)
        for index in np.flatnonzero(~np.any(misses & complete, axis=0)):
            # Where a source has a gap, the summary may have skipped it, or be older than it.
            rows = ~np.isnan(errors[:, index]) & (complete[:, index] | ~misses[:, index].any())
            if rows.sum() < 2:
                continue
            position = places[index]
            if kind in ("mean", "total"):
                sources = np.r_[start[index] : stop[index]]
                sources = sources[sources != position]
            else:
                sources = np.arange(position) if kind == "median" else triples[1:, index]
            tolerance = max(errors[rows, index].max(), units[position] / 2)
            yield Summary(position, kind, sources), tolerance, rows, len(places)


def _rounding_units(values: np.ndarray) -> np.ndarray:
    """For each column, the largest of 1, 0.1, 0.01, ... that divides its values, or else 0."""
    steps = values / _UNITS[:, None, None]
    divides = np.all(np.abs(steps - np.rint(steps)) < 0.01, axis=1)
    return np.max(divides * _UNITS[:, None], axis=0)


def _chance(values: np.ndarray, summary: Summary, tolerance: float) -> float:
    """Roughly, the chance that one more column like the sources would match as closely."""
    column, sources = values[:, summary.position], values[:, summary.sources]
    sources = sources[:, ~np.isnan(sources).all(axis=0)]
    means = np.nanmean(sources, axis=1)
    deviations, offsets = sources - means[:, None], column - means
    spread = np.sqrt(np.nanmean((np.delete(values, summary.position, 1) - means[:, None]) ** 2))
    tolerance += 1e-12 * np.abs(means).max()
    # The sources themselves show how often ties and zeros make a match. Of raters who differ by
    # constants, the one in the middle is the mean.
    if summary.kind == "mean":
        gaps = [deviations, deviations - np.nanmean(deviations, axis=0)]
    else:
        gaps = [deviations - offsets[:, None]]
    share = max(np.sum(np.abs(gap) <= tolerance) for gap in gaps) / np.sum(~np.isnan(sources))
    if share == 1:
        return 1.0
    spread = max(spread, tolerance)
    # A Cauchy about each row's mean, since columns may differ more than the others show.
    chances = 2 * tolerance / spread / (np.pi * (1 + (offsets / spread) ** 2))
    return float(chances[0] * np.prod(np.maximum(chances[1:], share)))
