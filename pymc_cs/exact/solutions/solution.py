"""What every exact posterior offers, however many variances it has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_cs.exact.data.statistics import blocks
from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.normal import LOG_2PI

_MOST_KEPT = 2**23


class Draws(NamedTuple):
    """Draws of the coefficients (draws × p), and of the variances between and within groups.

    With several groupings, ``between`` has a column for each one's stratum variance.
    """

    beta: np.ndarray
    between: np.ndarray
    within: np.ndarray


class Conditionals(NamedTuple):
    """At each of some points: w ~ InverseGamma(shape, scale), and β ~ N(estimate, w·root·rootᵀ)."""

    scale: np.ndarray
    estimate: np.ndarray
    root: np.ndarray


class Solution(ABC):
    """A posterior in three steps: a *point*; then w given the point; then β given both.

    A point has one coordinate for each grouping, and fixes the ratios of the variances to w.
    """

    method: str
    data: Whitened
    #: Of w, given a point.
    shape: float
    #: The group size that each grouping's stratum variance is for.
    spans: np.ndarray
    #: Whether the components are restricted to be at least zero.
    positive: bool = False

    @abstractmethod
    def conditionals(self, points: np.ndarray) -> Conditionals:
        """For n × groupings points."""

    @abstractmethod
    def mixtures(self, n_quantities: int, kinked: bool = False) -> Iterator["Mixture"]:
        """Ever more points that stand for the posterior; the last are enough for anything.

        Coarse ones come first if they save work on that many quantities. ``kinked`` says that the
        quantities bend where a component changes sign.
        """

    @abstractmethod
    def heavy_moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and variance of matrix·β, or None if ``mixtures`` reach far enough for them."""

    @abstractmethod
    def components(self, draws: Draws) -> np.ndarray:
        """Draws × groupings."""

    @abstractmethod
    def iccs(self, draws: Draws) -> np.ndarray:
        """Draws × groupings."""

    @abstractmethod
    def icc_quantiles(self, levels: np.ndarray, grouping: int = 0) -> np.ndarray:
        """Of the correlation of two rows that share a group of this grouping, and nothing finer."""

    @abstractmethod
    def prob_positive(self, grouping: int = 0) -> float:
        """Of the grouping's component."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """Independent draws."""

    @abstractmethod
    def _log_kernel_integral(self) -> float:
        """The log integral of likelihood × unnormalised prior, without the powers of 2π."""

    @abstractmethod
    def _log_prior_mass(self) -> float:
        """The log integral of the unnormalised prior; NaN if it is improper."""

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
    """Weighted points of a solution, each with its normal for the coefficients."""

    def __init__(self, solution: Solution, points: np.ndarray, weights: np.ndarray) -> None:
        self._solution, self.points, self.weights = solution, points, weights
        self._width = (solution.data.n_coefficients + 1) ** 2

    def parts(self) -> Iterator[tuple[slice, Conditionals]]:
        """The conditionals, for as many points at a time as fit in memory."""
        if len(self.points) * self._width <= _MOST_KEPT:
            yield slice(None), self._whole
            return
        for block in blocks(len(self.points), self._width, _MOST_KEPT):
            yield block, self._solution.conditionals(self.points[block])

    @cached_property
    def _whole(self) -> Conditionals:
        return self._solution.conditionals(self.points)

    @cached_property
    def scales(self) -> np.ndarray:
        return np.concatenate([own.scale for _, own in self.parts()])

    def projected(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows × points: each row of matrix·β is N(centre, spread / Gamma(shape))."""
        centres, spreads = np.empty((2, len(matrix), len(self.points)))
        for at, (scale, estimate, root) in self.parts():
            centres[:, at] = matrix @ estimate.T
            for rows in blocks(len(matrix), root.shape[0] * root.shape[2], _MOST_KEPT):
                loaded = matrix[rows] @ root
                spreads[rows, at] = np.einsum("nij,nij->in", loaded, loaded) * scale
        return centres, spreads


def mean_per_unit_scale(shape: float) -> float:
    """Of an inverse gamma."""
    return 1 / (shape - 1) if shape > 1 else np.inf
