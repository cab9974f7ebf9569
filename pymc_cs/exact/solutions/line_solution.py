"""The posterior of one grouping, whose points lie on a line: log t."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_cs.exact import cone
from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.integration.gauss import GaussRules
from pymc_cs.exact.integration.line import LineDensity
from pymc_cs.exact.prior import CSPrior, Prior, log_kernel_integral, prior_prob_positive
from pymc_cs.exact.solutions.solution import (
    Conditionals,
    Draws,
    Mixture,
    Solution,
    mean_per_unit_scale,
)

# For so few quantities, finding a Gauss rule costs more than it saves.
_FEW = 12
# A tail that falls at this rate adds nothing to a variance beyond the significant nodes.
LIGHT_TAIL = 4


class LineSolution(Solution):
    """w | t is InverseGamma(``shape``, ``scale(log t)``), and β | t, w is normal."""

    #: The rates at which the log density of log t falls towards −∞ and +∞.
    decay: tuple[float, float]

    def __init__(self, data: Whitened, prior: Prior, d: int, positive: bool = False) -> None:
        self.data, self.prior, self.d = data, prior, d
        self.spans, self.positive = np.array([d]), positive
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

    @property
    def conjugate_prior(self) -> CSPrior:
        """For what is only ever given the paper's priors."""
        assert isinstance(self.prior, CSPrior) and not self.positive
        return self.prior

    def conditionals(self, points: np.ndarray) -> Conditionals:
        return Conditionals(self.scale(points[:, 0]), *self.coefficients(points[:, 0]))

    def mixtures(self, n_quantities: int, kinked: bool = False) -> Iterator[Mixture]:
        return self.mixtures_of(self.line, n_quantities)

    def mixtures_of(self, line: LineDensity, n_quantities: int) -> Iterator[Mixture]:
        """As ``mixtures``, for the density of log t or a part of it."""
        kept, weights = line.significant
        nodes = line.nodes[kept]
        if n_quantities + self.data.n_coefficients**2 / 30 > _FEW:
            # Predictions bend at t = 1, so each side of it has its own rule.
            sides = [side for side in (nodes < 0, nodes >= 0) if side.any()]
            rules = [
                (GaussRules(nodes[side], weights[side]), weights[side].sum()) for side in sides
            ]
            count = 2.0 + min(10 * GaussRules(nodes, weights).sd, 6)
            while 2 * count < len(nodes):
                parts = [(*own.rule(round(count)), mass) for own, mass in rules]
                points = np.concatenate([points for points, _, _ in parts])[:, None]
                yield Mixture(self, points, np.concatenate([own * mass for _, own, mass in parts]))
                count = max(1.5 * count, count + 1.5)
        yield Mixture(self, nodes[:, None], weights)

    def heavy_moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if min(*self.decay, self.shape) >= LIGHT_TAIL:
            return None
        line, weights = self.line, self.line.weights[:, 0]
        centres, spreads = Mixture(self, line.nodes[:, None], weights).projected(matrix)
        mean = centres @ weights
        variance = line.mean_of(spreads.T) * mean_per_unit_scale(self.shape)
        variance += (centres - mean[:, None]) ** 2 @ weights
        mean[np.isinf(line.mean_of(spreads.T, 0.5)) | (self.shape <= 0.5)] = np.nan
        return mean, variance

    def components(self, draws: Draws) -> np.ndarray:
        return cone.entries(draws.between, draws.within, self.d)[1][:, None]

    def iccs(self, draws: Draws) -> np.ndarray:
        variance, covariance = cone.entries(draws.between, draws.within, self.d)
        return (covariance / variance)[:, None]

    def icc_quantiles(self, levels: np.ndarray, grouping: int = 0) -> np.ndarray:
        return cone.icc(self.ppf(levels), self.d)

    def prob_positive(self, grouping: int = 0) -> float:
        return 1.0 if self.positive else 1 - self.cdf(0.0)

    @cached_property
    def line(self) -> LineDensity:
        return self.line_within((-np.inf, np.inf))

    def line_within(self, bounds: tuple[float, float]) -> LineDensity:
        """The density of log t restricted to a range, accurate however little mass is there."""
        if self.positive:
            bounds = max(bounds[0], 0), bounds[1]
        line = LineDensity(self.log_density, self.decay, bounds)
        if not line.has_settled().all():
            raise ValueError(
                f"The scales of {self.prior} are so far from the data's that the ratio of the two "
                "variances leaves the range 1e-69 to 1e69. Check the prior's units."
            )
        return line

    def _log_prior_mass(self) -> float:
        if not self.prior.proper:
            return float("nan")
        allowed = prior_prob_positive(self.prior, self.d) if self.positive else 1.0
        return log_kernel_integral(self.prior) + float(np.log(allowed))
