"""The posterior of several groupings, through one integral with a dimension for each."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from pymc_cs.exact.data.grouped_data import GroupedData
from pymc_cs.exact.errors import UnresolvedError
from pymc_cs.exact.integration.grid import Bends, GridDensity
from pymc_cs.exact.integration.pushforward import Distribution, Function
from pymc_cs.exact.likelihood.grouped_profile import REACH
from pymc_cs.exact.solutions.coefficient_draws import direct_draws, interpolated_draws
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.solutions.solution import (
    Conditionals,
    Draws,
    Mixture,
    mean_per_unit_scale,
)
from pymc_cs.exact.strata import Strata, StrataPrior

# Beyond this many operations for a full lattice, a sparser one is tried first.
_COSTLY = 2e9
# In posterior sds, of the conditionals behind the draws.
_DRAW_TOLERANCE = 1e-4


class Cubature(Several):
    """The posterior for any sizes and covariates."""

    method = "quadrature"

    def __init__(
        self,
        grouped: GroupedData,
        prior: StrataPrior,
        strata: Strata,
        report: Callable[[int], object] | None = None,
    ) -> None:
        super().__init__(grouped, prior, strata)
        self._cost = len(grouped.likelihood.sums.within) ** 3
        self.profile.report = report
        thorough = self._cost * 30 ** len(self.spans) < _COSTLY
        self.grid = GridDensity(
            self._log_density, self._start(), thorough=thorough, may_shear=False
        )
        self.profile.report = None
        if np.abs(self.grid.mode).max() > REACH - 2:
            raise UnresolvedError("two of the variances differ by more than nine powers of ten")

    def _start(self) -> np.ndarray:
        """As if each grouping's means varied for its sake alone."""
        within = (
            self.grouped.within_mean_square() + 2 * self.prior.within[1] / self.data.n_rows
        ) or 1.0
        squares = [np.mean(means[:, -1] ** 2) for means in self.grouped.means]
        strata = self.spans * squares * self.data.residual_norm**2 / within
        return np.log(np.clip(strata, 1, np.exp(REACH - 2)))

    def _scale(self, points: np.ndarray, rss: np.ndarray) -> np.ndarray:
        shrunk = np.exp(-self.strata.log_strata(points))
        return shrunk @ self.prior.scales + self.prior.within[1] + rss / 2

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant, and beside it the log of the scale of w."""
        log_determinant, rss = self.profile.log_terms(points)
        log_strata, log_scale = self.strata.log_strata(points), np.log(self._scale(points, rss))
        jacobian = np.sum(points - log_strata, axis=1)
        prior = jacobian - log_strata @ self.prior.shapes
        return np.column_stack([prior - log_determinant / 2 - self.shape * log_scale, log_scale])

    def conditionals(self, points: np.ndarray) -> Conditionals:
        rss, estimate, root = self.profile.coefficients(points)
        return Conditionals(self._scale(points, rss), estimate, root)

    def distribution(self, function: Function) -> Distribution:
        return self.grid.distribution(function)

    def mean_of(self, function: Function) -> np.ndarray:
        points, weights = self.grid.weighted_points
        return weights @ function(points)

    def draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.grid.draw(count, rng)

    def _rule(self, bends: Bends | None) -> tuple[np.ndarray, np.ndarray]:
        points, weights = self.grid.rule(bends)
        return points[:, :-1], weights

    def _generators(self, points: np.ndarray) -> np.ndarray:
        """Times Gamma(shape), from points that end in the log of the scale."""
        return np.exp(np.column_stack([np.zeros(len(points)), points[:, :-1]]) + points[:, -1:])

    @cached_property
    def generator_moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n = len(self.spans) + 1

        def powers(points: np.ndarray) -> np.ndarray:
            own = self._generators(points)
            return np.hstack(
                [np.sqrt(own), own, (own[:, :, None] * own[:, None]).reshape(-1, n * n)]
            )

        roots, means, products = np.split(self.grid.mean_of(powers), [n, 2 * n])
        first = mean_per_unit_scale(self.shape)
        second = first * mean_per_unit_scale(self.shape - 1)
        return np.isfinite(roots), first * means, second * products.reshape(n, n)

    def heavy_moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Far out along an axis a conditional variance is linear in its generator, whose mean is
        # known. The few points need only average what is left.
        mixture, (has_root, means, _) = self._mixture, self.generator_moments
        centres, spreads = mixture.projected(matrix)
        mean = centres @ mixture.weights
        slopes = self._slopes(matrix)
        own = np.exp(mixture.points) * mixture.scales[:, None]
        rest = (spreads - slopes @ own.T) @ mixture.weights * mean_per_unit_scale(self.shape)
        variance = rest + (centres - mean[:, None]) ** 2 @ mixture.weights
        variance += np.sum(slopes * np.where(slopes > 0, means[1:], 0), axis=1)
        mean[((slopes > 0) & ~has_root[1:]).any(axis=1)] = np.nan
        return mean, variance

    def _slopes(self, matrix: np.ndarray) -> np.ndarray:
        """Of each row's conditional variance against each generator; 0 where it levels off."""
        mode = self.grid.mode
        far = np.minimum(np.maximum(mode, 0) + 12, REACH)
        points = np.vstack([mode + np.diag(far - back - mode) for back in (0, 1)])
        mixture = Mixture(self, points, np.ones(len(points)))
        high, low = np.hsplit(mixture.projected(matrix)[1] / mixture.scales, 2)
        return np.where(high > 1.01 * low, (high - low) / (np.exp(far) - np.exp(far - 1)), 0)

    def prob_positive(self, grouping: int = 0) -> float:
        return 1.0 if self.positive else self._probs_positive[grouping]

    @cached_property
    def _probs_positive(self) -> list[float]:
        """A component is positive where its stratum's coordinate exceeds that of the one below."""

        def of(signs: np.ndarray) -> float:
            return 1 - self.distribution(lambda points: points[..., :-1] @ signs).cdf(0)

        return [of(signs) for signs in np.sign(self.strata.variances[1:-1, 1:])]

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        points = self.draw_points(count, rng)
        found = interpolated_draws(self, points, rng, _DRAW_TOLERANCE)
        beta, within = found or direct_draws(self, points, rng)
        return Draws(beta, within[:, None] * np.exp(self.strata.log_strata(points)), within)

    def _log_kernel_integral(self) -> float:
        return float(gammaln(self.shape) + self.grid.log_mass)
