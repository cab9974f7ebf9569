"""What a posterior's integral must pass before it is trusted. Each raises ``UnresolvedError``."""

from collections.abc import Callable
from itertools import product

import numpy as np

from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.grid import GridDensity
from pymc_cs.engine.integration.modes import LogDensity
from pymc_cs.engine.integration.sampled import SampledDensity

_EXACT_FIT = (
    "the model fits some of the data exactly, so the posterior is improper, or only rounding keeps "
    "an sd above zero"
)
#: The most dimensions in which every combination of steps is tried.
FEW = 4
Density = GridDensity | SampledDensity


def directions(k: int, steps: tuple[float, ...]) -> np.ndarray:
    """Every combination of the steps or, in many dimensions, each along one axis and along all."""
    if k <= FEW:
        return np.array(list(product(steps, repeat=k)))
    return np.vstack([step * np.vstack([np.eye(k), np.ones(k)]) for step in steps if step])


def require_no_exact_fit(
    log_density: LogDensity,
    lost_to_rounding: Callable[[np.ndarray], np.ndarray],
    mode: np.ndarray,
    line: np.ndarray,
    heights: np.ndarray,
) -> None:
    """On each side of a line through a mode, the density must be falling where rounding takes over.

    If the data are fitted exactly, the likelihood grows without bound as their sd goes to zero.
    Rounding hides that behind a false peak, which may lie beyond a valley of any depth.
    """
    offsets = (line - mode).sum(axis=1)
    for side in (np.flatnonzero(offsets > 0), np.flatnonzero(offsets < 0)[::-1]):
        steps = np.diff(heights[side])
        # Near the mode a level step is no sign, unless the density never falls from there.
        has_fallen = heights[side][1:] < heights[side][0] - 0.1
        is_last = np.append(np.isneginf(heights[side][2:]), True)
        if not np.any((steps > -1e-3) & (has_fallen | is_last) | (steps > 1)):
            continue
        farther = mode + np.outer(1.125 ** np.arange(1, 25), line[side[-1]] - mode)
        points = np.vstack([mode, line[side], farther])
        if (lost := lost_to_rounding(points)).any():
            last = points[max(lost.argmax() - 5, 0) : lost.argmax()]
            if len(last) < 2 or _ends_level(log_density(last)):
                raise UnresolvedError(_EXACT_FIT)


def _ends_level(heights: np.ndarray) -> bool:
    """Whether they fail to fall, but for a last dip that rounding could have made."""
    is_level = np.diff(heights) > -1e-3
    return bool(is_level[-1] or np.any(is_level & (heights[1:] < heights[-1] + 1)))


def require_mass_above_rounding(
    grid: Density, lost_to_rounding: Callable[[np.ndarray], np.ndarray]
) -> None:
    """The density must be sound at the outermost of some hundreds of draws."""
    draws = grid.draw(400, np.random.default_rng(0))
    if lost_to_rounding(draws[np.append(draws.argmin(axis=0), draws.argmax(axis=0))]).any():
        raise UnresolvedError(_EXACT_FIT)


def require_agreement(
    grid: GridDensity, lines: list[np.ndarray], heights: list[np.ndarray]
) -> None:
    """The lattice must match the true heights on lines that follow each axis in turn."""
    errors, totals = np.zeros(grid.k), np.zeros(grid.k)
    for index, (line, height) in enumerate(zip(lines, heights, strict=True)):
        axis = index % grid.k
        true, fitted = (np.exp(x - grid.log_mass) for x in (height, grid.interpolated(line)))
        errors[axis] += np.trapezoid(np.abs(true - fitted), line[:, axis])
        totals[axis] += np.trapezoid(true, line[:, axis])
    if not np.all(errors < 3e-3 * totals):
        raise UnresolvedError("the density has a mode or an edge that the lattice misses")


def require_no_cut(grid: GridDensity) -> None:
    """The density must not stop where it still has mass."""
    if grid.share_cut_off() > 1e-3:
        raise UnresolvedError(
            "there is mass at a hard edge, or beyond the range of floating-point numbers, "
            "as under a prior with a shape near zero"
        )


def require_falling_tails(grid: Density, log_density: LogDensity) -> None:
    """An improper prior can leave a tail that is level, though too low for a lattice to see."""
    rays = directions(grid.k, (-1, 0, 1))
    rays = rays[rays.any(axis=1)]
    spread = np.maximum(grid.draw(64, np.random.default_rng(0)).std(axis=0) / 2, 1)
    near, far = (log_density(grid.mode + step * spread * rays) for step in (9, 11))
    if np.any(np.isfinite(far) & (far > near - 0.05)):
        raise UnresolvedError("the density has a tail that does not end")
