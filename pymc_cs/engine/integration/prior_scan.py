"""A prior on one unbounded coordinate, measured from its log density alone."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_cs.engine.integration.modes import LogDensity

_MOST_ROUNDS = 12
_MOST_PEAKS = 32
# The error allowed in each of about a thousand intervals, as a share of the mass.
_TOLERANCE = 2e-8
# Up to this share of the way to where a coordinate rounds off, its value keeps its digits.
_ACCURATE_SHARE = 0.7


class PriorScan(NamedTuple):
    """The prior's peaks, highest first; a thousand of its quantiles; and its integral."""

    peaks: np.ndarray
    quantiles: np.ndarray
    mass: float


def scan_prior(log_density: LogDensity, start: float, thorough: bool) -> PriorScan:
    """A prior's peaks, quantiles and mass, by the trapezoid rule on points that crowd at bends.

    ``thorough`` looks for narrow spikes too. One that is missed leaves the mass short.
    """
    line = start + 1e-3 * np.sinh(np.linspace(-60, 60, 601))
    if thorough:
        offsets = 0.1 * np.sinh(np.linspace(-16, 16, 20_001))
        line = np.concatenate([line, offsets, start + offsets[::2] + 1e-5])
    line = np.unique(line)
    heights = log_density(line)
    if not np.isfinite(heights).any():
        return PriorScan(np.array([start]), np.zeros(0), 0.0)
    for _ in range(_MOST_ROUNDS):
        if not len(more := np.setdiff1d(_wanted_points(line, heights), line)):
            break
        line, order = np.unique(np.append(line, more), return_index=True)
        heights = np.append(heights, log_density(more))[order]
    density = np.exp(heights - heights.max())
    running = np.append(0, np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(line)))
    peaks = line[_peaks(heights, running / running[-1], thorough)]
    # A log coordinate rounds onto the end of its support near ±745, and a logit near 37.
    ends = [end for end in line[np.isfinite(heights)][[0, -1]] if 20 < abs(end) < 750]
    peaks = peaks[(peaks[:, None] / np.array(ends) < _ACCURATE_SHARE).all(axis=1)]
    quantiles = np.interp(np.linspace(0, running[-1], 1002)[1:-1], running, line)
    mass = running[-1] * np.exp(heights.max())
    if abs(mass - 1) > 1e-4:
        mass += sum(_mass_past_rounding(log_density, line, heights, end) for end in ends)
    return PriorScan(peaks if len(peaks) else np.array([start]), quantiles, float(mass))


def local_maxima(heights: np.ndarray) -> np.ndarray:
    """The positions at which a line of values has a peak that is more than rounding."""
    before, middle, after = heights[:-2], heights[1:-1], heights[2:]
    is_bent = 2 * middle - before - after > 1e-11 * (1 + abs(middle))
    return 1 + np.flatnonzero((middle > before) & (middle >= after) & is_bent)


def _wanted_points(line: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Points inside each interval that has too large an error, or lies beside a sharp peak."""
    density, widths = np.exp(heights - heights.max()), np.diff(line)
    curvatures = np.abs(np.diff(np.diff(density) / widths)) / (widths[1:] + widths[:-1]) * 2
    errors = np.maximum(np.append(curvatures, 0), np.append(0, curvatures)) * widths**3 / 12
    excess = errors / (_TOLERANCE * np.trapezoid(density, line))
    pieces = np.where(excess > 1, np.minimum(np.ceil(1.5 * np.cbrt(excess)), 64), 1).astype(int)
    tops = local_maxima(heights)
    tops = tops[np.argsort(-heights[tops])[:_MOST_PEAKS]]
    drops = heights[tops] - np.minimum(heights[tops - 1], heights[tops + 1])
    sharp = tops[(drops > 0.1) & (heights[tops] > heights.max() - 700)]
    pieces[sharp - 1] = pieces[sharp] = 64
    if pieces.sum() > 200_000:  # noise, which more points would not resolve
        return np.zeros(0)
    interval = np.repeat(np.arange(len(pieces)), pieces)
    shares = (np.arange(len(interval)) - (np.cumsum(pieces) - pieces)[interval]) / pieces[interval]
    return (line[interval] + widths[interval] * shares)[shares > 0]


def _peaks(heights: np.ndarray, cdf: np.ndarray, thorough: bool) -> np.ndarray:
    """The positions of the maxima, highest first, without those that rounding makes in a tail.

    Those hold next to no mass. So may a true spike, but it stands well above its valleys.
    """
    tops = np.union1d(local_maxima(heights), [heights.argmax()])  # however flat the highest is
    ends = np.concatenate([[0], tops, [len(heights) - 1]])
    valleys = np.array([a + np.argmin(heights[a : b + 1]) for a, b in pairwise(ends)])
    prominence = heights[tops] - np.maximum(heights[valleys[:-1]], heights[valleys[1:]])
    is_peak = (np.diff(cdf[valleys]) > 1e-4) | (thorough & (prominence > 1.2))
    tops = tops[is_peak & (heights[tops] > heights.max() - 100)]
    return tops[np.argsort(-heights[tops])]


def _mass_past_rounding(
    log_density: LogDensity, line: np.ndarray, heights: np.ndarray, end: float
) -> float:
    """The mass of an exponential tail that stops at ``end``, less what the line counted of it.

    Its rate is read well before the end, where no digit is lost.
    """
    inner, outer = 0.5 * end, _ACCURATE_SHARE * end
    near, far = log_density(np.array([inner, outer]))
    beyond = np.unique(np.append(line[line / outer > 1], outer))
    counted = np.trapezoid(np.interp(beyond, line, np.exp(heights)), beyond)
    rate = (near - far) / abs(outer - inner)
    return np.exp(far) / rate - counted if rate > 0 else 0.0
