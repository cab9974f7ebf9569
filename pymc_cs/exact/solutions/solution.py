"""What every exact posterior offers, however it was obtained."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.integration.line import LineDensity
from pymc_cs.exact.normal import LOG_2PI
from pymc_cs.exact.prior import CSPrior, log_kernel_integral


class Draws(NamedTuple):
    """Draws of the coefficients (draws × p) and of the two eigenvalues."""

    beta: np.ndarray
    between: np.ndarray
    within: np.ndarray


class Solution(ABC):
    """A posterior in three steps: log t; then w given t; then β given t and w.

    w | t is InverseGamma(``shape``, ``scale(log t)``), and β | t, w is normal.
    """

    method: str
    #: The rates at which the log density of log t falls towards −∞ and +∞.
    decay: tuple[float, float]

    def __init__(self, data: Whitened, prior: CSPrior, d: int) -> None:
        self.data, self.prior, self.d = data, prior, d
        self.residual_dof = data.n_rows - data.n_coefficients
        self.shape = prior.between[0] + prior.within[0] + self.residual_dof / 2

    @abstractmethod
    def log_density(self, log_ratio: np.ndarray) -> np.ndarray:
        """The log density of log t, up to a constant."""

    @abstractmethod
    def scale(self, log_ratio: np.ndarray) -> np.ndarray:
        """The scale of w, given log t."""

    @abstractmethod
    def coefficients(self, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of β, and a root such that its covariance is w·root·rootᵀ, given log t."""

    @abstractmethod
    def cdf(self, log_ratio: float) -> float:
        """The distribution function of log t."""

    @abstractmethod
    def ppf(self, levels: np.ndarray) -> np.ndarray:
        """The quantiles of log t."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Independent draws."""

    @abstractmethod
    def _log_kernel_integral(self) -> float:
        """The log integral of likelihood × unnormalised prior, without the powers of 2π."""

    def prob_positive(self) -> float:
        return 1 - self.cdf(0.0)

    @cached_property
    def line(self) -> LineDensity:
        return self.line_within((-np.inf, np.inf))

    def line_within(self, bounds: tuple[float, float]) -> LineDensity:
        """The density of log t restricted to a range, accurate however little mass is there."""
        line = LineDensity(self.log_density, self.decay, bounds)
        if not line.has_settled().all():
            raise ValueError(
                f"The scales of {self.prior} are so far from the data's that the ratio of the two "
                "variances leaves the range 1e-69 to 1e69. Check the prior's units."
            )
        return line

    @property
    def log_normalizer(self) -> float:
        """The log integral of likelihood × unnormalised prior, with density 1 for β."""
        return self._log_kernel_integral() - self.residual_dof / 2 * LOG_2PI

    @property
    def log_evidence(self) -> float:
        """As ``log_normalizer`` for the normalised prior; NaN if the prior is improper."""
        if not self.prior.proper:
            return float("nan")
        return self.log_normalizer - log_kernel_integral(self.prior)
