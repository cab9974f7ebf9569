"""The exact posterior of any design, through one integral over log t."""

from typing import Any

import numpy as np
from scipy.special import gammaln

from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.likelihood.profile import Profile
from pymc_cs.exact.prior import Prior, UniformPrior, uniform_log_density
from pymc_cs.exact.solutions.solution import Draws, Solution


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


class Quadrature(Solution):
    """The posterior for unequal groups, or covariates that vary both within and between them."""

    method = "quadrature"

    def __init__(
        self, data: Whitened, prior: Prior, d: int, decay: tuple[float, float], positive: bool
    ) -> None:
        super().__init__(data, prior, d, positive)
        self.decay = decay
        self.profile = Profile(data, d)
        self.line = self.line_within((-np.inf, np.inf))  # now, so that it fails now if it must

    def _scale(self, log_ratio: np.ndarray, rss: np.ndarray) -> np.ndarray:
        return conditional_scale(log_ratio, rss, self.prior.between[1], self.prior.within[1])

    def scale(self, log_ratio: np.ndarray) -> np.ndarray:
        return self._scale(log_ratio, self.profile.log_terms(log_ratio)[1])

    def log_density(self, log_ratio: np.ndarray) -> np.ndarray:
        log_determinant, rss = self.profile.log_terms(log_ratio)
        return self.marginal(log_ratio, log_determinant, self._scale(log_ratio, rss))

    def marginal(
        self, log_ratio: np.ndarray, log_determinant: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        """``log_density`` from its parts."""
        logs = marginal_log_density(
            log_ratio, log_determinant, scale, self.prior.between[0], self.shape
        )
        if isinstance(self.prior, UniformPrior):
            return logs + uniform_log_density(log_ratio, self.d)
        return logs

    def coefficients(self, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.profile.coefficients(log_ratio)

    def cdf(self, log_ratio: float) -> float:
        return float(self.line.cdf(log_ratio)[0])

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        return self.line.ppf(levels)[:, 0]

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        log_ratio = self.ppf(rng.random(count))
        noise = rng.standard_normal((count, self.data.n_coefficients + 1))
        rss, beta, spread = self.profile.fit_with_noise(log_ratio, noise)
        within = self._scale(log_ratio, rss) / rng.standard_gamma(self.shape, count)
        beta += np.sqrt(within)[:, None] * spread
        return Draws(beta, within * np.exp(log_ratio), within)

    def _log_kernel_integral(self) -> float:
        return float(gammaln(self.shape) + self.line.log_mass[0])
