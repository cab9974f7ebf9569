"""The interface of every back end for a model whose variances are relative to the residual one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.errors import NotConjugateError
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.prior import CSPrior
from pymc_cs.engine.quantities import DensityCurve, Marginals, Quantity
from pymc_cs.engine.solver.absorption import Progress

_MOST_KEPT = 2**23


class Draws(NamedTuple):
    """Of the coefficients (draws × p), of θ (draws × parameters) and of the residual variance."""

    beta: np.ndarray
    points: np.ndarray
    within: np.ndarray

    @classmethod
    def of_strata(cls, beta: np.ndarray, between: np.ndarray, within: np.ndarray) -> "Draws":
        """From the stratum variances of nested groupings: draws, or draws × groupings."""
        return cls(beta, np.log(between.reshape(len(within), -1) / within[:, None]), within)

    @property
    def between(self) -> np.ndarray:
        """The stratum variance of a single grouping."""
        return self.within * np.exp(self.points[:, 0])


class Conditionals(NamedTuple):
    """At each of some points: w ~ InverseGamma(shape, scale), and β ~ N(estimate, w·root·rootᵀ)."""

    scale: np.ndarray
    estimate: np.ndarray
    root: np.ndarray


class Solution(ABC):
    """A posterior in three steps: θ; then the residual variance w given θ; then β given both."""

    #: As users see it: ``"conjugate"``, ``"quadrature"`` or ``"sampled"``; and in a few words.
    method: str
    description: str
    data: Whitened
    #: Of w's inverse gamma, given θ.
    shape: float

    @abstractmethod
    def conditionals(self, points: np.ndarray) -> Conditionals: ...

    @abstractmethod
    def mixtures(
        self, n_quantities: int, of_effects: bool = False, with_room: bool = False
    ) -> Iterator["Mixture"]:
        """Ever more weighted points that stand for the posterior; the last suffice for anything.

        Coarse ones come first if they save work on that many quantities. Those ``of_effects`` bend
        where a component changes sign. ``with_room`` asks to leave out, where that can be done
        exactly, the points at which a full group could not take one more row.
        """

    def mixture_for_joint_statements(self) -> "Mixture":
        """Points enough for a statement about several coefficients, which is costly at each."""
        *_, finest = self.mixtures(1)
        return finest

    @abstractmethod
    def heavy_moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and variance of matrix·β, or None if ``mixtures`` reach far enough for them."""

    @abstractmethod
    def moments(self, quantities: Sequence[Quantity]) -> tuple[np.ndarray, np.ndarray]:
        """Their means and sds. One that does not exist is not finite."""

    @abstractmethod
    def quantiles(self, quantities: Sequence[Quantity], levels: np.ndarray) -> np.ndarray:
        """Quantities × levels."""

    @abstractmethod
    def prob_positive(self, term: int = 0) -> float:
        """The probability that a random term's component is positive."""

    @abstractmethod
    def density_curve(self, quantity: Quantity) -> DensityCurve:
        """Of a quantity of power 0."""

    @abstractmethod
    def prob_no_room(self, variances: Callable[[np.ndarray], np.ndarray], width: int) -> np.ndarray:
        """For each new row, the probability that its variance is not positive.

        ``variances`` maps points to rows × points, and needs ``width`` numbers for each point.
        """

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Independent draws or, from a sampled solution, a Markov chain."""

    def draw_with_progress(self, count: int, rng: np.random.Generator, progress: Progress) -> Draws:
        """The same draws. A back end for which they can be slow says how many points are done."""
        return self.draw(count, rng)

    @abstractmethod
    def _log_kernel_integral(self) -> float:
        """The log integral of likelihood × unnormalised prior, without the powers of 2π."""

    @abstractmethod
    def _log_prior_mass(self) -> float:
        """The log integral of the unnormalised prior; NaN if it is improper."""

    def marginals(self, quantities: Sequence[Quantity], levels: np.ndarray) -> Marginals:
        positive = np.array([self._prob_above_zero(quantity) for quantity in quantities])
        return Marginals(*self.moments(quantities), self.quantiles(quantities, levels), positive)

    def _prob_above_zero(self, quantity: Quantity) -> float:
        return 1.0 if quantity.is_positive else self.prob_positive(quantity.sign_of or 0)

    def gibbs(
        self, draws: int, chains: int, tune: int, rng: np.random.Generator, progressbar: bool
    ) -> Draws:
        """Draws of the data-augmentation sampler, one chain after another."""
        raise ValueError(
            "The Gibbs sampler is the paper's: for one grouping, under its priors, and without "
            "`positive`. Use method='exact'."
        )

    def as_prior(self) -> CSPrior:
        """The posterior of the covariance, where it is in the prior's family."""
        raise NotConjugateError(
            "With unequal groups, or a covariate that varies both within and between them, the "
            "posterior is not in the prior's family. `update` adds more data exactly."
        )

    @property
    def sampling(self) -> dict[str, float]:
        """What users are told of the Monte Carlo error. It is empty for an exact solution."""
        return {}

    @property
    def residual_dof(self) -> int:
        return self.data.n_rows - self.data.n_coefficients

    @property
    def log_normalizer(self) -> float:
        """The log integral of likelihood × unnormalised prior, with density 1 for β."""
        return self._log_kernel_integral() - self.residual_dof / 2 * LOG_2PI

    @property
    def log_evidence(self) -> float:
        """As ``log_normalizer`` for the normalised prior; NaN if the prior is improper."""
        mass = self._log_prior_mass()
        return mass if np.isnan(mass) else self.log_normalizer - mass


class Mixture:
    """Weighted points of a solution, each with its normal for the coefficients.

    ``each_alone`` is ``projected`` for the identity, which a sampler has found on its way.
    """

    def __init__(
        self,
        solution: Solution,
        points: np.ndarray,
        weights: np.ndarray,
        known: Conditionals | None = None,
        each_alone: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._known, self._each_alone, self.is_sample = known, each_alone, each_alone is not None
        self._solution, self.points, self.weights = solution, points, weights
        self._width = (solution.data.n_coefficients + 1) ** 2

    def parts(self) -> Iterator[tuple[slice, Conditionals]]:
        """The conditionals, for as many points at a time as fit in memory."""
        if self._known or len(self.points) * self._width <= _MOST_KEPT:
            yield slice(0, len(self.points)), self._whole
            return
        for block in blocks(len(self.points), self._width, _MOST_KEPT):
            yield block, self._solution.conditionals(self.points[block])

    @cached_property
    def _whole(self) -> Conditionals:
        return self._known or self._solution.conditionals(self.points)

    @cached_property
    def scales(self) -> np.ndarray:
        return np.concatenate([conditionals.scale for _, conditionals in self.parts()])

    def projected(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows × points: each row of matrix·β is N(centre, spread / Gamma(shape))."""
        if self._each_alone and np.all(np.sum(matrix != 0, axis=1) == 1):
            rows, chosen = np.nonzero(matrix)
            multiples, (estimates, variances) = matrix[rows, chosen][:, None], self._each_alone
            return multiples * estimates[chosen], multiples**2 * variances[chosen]
        centres, spreads = np.empty((2, len(matrix), len(self.points)))
        for at, (scale, estimate, root) in self.parts():
            centres[:, at] = matrix @ estimate.T
            for part in blocks(len(matrix), root.shape[0] * root.shape[2], _MOST_KEPT):
                loaded = matrix[part] @ root
                spreads[part, at] = np.einsum("nij,nij->in", loaded, loaded) * scale
        return centres, spreads


def mean_per_unit_scale(shape: float) -> float:
    """Of an inverse gamma."""
    return 1 / (shape - 1) if shape > 1 else np.inf
