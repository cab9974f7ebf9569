"""The general back end: the posterior of a few parameters, integrated on a lattice."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import gammaln, poch

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.sums import dummy_starts
from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.grid import GridDensity
from pymc_cs.engine.mixed_model import REACH, RelativeStructure
from pymc_cs.engine.quantities import Quantity
from pymc_cs.engine.solutions.coefficient_draws import direct_draws, interpolated_draws
from pymc_cs.engine.solutions.joint import JointSolution
from pymc_cs.engine.solutions.solution import Conditionals, Draws, Mixture, mean_per_unit_scale
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.engine.solver.extrapolation import ExtrapolatedSolver

#: The cost grows about thirtyfold with each.
MOST_PARAMETERS = 3
# Beyond this many operations for a full lattice, a sparser one is tried first.
_COSTLY = 2e9
# By the number of parameters, the points that a sparse lattice takes: to tell the time left.
_TYPICAL_POINTS = (50, 300, 3500)
# In posterior sds, of the conditionals behind the draws.
_DRAW_TOLERANCE = 1e-4


class LatticeSolution(JointSolution):
    """For any structure, group sizes and covariates. It raises ``UnresolvedError`` if it fails."""

    method = "quadrature"

    def __init__(
        self, rows: Rows, structure: RelativeStructure, progress: Progress | None = None
    ) -> None:
        super().__init__(rows, structure)
        self.description = f"{structure.n_parameters}-dimensional integral"
        self._solver, self._progress = ExtrapolatedSolver(rows, structure), progress
        order = dummy_starts(rows.groupings)[-1] + len(rows.whitened.cholesky)
        thorough = int(order) ** 3 * 30**structure.n_parameters < _COSTLY
        start = structure.starting_point(rows)
        if progress is not None:
            progress(0, _TYPICAL_POINTS[structure.n_parameters - 1])
        self.grid = GridDensity(self._log_density, start, thorough=thorough, may_shear=False)
        self._progress = None
        if np.abs(self.grid.mode).max() > REACH - 2:
            raise UnresolvedError("two of the variances differ by more than nine powers of ten")

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        """Of θ, up to a constant; and beside it the log of the scale of w."""
        if self._progress is not None:
            self._progress(0, len(points))
        log_determinant, rss = self._solver.log_terms(points, self._progress)
        log_prior, prior_scale = self.structure.log_prior(points)
        log_scale = np.log(prior_scale + rss / 2)
        return np.column_stack(
            [log_prior - log_determinant / 2 - self.shape * log_scale, log_scale]
        )

    def conditionals(self, points: np.ndarray) -> Conditionals:
        rss, estimate, root = self._solver.coefficients(points)
        return Conditionals(self.structure.log_prior(points)[1] + rss / 2, estimate, root)

    @property
    def _space(self) -> GridDensity:
        return self.grid

    def _draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.grid.draw(count, rng)

    def _variance_moments(self, quantities: Sequence[Quantity]) -> tuple[np.ndarray, np.ndarray]:
        powers = np.array([quantity.power for quantity in quantities])
        # In units of a typical scale, so that the squares do not overflow.
        log_unit = self._mean_of(lambda points: points[:, -1])

        def numerators(points: np.ndarray) -> np.ndarray:
            values = np.column_stack([item.function(points[:, :-1]) for item in quantities])
            values *= np.exp(powers * (points[:, -1:] - log_unit))
            return np.hstack([values, values**2])

        both = np.append(powers, 2 * powers)
        of_gamma = np.where(self.shape > both, poch(self.shape, -both), np.inf)
        mean, squares = np.split(self.grid.mean_of(numerators) * of_gamma, 2)
        with np.errstate(invalid="ignore"):
            sd = np.where(np.isfinite(squares), np.sqrt(squares - mean**2), np.inf)
        return mean * np.exp(powers * log_unit), sd * np.exp(powers * log_unit)

    @cached_property
    def _axis_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate's variance, w·exp(point): whether its sd has a mean, and its mean."""

        def sds_and_variances(points: np.ndarray) -> np.ndarray:
            variances = np.exp(points[:, :-1] + points[:, -1:])
            return np.hstack([np.sqrt(variances), variances])

        sds, variances = np.split(self.grid.mean_of(sds_and_variances), 2)
        return np.isfinite(sds), variances * mean_per_unit_scale(self.shape)

    def heavy_moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Far out along an axis, a coefficient's conditional variance is linear in that axis's
        # variance, whose mean is known. The few points need only average what is left.
        mixture, (sd_has_mean, means) = self._mixture, self._axis_moments
        centres, spreads = mixture.projected(matrix)
        mean, slopes = centres @ mixture.weights, self._slopes(matrix)
        linear = slopes @ (np.exp(mixture.points) * mixture.scales[:, None]).T
        variance = (spreads - linear) @ mixture.weights * mean_per_unit_scale(self.shape)
        variance += (centres - mean[:, None]) ** 2 @ mixture.weights
        variance += np.sum(slopes * np.where(slopes > 0, means, 0), axis=1)
        mean[((slopes > 0) & ~sd_has_mean).any(axis=1)] = np.nan
        return mean, variance

    def _slopes(self, matrix: np.ndarray) -> np.ndarray:
        """Of each row's conditional variance against each axis's; 0 where it levels off."""
        mode = self.grid.mode
        far = np.minimum(np.maximum(mode, 0) + 12, REACH)
        points = np.vstack([mode + np.diag(far - back - mode) for back in (0, 1)])
        mixture = Mixture(self, points, np.ones(len(points)))
        high, low = np.hsplit(mixture.projected(matrix)[1] / mixture.scales, 2)
        return np.where(high > 1.01 * low, (high - low) / (np.exp(far) - np.exp(far - 1)), 0)

    def prob_positive(self, term: int = 0) -> float:
        if not len(signs := self.structure.signs):
            return 1.0
        return self._prob_above_zero(Quantity(f"sign {term}", lambda points: points @ signs[term]))

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        points = self._draw_points(count, rng)
        interpolated = interpolated_draws(self, points, rng, _DRAW_TOLERANCE)
        beta, within = interpolated or direct_draws(self, points, rng)
        return Draws(beta, points, within)

    def _log_kernel_integral(self) -> float:
        return float(gammaln(self.shape) + self.grid.log_mass)
