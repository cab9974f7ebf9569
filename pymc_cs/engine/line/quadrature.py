"""The exact posterior of any design, through one integral over log t."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.integration.chebyshev import Interpolant, interpolant
from pymc_cs.engine.line.narrowing import live_range
from pymc_cs.engine.line.profile import Profile
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.prior import Prior
from pymc_cs.engine.solutions.coefficient_draws import interpolated_draws
from pymc_cs.engine.solutions.solution import Conditionals, Draws

# From here on, a decomposition costs more than the search that spares most of them.
_MANY_COEFFICIENTS = 30
# In posterior sds, of the conditionals behind the draws.
_DRAW_TOLERANCE = 1e-7


def conditional_scale(log_ratio: np.ndarray, rss: np.ndarray, scale_b: Any, scale_w: Any) -> Any:
    """The scale of w given t: the prior's part and half the residual sum of squares."""
    return scale_b * np.exp(-log_ratio) + scale_w + rss / 2


def marginal_log_density(
    log_ratio: np.ndarray,
    log_determinant: np.ndarray,
    scale: np.ndarray,
    shape_b: float,
    shape: float,
) -> np.ndarray:
    """What is left of prior × likelihood when β and w are integrated out."""
    return -shape_b * log_ratio - log_determinant / 2 - shape * np.log(scale)


class Quadrature(LineSolution):
    """The posterior for unequal groups, or covariates that vary both within and between them."""

    method, description = "quadrature", "one-dimensional integral"

    def __init__(
        self, data: Whitened, prior: Prior, d: int, decay: tuple[float, float], positive: bool
    ) -> None:
        super().__init__(data, prior, d, positive)
        self.decay = decay
        self.profile = Profile(data, d)
        self._near: tuple[float, float, Interpolant] | None = None
        bounds = None
        if data.n_coefficients >= _MANY_COEFFICIENTS and self.has_light_tails:
            bounds = live_range(self._monotone_parts, 0 if positive else -np.inf, self.levels_off)
        if bounds is not None:
            found = interpolant(self._smooth_terms, np.array(bounds)[:, None], 1e-7, 129)
            self._near = None if found is None else (*bounds, found)
        self.line = self.line_within(bounds or (-np.inf, np.inf))  # so that it fails now if it must

    @property
    def levels_off(self) -> bool:
        return self.ratio_prior.is_flat_at_edge and not self.profile.largest.has_residual

    def _smooth_terms(self, points: np.ndarray) -> np.ndarray:
        """What the log density takes from the data, each on the scale that it enters at."""
        log_determinant, rss = self.profile.log_terms(points[:, 0])
        return np.column_stack(
            [log_determinant, self.shape * np.log(self._scale(points[:, 0], rss))]
        )

    def _monotone_parts(self, log_ratio: np.ndarray) -> np.ndarray:
        parts = -self._smooth_terms(log_ratio[:, None]) * [0.5, 1]
        prior = self.ratio_prior.log_kernel(log_ratio)
        # No prior here rises faster than this.
        rising = max(1, -self.prior.between[0]) * log_ratio
        return parts + np.column_stack([prior - rising, rising])

    def _terms(self, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log determinant and the scale of w."""
        if self._near is not None:
            low, high, series = self._near
            if low - 1e-12 <= log_ratio.min() and log_ratio.max() <= high + 1e-12:
                log_determinant, powered = series(log_ratio[:, None]).T
                return log_determinant, np.exp(powered / self.shape)
        log_determinant, rss = self.profile.log_terms(log_ratio)
        return log_determinant, self._scale(log_ratio, rss)

    def _scale(self, log_ratio: np.ndarray, rss: np.ndarray) -> np.ndarray:
        return self.ratio_prior.scale(log_ratio) + rss / 2

    def scale(self, log_ratio: np.ndarray) -> np.ndarray:
        return self._terms(log_ratio)[1]

    def log_density(self, log_ratio: np.ndarray) -> np.ndarray:
        return self.marginal(log_ratio, *self._terms(log_ratio))

    def marginal(
        self, log_ratio: np.ndarray, log_determinant: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """``log_density`` from its parts."""
        log_prior = self.ratio_prior.log_kernel(log_ratio)
        return log_prior - log_determinant / 2 - self.shape * np.log(scale)

    def coefficients(self, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.profile.coefficients(log_ratio)[1:]

    def conditionals(self, points: np.ndarray) -> Conditionals:
        rss, estimate, root = self.profile.coefficients(points[:, 0])
        return Conditionals(self._scale(points[:, 0], rss), estimate, root)

    def cdf(self, log_ratio: float) -> float:
        return float(self.line.cdf(log_ratio)[0])

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        return self.line.ppf(levels)[:, 0]

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        log_ratio = self.ppf(rng.random(count))
        if interpolated := interpolated_draws(self, log_ratio[:, None], rng, _DRAW_TOLERANCE):
            return Draws(interpolated[0], log_ratio[:, None], interpolated[1])
        # One decomposition for each draw, without the inverse that `direct_draws` would form.
        noise = rng.standard_normal((count, self.data.n_coefficients + 1))
        rss, beta, spread = self.profile.fit_with_noise(log_ratio, noise)
        within = self._scale(log_ratio, rss) / rng.standard_gamma(self.shape, count)
        beta += np.sqrt(within)[:, None] * spread
        return Draws(beta, log_ratio[:, None], within)

    def _log_kernel_integral(self) -> float:
        return float(gammaln(self.shape) + self.line.log_mass[0])
