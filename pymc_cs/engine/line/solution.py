"""What the quick back ends of one grouping share. Their θ is one number: log t = log(b/w)."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.integration.gauss import GaussRules
from pymc_cs.engine.integration.line import LineDensity
from pymc_cs.engine.line.prior import RatioPrior
from pymc_cs.engine.line.variances import variance_quantiles
from pymc_cs.engine.prior import CSPrior, Prior
from pymc_cs.engine.quantities import DensityCurve, Quantity
from pymc_cs.engine.solutions.solution import (
    Conditionals,
    Draws,
    Mixture,
    Solution,
    mean_per_unit_scale,
)

# For so few quantities, finding a Gauss rule costs more than it saves.
_FEW = 12
# A tail that falls at this rate adds nothing to a variance beyond the significant nodes.
_LIGHT_TAIL = 4


class LineSolution(Solution):
    """w | t is InverseGamma(``shape``, ``scale(log t)``), and β | t, w is normal."""

    #: The rates at which the log density of log t falls towards −∞ and +∞.
    decay: tuple[float, float]

    def __init__(self, data: Whitened, prior: Prior, d: int, positive: bool = False) -> None:
        self.data, self.prior, self.d, self.positive = data, prior, d, positive
        self.ratio_prior = RatioPrior(prior, d, positive)
        self.shape = self.ratio_prior.shape + self.residual_dof / 2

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
        assert isinstance(self.prior, CSPrior) and self.ratio_prior.is_conjugate
        return self.prior

    @property
    def levels_off(self) -> bool:
        """Whether the scale of w stays bounded as t falls, so that no variance grows there."""
        return False

    @property
    def has_light_tails(self) -> bool:
        """Whether the nodes that carry weight suffice for any variance's moments."""
        return self.decay[1] >= _LIGHT_TAIL and (self.levels_off or self.decay[0] >= _LIGHT_TAIL)

    def conditionals(self, points: np.ndarray) -> Conditionals:
        return Conditionals(self.scale(points[:, 0]), *self.coefficients(points[:, 0]))

    def mixtures(
        self, n_quantities: int, of_effects: bool = False, with_room: bool = False
    ) -> Iterator[Mixture]:
        line = self.line_within((self._least_with_room, np.inf)) if with_room else self.line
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
                parts = [
                    np.multiply(side.rule(round(count)), [[1], [mass]]) for side, mass in rules
                ]
                points, shares = np.hstack(parts)
                yield Mixture(self, points[:, None], shares)
                count = max(1.5 * count, count + 1.5)
        yield Mixture(self, nodes[:, None], weights)

    def heavy_moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if self.has_light_tails and self.shape >= _LIGHT_TAIL:
            return None
        line, weights = self.line, self.line.weights[:, 0]
        centres, spreads = Mixture(self, line.nodes[:, None], weights).projected(matrix)
        mean = centres @ weights
        variance = line.mean_of(spreads.T) * mean_per_unit_scale(self.shape)
        variance += (centres - mean[:, None]) ** 2 @ weights
        mean[np.isinf(line.mean_of(spreads.T, 0.5)) | (self.shape <= 0.5)] = np.nan
        return mean, variance

    def _numerators(self, quantities: Sequence[Quantity], log_ratio: np.ndarray) -> np.ndarray:
        """Values of t × quantities. A variance is this over Gamma(shape); the power is 0 or 1."""
        is_known = log_ratio is self.line.nodes
        scale = self._scale_at_nodes if is_known else self.scale(log_ratio)
        points = log_ratio[:, None]
        return np.column_stack([item.function(points) * scale**item.power for item in quantities])

    @cached_property
    def _scale_at_nodes(self) -> np.ndarray:
        return self.scale(self.line.nodes)

    def moments(self, quantities: Sequence[Quantity]) -> tuple[np.ndarray, np.ndarray]:
        line, shape = self.line, self.shape
        values = self._numerators(quantities, line.nodes)
        mean = line.mean_of(values)
        # About the mean, because the two raw moments of a narrow posterior would cancel.
        variance = line.mean_of(values - np.where(np.isfinite(mean), mean, 0), 2)
        # A full group's reliability is 1 − 1/t, which has no lower bound.
        mean[np.isinf(mean)] = -np.inf
        if (is_variance := np.array([item.power == 1 for item in quantities])).any():
            mean[is_variance] *= mean_per_unit_scale(shape)
            mean[is_variance & ~np.isfinite(mean)] = np.inf
            if np.isinf(mean).any() and not self._within_has_mean():
                is_signed = np.array([item.sign_of is not None for item in quantities])
                mean[is_variance & is_signed] = np.nan  # both tails are too heavy
            # The variance of the conditional mean, and the mean of the conditional variance.
            inner = line.mean_of(values[:, is_variance], 2) * mean_per_unit_scale(shape - 1)
            variance[is_variance] = (variance[is_variance] + inner) * mean_per_unit_scale(
                shape
            ) ** 2
        return mean, np.sqrt(variance)

    def _within_has_mean(self) -> bool:
        scale = self.line.mean_of(self._scale_at_nodes[:, None])[0]
        return bool(np.isfinite(scale * mean_per_unit_scale(self.shape)))

    def quantiles(self, quantities: Sequence[Quantity], levels: np.ndarray) -> np.ndarray:
        points = self.ppf(levels)[:, None]
        result = np.array([item.function(points) for item in quantities])
        if variances := [item for item in quantities if item.power]:
            result[[item.power > 0 for item in quantities]] = variance_quantiles(
                self.line,
                lambda log_ratio: self._numerators(variances, log_ratio),
                self.shape,
                levels,
                self._scale_at_nodes[self.line.weights.argmax()],
            )
        return result

    def prob_positive(self, term: int = 0) -> float:
        return 1.0 if self.positive else 1 - self.cdf(0.0)

    def density_curve(self, quantity: Quantity) -> DensityCurve:
        # Even steps cover the range, and the quantiles add points wherever the density is narrow.
        steps = np.linspace(0 if self.positive else -20, 20 + np.log(self.d), 1200)
        inner = self.ppf(np.linspace(1e-4, 1 - 1e-4, 400))
        log_ratio = np.union1d(steps, inner[(steps[0] < inner) & (inner < steps[-1])])
        low, values, high = (quantity.function(log_ratio[:, None] + h) for h in (-1e-3, 0, 1e-3))
        density = np.exp(self.log_density(log_ratio) - self.line.log_mass[0]) * 2e-3 / (high - low)
        # A tail of log t that falls more slowly than t has an infinite density in a correlation.
        ends = [end for end, rate in zip(("lower", "upper"), self.decay, strict=True) if rate < 1]
        return DensityCurve(values, density, tuple(ends))

    @property
    def _least_with_room(self) -> float:
        """The least log t at which a full group can take another member."""
        return -float(np.log(self.d + 1))

    def prob_no_room(self, variances: Callable[[np.ndarray], np.ndarray], width: int) -> np.ndarray:
        is_full = variances(np.array([[self._least_with_room - 0.1]]))[:, 0] <= 0
        return is_full * self.cdf(self._least_with_room)

    def gibbs(
        self, draws: int, chains: int, tune: int, rng: np.random.Generator, progressbar: bool
    ) -> Draws:
        if self.positive or not isinstance(self.prior, CSPrior):
            return super().gibbs(draws, chains, tune, rng, progressbar)
        from pymc_cs.engine.iterative.gibbs import gibbs  # which needs this class

        return gibbs(self, draws, chains, tune, rng, progressbar)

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
        return self.ratio_prior.log_mass()
