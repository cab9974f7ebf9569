"""Where a density in a few dimensions has its mass: its modes, and how it falls from each."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.lattice import mesh

LogDensity = Callable[[np.ndarray], np.ndarray]

#: How far below its peak a log density is taken to hold nothing.
DEPTH = 17.0
_MOST_STEPS = 100
_MOST_CLIMBS = 8
# The steps that a hopeless climb may take without any gain.
_PATIENCE = 5
# From this many dimensions, a Hessian costs more than all the steps that it would save.
_MANY = 16
# Offsets of a scan: in the mode's sds, and in units of one (or of its sd, where that is larger).
_NEAR = {True: np.array([0.5, 1, 1.5, 2, 2.75, 3.5, 4.5, 6, 8, 11]), False: np.array([2.5, 6.0])}
_FAR = {
    True: np.array([1.0, 2, 3, 4, 5, 6, 7.5, 9, 11, 13, 16, 20, 25, 32, 45, 70, 110]),
    False: np.array([2.0, 4.5, 8, 14, 30]),
}
_LATTICE = {2: [1.5, 3.5, 6, 10, 16], 3: [2.0, 5, 11], 4: [2.5, 8]}


class NoMode(UnresolvedError):
    """Climbing did not end at a maximum."""


@dataclass(frozen=True)
class Mode:
    """A local maximum, the log density there, and its Laplace approximation's covariance."""

    point: np.ndarray
    height: float
    covariance: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @cached_property
    def conditional_sd(self) -> np.ndarray:
        """Of each coordinate, given the others."""
        return 1 / np.sqrt(np.diag(np.linalg.inv(self.covariance)))

    @property
    def independence(self) -> np.ndarray:
        """Each coordinate's variance given the others, over its marginal variance."""
        return (self.conditional_sd / self.sd) ** 2

    @property
    def log_mass(self) -> float:
        """Of that approximation, without the powers of 2π."""
        return self.height + np.linalg.slogdet(self.covariance)[1] / 2

    def is_near(self, point: np.ndarray) -> bool:
        gap = point - self.point
        return bool(gap @ np.linalg.solve(self.covariance, gap) < 1)


@dataclass(frozen=True)
class Section:
    """The log density along one axis through a mode, at sorted offsets from it."""

    offsets: np.ndarray
    heights: np.ndarray


def find_modes(
    log_density: LogDensity, starts: np.ndarray, thorough: bool
) -> list[tuple[Mode, list[Section]]]:
    """The modes that have mass, the heaviest first, each with its section along every axis.

    Around each mode that is found, a wide scan looks for further points to start from.
    """
    found: list[tuple[Mode, list[Section]]] = []
    waiting = list(starts)
    for _ in range(len(starts) + _MOST_CLIMBS):
        if not waiting:
            break
        mode = climb(log_density, waiting.pop(0), [mode for mode, _ in found])
        if mode is None or any(mode.height < other.height - 2 * DEPTH for other, _ in found):
            continue
        sections, candidates = _scan(log_density, mode, thorough)
        found.append((mode, sections))
        waiting += candidates
    if not found:
        raise NoMode("no mode of the density was found")
    masses = [mode.log_mass for mode, _ in found]
    order = np.argsort(masses)[::-1]
    return [found[index] for index in order if masses[index] > max(masses) - DEPTH]


@lru_cache(maxsize=4)
def _stencil(k: int) -> np.ndarray:
    """The offsets at which values give a gradient and a Hessian."""
    eye = np.eye(k)
    forwards = np.vstack([eye, *(eye[a] + eye[b] for a, b in combinations(range(k), 2))])
    return np.vstack([np.zeros(k), forwards, -forwards])


def _derivatives(values: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the Hessian, by central differences."""
    forwards, backwards = np.split(values[1:] - values[0], 2)
    bends, (a, b) = forwards + backwards, np.triu_indices(k, 1)
    hessian = np.diag(bends[:k])
    hessian[a, b] = hessian[b, a] = (bends[k:] - bends[a] - bends[b]) / 2
    return (forwards - backwards)[:k] / 2, hessian


def climb(log_density: LogDensity, point: np.ndarray, known: list[Mode]) -> Mode | None:
    """The mode that Newton's method reaches; None if it is known, or the start has no mass."""
    k = len(point)
    offsets = _stencil(k)
    spacing, radius, step, best = np.full(k, 0.1), 3.0, np.zeros(k), -np.inf
    if k >= _MANY:
        point, spacing = _approach(log_density, point)
    # Far below a known mode, rounding can make local maxima that lead nowhere.
    hopeless, earlier = max((mode.height for mode in known), default=-np.inf) - 2 * DEPTH, best
    for count in range(1, _MOST_STEPS + 1):
        if count % _PATIENCE == 0:
            if best < hopeless and best - earlier < 1e-12 * abs(best):
                return None
            earlier = best
        values = log_density(point + step + offsets * spacing)
        if not values[0] >= best - 1e-3 or not np.isfinite(values[0]):
            if not step.any():
                return None
            step = step / 4
            radius = float(np.abs(step).max())
            continue
        point, best = point + step, values[0]
        if any(mode.is_near(point) for mode in known):
            return None
        if not np.isfinite(values).all():
            step, spacing = np.zeros(k), spacing / 8
            continue
        gradient, hessian = _derivatives(values, k)
        curvatures, directions = np.linalg.eigh(-hessian)
        inverse = directions / np.maximum(np.abs(curvatures), 1e-7) @ directions.T
        step = spacing * (inverse @ gradient)
        # Differences are best taken over about a fifth of the sd along each axis.
        rescale = np.clip(0.2 / np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-12)), 0.02, 5)
        if gradient @ inverse @ gradient < 0.04:
            if np.all(np.abs(np.log(rescale)) < 1.2):
                return Mode(point + step, float(best), inverse * np.outer(spacing, spacing))
            radius *= 2  # on a wide top, the differences must be free to widen too
        spacing = spacing * np.minimum(rescale, np.maximum(radius / 3 / spacing, 1))
        if (length := np.abs(step).max()) > radius:
            step, radius = step * (radius / length), 2 * radius
    if best < hopeless:
        return None
    raise NoMode("the density keeps rising, or has an edge where its mode should be")


def climb_given(
    log_density: LogDensity, held: np.ndarray, start: np.ndarray, free: np.ndarray
) -> Mode | None:
    """The top of a climb in the ``free`` coordinates alone. The others get a variance of ¼."""
    with suppress(UnresolvedError):
        if mode := climb(restricted(log_density, held, free), start[free], []):
            point, covariance = held.copy(), np.eye(len(held)) / 4
            point[free], covariance[np.ix_(free, free)] = mode.point, mode.covariance
            return Mode(point, mode.height, covariance)
    return None


def restricted(function: LogDensity, point: np.ndarray, free: np.ndarray) -> LogDensity:
    """The function of the ``free`` coordinates alone, with the others held at ``point``."""

    def of_free(values: np.ndarray) -> np.ndarray:
        points = np.tile(point, (len(values), 1))
        points[:, free] = values.reshape(len(values), -1)
        return function(points)

    return of_free


def _approach(log_density: LogDensity, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A point near a mode, by BFGS, and about a fifth of the sd along each axis there."""
    k, spacing = len(point), np.full(len(point), 0.01)
    offsets, lengths = _stencil_of_axes(k), 2.0 ** np.arange(1, -12, -1)
    inverse, before, step = None, np.zeros(k), np.zeros(k)
    for _ in range(3 * _MOST_STEPS):
        values = log_density(point + offsets * spacing)
        if not np.isfinite(values).all():
            break
        forwards, backwards = np.split(values[1:] - values[0], 2)
        gradient = (forwards - backwards) / (2 * spacing)
        sds = np.minimum(spacing / np.sqrt(np.maximum(-forwards - backwards, 1e-12)), 1)
        if inverse is None:
            inverse = np.diag(sds**2)
        elif (bend := step @ (change := before - gradient)) > 0:
            pulled = inverse @ change / bend
            inverse += np.outer(step, step) * (1 + change @ pulled) / bend
            inverse -= np.outer(pulled, step) + np.outer(step, pulled)
        before, spacing, direction = gradient, sds / 5, inverse @ gradient
        direction /= max(1, np.abs(direction).max())
        heights = log_density(point + np.outer(lengths, direction))
        if not heights.max() > values[0] + 2e-4:
            break
        point = point + (step := lengths[heights.argmax()] * direction)
    return point, spacing


def _stencil_of_axes(k: int) -> np.ndarray:
    return np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])


def _scan(
    log_density: LogDensity, mode: Mode, thorough: bool
) -> tuple[list[Section], list[np.ndarray]]:
    """The sections through a mode, and up to three other local maxima of the scan."""
    k, unit = len(mode.point), np.maximum(mode.sd, 1)
    narrow = mode.conditional_sd
    lines = [
        _both_ways(np.append(narrow[j] * _NEAR[thorough], unit[j] * _FAR[thorough]))
        for j in range(k)
    ]
    scans = [mode.point + line[:, None] * np.eye(k)[j] for j, line in enumerate(lines)]
    if thorough and k > 1:
        scans.append(mode.point + unit * mesh([_both_ways(np.array(_LATTICE[k]))] * k))
    flat = [points.reshape(-1, k) for points in scans]
    values = np.split(log_density(np.vstack(flat)), np.cumsum([len(part) for part in flat[:-1]]))
    candidates: list[tuple[float, np.ndarray]] = []
    for points, heights in zip(scans, values, strict=True):
        heights = heights.reshape(points.shape[:-1])
        tops = _is_local_maximum(heights)
        candidates += zip(heights[tops], points[tops], strict=True)
    candidates.sort(key=lambda pair: -pair[0])
    sections = [Section(line, heights) for line, heights in zip(lines, values, strict=False)]
    return sections, [point for _, point in candidates if not mode.is_near(point)][:3]


def _both_ways(offsets: np.ndarray) -> np.ndarray:
    return np.unique(np.concatenate([-offsets, [0], offsets]))


def _is_local_maximum(heights: np.ndarray) -> np.ndarray:
    """A mask of the values that are as high as all their neighbours, and not on a plateau."""
    windows = sliding_window_view(np.pad(heights, 1, mode="edge"), (3,) * heights.ndim)
    neighbours = windows.reshape(*heights.shape, -1)
    return (heights >= neighbours.max(axis=-1)) & (heights > neighbours.min(axis=-1) + 1e-3)
