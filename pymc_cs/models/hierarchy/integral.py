"""The integral over one part's parameters, with a search for every place that has mass.

The lattice checks itself where it lies. What it cannot know is a mode elsewhere, so it is started
from those that these models are known to have: a prior's own, the data's against the prior's, and
the mirror images of a parameter whose sign the data do not see.
"""

from contextlib import suppress
from itertools import product

import numpy as np

from pymc_cs.exact.errors import UnresolvedError
from pymc_cs.exact.integration.grid import GridDensity
from pymc_cs.exact.integration.modes import Mode, climb, find_modes
from pymc_cs.models.hierarchy.parts import Part
from pymc_cs.models.reading.variables import NotUnderstood, op_type, quoted

# A start this far below the best mode may still climb to one that matters.
_PROMISING = 200.0
_MOST_STARTS = 32


class Integral:
    """Building one raises ``NotUnderstood`` unless it can be trusted."""

    def __init__(self, part: Part) -> None:
        self._part, self._k = part, len(part.start)
        #: Whether every prior is known to integrate to one.
        self.proper = True
        self._grid = None
        try:
            if part.conditional:
                # Away from the start, where a parameter that multiplies a column may be zero.
                part.conditional.require_determined(part.values(part.start[None] + 0.123))
            if self._k:
                self._grid = self._integrated()
                self.log_mass = self._grid.log_mass
            else:
                self.log_mass = float(part.log_density(part.start[None])[0])
            if not np.isfinite(self.log_mass):
                raise UnresolvedError("the density is not finite")
        except (UnresolvedError, np.linalg.LinAlgError) as error:
            raise NotUnderstood(
                f"The integral over {quoted(part.variables) or 'the coefficients'} did not pass "
                f"its checks ({error}). The posterior may be improper, or have a hard edge."
            ) from None

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._grid.draw(count, rng) if self._grid else np.zeros((count, 0))

    def _integrated(self) -> GridDensity:
        part = self._part
        peaks, fine = self._prior_peaks()
        starts = np.array(list(product(*peaks)))
        if len(starts) > _MOST_STARTS:
            raise UnresolvedError("the priors have too many modes")
        n_peaks = len(starts)
        if part.shifts_a_mean:
            with suppress(UnresolvedError):
                found = find_modes(lambda x: part.log_density(x, 1e-3), starts[:1], False)
                starts = np.vstack([starts, *(mode.point for mode, _ in found)])
        if not np.isfinite(part.log_density(starts)).any():
            starts = self._footing()
        starts = np.vstack([starts, *self._compromises([starts[0], *starts[n_peaks:]])])
        modes = [mode for mode, _ in find_modes(part.log_density, starts, False)]
        lines = [line for mode in modes for line in _lines(mode, fine)]
        heights = self._along(lines)
        rises = [line[_tops(own)] for line, own in zip(lines, heights, strict=True)]
        others = np.vstack([*rises, self._mirrored(modes[0], lines)])
        others = others[[not any(mode.is_near(x) for mode in modes) for x in others]]
        if len(others):
            own = part.log_density(others)
            best = np.argsort(-own)[:_MOST_STARTS]
            others = others[best[own[best] > modes[0].height - _PROMISING]]
        # A narrow mode goes first, because it would be taken for a wide one that it is near to.
        modes.sort(key=lambda mode: np.linalg.det(mode.covariance))
        grid = GridDensity(part.log_density, np.vstack([*(mode.point for mode in modes), others]))
        if not any(mode.is_near(grid.mode) for mode in modes):
            highest = find_modes(part.log_density, grid.mode[None], False)[0][0]
            lines = [*lines, *_lines(highest, fine)]
            heights = self._along(lines)
        self._require_agreement(grid, lines, heights)
        if grid.share_cut_off() > 1e-3:
            raise UnresolvedError(
                "there is mass at a hard edge, or beyond the range of floating-point numbers, "
                "as under a prior with a shape near zero"
            )
        if not self.proper:
            self._require_falling_tails(grid)
        return grid

    def _compromises(self, origins: list[np.ndarray]) -> list[np.ndarray]:
        """The best points with some parameters held at their priors' centre.

        Where a prior and the data disagree, each way of making up the difference is a mode.
        """
        found = []
        for choice, origin in product(product((False, True), repeat=self._k), origins):
            if (free := np.array(choice)).any() and not free.all():

                def log_density(own: np.ndarray, free: np.ndarray = free) -> np.ndarray:
                    points = np.tile(origins[0], (len(own), 1))
                    points[:, free] = own
                    return self._part.log_density(points)

                with suppress(UnresolvedError):
                    if (mode := climb(log_density, origin[free], [])) is not None:
                        found.append(origins[0].copy())
                        found[-1][free] = mode.point
        return found

    def _along(self, lines: list[np.ndarray]) -> list[np.ndarray]:
        ends = np.cumsum([len(line) for line in lines])
        return np.split(self._part.log_density(np.vstack(lines)), ends[:-1])

    def _footing(self) -> np.ndarray:
        """A start with a density, where the priors' own centre makes some scale invalid."""
        steps = np.array([0, 1, -1, 4, -4, 0.2, -0.2])
        points = self._part.start + np.array(list(product(steps, repeat=self._k)))
        return points[[np.argmax(self._part.log_density(points))]]

    def _prior_peaks(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For each coordinate: where to start, and the points that resolve an unusual prior."""
        peaks = [value[None] for value in self._part.start]
        fine, axis = [np.zeros(0)] * self._k, 0
        for index, item in enumerate(self._part.items):
            if item.plain:
                self.proper &= item.proper
            elif item.hyperpriors or len(item.coordinates) > 1:
                raise UnresolvedError(
                    f"the prior of {item.variable.name!r} may have modes that cannot be looked for"
                )
            else:
                peaks[axis], fine[axis], mass = self._scanned(index, axis)
                self.proper &= abs(mass - 1) < 1e-3
                if abs(mass - 1) > 1e-3 and "Mixture" in op_type(item.variable).__name__:
                    raise UnresolvedError(
                        f"some of the prior of {item.variable.name!r} was not found"
                    )
            axis += len(item.coordinates)
        return peaks, fine

    def _scanned(self, index: int, axis: int) -> tuple[np.ndarray, np.ndarray, float]:
        """One prior's peaks, narrowest first; points that share its mass evenly; and that mass."""
        start = self._part.start

        def log_prior(line: np.ndarray) -> np.ndarray:
            points = np.tile(start, (len(line), 1))
            points[:, axis] = line
            return self._part.prior(points)[1][:, index]

        offsets = 0.1 * np.sinh(np.linspace(-16, 16, 20_001))
        line = np.union1d(offsets, start[axis] + offsets[::2] + 1e-5)
        for _ in range(2):
            tops = np.flatnonzero(_tops(log_prior(line)))[:_MOST_STARTS]
            ends = line.take(tops[:, None] + np.array([-4, 4]), mode="clip")
            line = np.union1d(line, np.linspace(ends[:, 0], ends[:, 1], 300))
        heights = log_prior(line)
        running = np.cumsum(np.exp(heights) * np.gradient(line))
        tops = np.flatnonzero(_tops(heights))
        tops = tops[np.argsort(-heights[tops])]
        even = np.interp(np.linspace(0, running[-1], 1002)[1:-1], running, line)
        peaks = line[tops] if len(tops) else start[[axis]]
        return peaks, even[np.isfinite(even)], float(running[-1])

    def _mirrored(self, mode: Mode, lines: list[np.ndarray]) -> np.ndarray:
        """The mode with the signs of any of its parameters changed, where their supports allow."""
        choices, axis = [[value] for value in mode.point], 0
        for item in self._part.items:
            if len(item.entries) == 1:
                points = np.vstack([mode.point, lines[axis]])
                own, *others = self._part.prior(points)[0][:, item.entries[0]]
                if others[0] < -own < others[-1]:
                    choices[axis].append(np.interp(-own, others, lines[axis][:, axis]))
            axis += len(item.coordinates)
        return np.array(list(product(*choices)))

    def _require_agreement(self, grid: GridDensity, lines: list, heights: list) -> None:
        """Along every line through a mode, and far beyond the lattice."""
        errors, totals = np.zeros(self._k), np.zeros(self._k)
        for index, (line, own) in enumerate(zip(lines, heights, strict=True)):
            axis = index % self._k
            true, ours = (np.exp(x - grid.log_mass) for x in (own, grid.interpolated(line)))
            errors[axis] += np.trapezoid(np.abs(true - ours), line[:, axis])
            totals[axis] += np.trapezoid(true, line[:, axis])
        if not np.all(errors < 3e-3 * totals):
            raise UnresolvedError("the density has a mode or an edge that the lattice misses")

    def _require_falling_tails(self, grid: GridDensity) -> None:
        """An improper prior can leave a tail that is level, though too low for a lattice to see."""
        directions = np.array([item for item in product((-1, 0, 1), repeat=self._k) if any(item)])
        spread = np.maximum(grid.draw(64, np.random.default_rng(0)).std(axis=0) / 2, 1)
        near, far = (
            self._part.log_density(grid.mode + step * spread * directions) for step in (9, 11)
        )
        if np.any(np.isfinite(far) & (far > near - 0.05)):
            raise UnresolvedError("the density has a tail that does not end")


def _lines(mode: Mode, fine: list[np.ndarray]) -> list[np.ndarray]:
    """Points along each axis through a mode, at distances that grow by an eighth."""
    lines = []
    for axis, sd in enumerate(1 / np.sqrt(np.diag(np.linalg.inv(mode.covariance)))):
        centre = mode.point[axis]
        reach = np.arcsinh(max(40 * max(sd, 1), 4 * abs(centre)) / sd)
        offsets = sd * np.sinh(np.arange(-reach, reach, 0.125))
        positions = np.union1d(centre + offsets, fine[axis])
        lines.append(np.tile(mode.point, (len(positions), 1)))
        lines[-1][:, axis] = positions
    return lines


def _tops(heights: np.ndarray) -> np.ndarray:
    """Where a line of values has a peak that is more than rounding."""
    before, own, after = heights[:-2], heights[1:-1], heights[2:]
    is_top = (own > before) & (own >= after) & (2 * own - before - after > 1e-11 * (1 + abs(own)))
    return np.concatenate([[False], is_top, [False]])
