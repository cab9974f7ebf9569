"""What the posteriors of several groupings share."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_cs.exact.data.grouped_data import GroupedData
from pymc_cs.exact.integration.grid import Bends
from pymc_cs.exact.integration.pushforward import Distribution, Function
from pymc_cs.exact.likelihood.grouped_profile import GroupedProfile
from pymc_cs.exact.solutions.solution import (
    Draws,
    Mixture,
    Solution,
)
from pymc_cs.exact.strata import Strata, StrataPrior


class Several(Solution):
    """Every variance is a linear function of the *generators* w·(1, exp(point))."""

    def __init__(self, grouped: GroupedData, prior: StrataPrior, strata: Strata) -> None:
        self.grouped, self.prior, self.strata = grouped, prior, strata
        self.data, self.spans, self.positive = grouped.whitened, strata.spans, strata.positive
        self.shape = float(prior.shapes.sum() + prior.within[0] + self.residual_dof / 2)
        self.profile = GroupedProfile(grouped, strata)

    @abstractmethod
    def distribution(self, function: Function) -> Distribution:
        """Of a function of the points, each followed by the log of the scale of w."""

    @abstractmethod
    def mean_of(self, function: Function) -> np.ndarray:
        """Of a bounded function of the same, whose values are n × columns."""

    @abstractmethod
    def draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def _rule(self, bends: Bends | None) -> tuple[np.ndarray, np.ndarray]:
        """A few points and their weights."""

    @property
    @abstractmethod
    def generator_moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether each one's root has a mean; their means; and the means of their products."""

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture(self, *self._rule(None))

    def mixtures(self, n_quantities: int, kinked: bool = False) -> Iterator[Mixture]:
        if kinked and min(map(self.prob_positive, range(len(self.spans)))) < 1 - 1e-4:
            yield Mixture(self, *self._rule(self._changes_of_sign))
        else:
            yield self._mixture

    def _changes_of_sign(self, earlier: np.ndarray) -> list[float]:
        """A component is zero where its stratum equals the one below."""
        known = np.append(0, earlier)
        pairs = [np.flatnonzero(row) for row in self.strata.variances[1:-1]]
        return [known[first] for first, second in pairs if second == len(known)]

    def components(self, draws: Draws) -> np.ndarray:
        return self.strata.components(draws.between - draws.within[:, None])

    def iccs(self, draws: Draws) -> np.ndarray:
        return self.strata.iccs(self.components(draws) / draws.within[:, None])

    def iccs_at(self, points: np.ndarray) -> np.ndarray:
        return self.strata.iccs(self.strata.ratios(points[..., : len(self.spans)]))

    @cached_property
    def icc_distributions(self) -> list[Distribution]:
        def of(index: int) -> Distribution:
            return self.distribution(lambda points: self.iccs_at(points)[..., index])

        return [of(index) for index in range(len(self.spans))]

    def icc_quantiles(self, levels: np.ndarray, grouping: int = 0) -> np.ndarray:
        return self.icc_distributions[grouping].ppf(levels)

    def outermost_log_likelihood(self, draws: Draws) -> np.ndarray:
        """Of a chain: draws × its outermost groups, which are independent."""
        return self.grouped.outermost_log_likelihood(
            draws.beta, draws.within, self.components(draws)
        )

    def _log_prior_mass(self) -> float:
        if not self.prior.proper:
            return float("nan")
        allowed = self._prob_all_positive if self.positive else 1.0
        return self.prior.log_kernel_integral() + float(np.log(allowed))

    @cached_property
    def _prob_all_positive(self) -> float:
        return self.prior.prob_all_positive(self.strata.inside)
