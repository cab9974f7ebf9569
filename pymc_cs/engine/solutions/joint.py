"""What the back ends share that hold the posterior of θ as a distribution in several dimensions."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.special import gammainccinv, ndtr

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.integration.hyperbolic import arcsinh
from pymc_cs.engine.integration.pushforward import Bends, Distribution, Function, Independent, Space
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.mixed_model import RelativeStructure
from pymc_cs.engine.quantities import DensityCurve, Quantity
from pymc_cs.engine.solutions.solution import Mixture, Solution


class JointSolution(Solution):
    """The functions that its subclasses average take each point followed by log(the scale of w)."""

    def __init__(self, rows: Rows, structure: RelativeStructure) -> None:
        self.structure, self.data = structure, rows.whitened
        self.shape = structure.shape + self.residual_dof / 2
        self._tabulated: dict[str, Distribution] = {}

    @property
    @abstractmethod
    def _space(self) -> Space:
        """The posterior of those points."""

    @abstractmethod
    def _variance_moments(self, quantities: Sequence[Quantity]) -> tuple[np.ndarray, np.ndarray]:
        """The means and sds of quantities that have a power of w, whose tails may be heavy."""

    @abstractmethod
    def _draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    def _mean_of(self, function: Function) -> np.ndarray:
        """The mean of a bounded function whose values are n × columns."""
        points, weights = self._space.weighted_points
        return weights @ function(points)

    def _rule(self, bends: Bends | None) -> tuple[np.ndarray, np.ndarray]:
        points, weights = self._space.rule(bends)
        return points[:, :-1], weights

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture(self, *self._rule(None))

    def mixtures(
        self, n_quantities: int, of_effects: bool = False, with_room: bool = False
    ) -> Iterator[Mixture]:
        terms = range(len(self.structure.signs))
        if of_effects and min(map(self.prob_positive, terms), default=1) < 1 - 1e-4:
            yield Mixture(self, *self._rule(self._changes_of_sign))
        else:
            yield self._mixture

    def _changes_of_sign(self, earlier: np.ndarray) -> list[float]:
        """Where along the axis that follows these coordinates a component is zero."""
        axis = len(earlier)
        rows = [row for row in self.structure.signs if np.flatnonzero(row)[-1] == axis]
        return [-(row[:axis] @ earlier) / row[axis] for row in rows]

    def moments(self, quantities: Sequence[Quantity]) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = np.empty((2, len(quantities)))
        has_power = np.array([quantity.power > 0 for quantity in quantities])
        if variances := [quantity for quantity in quantities if quantity.power]:
            mean[has_power], sd[has_power] = self._variance_moments(variances)
        if bounded := [quantity.function for quantity in quantities if not quantity.power]:

            def values(points: np.ndarray) -> np.ndarray:
                return np.column_stack([function(points[:, :-1]) for function in bounded])

            mean[~has_power] = centre = self._mean_of(values)
            sd[~has_power] = np.sqrt(self._mean_of(lambda points: (values(points) - centre) ** 2))
        return mean, sd

    def quantiles(self, quantities: Sequence[Quantity], levels: np.ndarray) -> np.ndarray:
        return np.array([self._quantiles(quantity, levels) for quantity in quantities])

    def _quantiles(self, quantity: Quantity, levels: np.ndarray) -> np.ndarray:
        if quantity.rises_with is not None:
            other, function = quantity.rises_with
            return function(self._quantiles(other, levels))
        if quantity.power:
            return self._variance_quantiles(quantity, levels)
        return self._of(quantity).ppf(levels)

    def _of(self, quantity: Quantity) -> Distribution:
        if quantity.name not in self._tabulated:
            self._tabulated[quantity.name] = self._space.distribution(
                lambda points: quantity.function(points[..., :-1])
            )
        return self._tabulated[quantity.name]

    def _variance_quantiles(self, quantity: Quantity, levels: np.ndarray) -> np.ndarray:
        """It is a function of θ, over a power of an independent gamma."""

        def numerator(points: np.ndarray) -> np.ndarray:
            return quantity.function(points[..., :-1]) * np.exp(quantity.power * points[..., -1])

        # Tabulated through asinh, on which scale a heavy tail is nearly straight.
        unit = np.exp(np.log(np.abs(numerator(self._space.typical_points)) + 1e-300).mean()) / 3
        first = self._space.distribution(lambda points: arcsinh(numerator(points) / unit))
        log_factor, power = self._log_shape_over_gamma.ppf, quantity.power
        factors = Independent(
            [lambda u: np.sinh(first.ppf(u)), lambda u: np.exp(power * log_factor(u))]
        )
        product = factors.distribution(lambda pair: arcsinh(pair[..., 0] * pair[..., 1]))
        return np.sinh(product.ppf(levels)) * unit / self.shape**quantity.power

    @cached_property
    def _log_shape_over_gamma(self) -> Distribution:
        scores = np.linspace(-5, 5, 401)
        return Distribution(np.log(self.shape / gammainccinv(self.shape, ndtr(scores))), scores)

    def _prob_above_zero(self, quantity: Quantity) -> float:
        if quantity.is_positive or quantity.sign_of is not None:
            return super()._prob_above_zero(quantity)
        return 1 - self._of(quantity).cdf(0)

    def density_curve(self, quantity: Quantity) -> DensityCurve:
        distribution = self._of(quantity)
        values = np.unique(distribution.ppf(ndtr(np.linspace(-3.5, 3.5, 300))))
        return DensityCurve(values, distribution.density(values))

    def prob_no_room(self, variances: Callable[[np.ndarray], np.ndarray], width: int) -> np.ndarray:
        count = 2**14 if len(self.structure.signs) else 1
        points, weights = self._draw_points(count, np.random.default_rng(0)), np.ones(count) / count
        return share_without_room(self.structure, points, weights, variances, width)

    def _log_prior_mass(self) -> float:
        return self.structure.log_prior_mass


def share_without_room(
    structure: RelativeStructure,
    points: np.ndarray,
    weights: np.ndarray,
    variances: Callable[[np.ndarray], np.ndarray],
    width: int,
) -> np.ndarray:
    """:meth:`Solution.prob_no_room`, from weighted points."""
    is_negative = (points @ structure.signs.T < 0).any(axis=1)
    points, weights = points[is_negative], weights[is_negative]
    parts = list(blocks(len(points), width, 2**20)) or [slice(0)]
    return np.sum([(variances(points[at]) <= 0) @ weights[at] for at in parts], axis=0)
