"""The variances of several groupings: their coordinates, and their prior.

A grouping F has a component σ_F and a stratum variance λ_F = w + Σ n_G·σ_G, over F and every
finer grouping G. A point's coordinate is log(λ_F/w) or, where components must be positive,
log(n_F·σ_F/w). Arrays here have the groupings on their last axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammainc, gammaincinv, gammaln

from pymc_cs.exact.integration.pushforward import even_levels
from pymc_cs.exact.prior import CSPrior


@dataclass(frozen=True)
class Strata:
    """``inside`` is as in ``Groupings``, and ``spans`` holds each n_F."""

    inside: np.ndarray
    spans: np.ndarray
    positive: bool

    @cached_property
    def _to_components(self) -> np.ndarray:
        return np.round(np.linalg.inv(self.inside)) / self.spans

    def components(self, excess: np.ndarray) -> np.ndarray:
        """From each λ_F − w."""
        components = excess @ self._to_components
        return np.maximum(components, 0) if self.positive else components

    def ratios(self, points: np.ndarray) -> np.ndarray:
        """Each σ_F / w."""
        if self.positive:
            return np.exp(points) / self.spans
        return np.expm1(points) @ self._to_components

    def log_strata(self, points: np.ndarray) -> np.ndarray:
        """Each log(λ_F / w)."""
        return np.log1p(np.exp(np.minimum(points, 600)) @ self.inside) if self.positive else points

    def iccs(self, ratios: np.ndarray) -> np.ndarray:
        return ratios @ self.inside.T / (1 + ratios.sum(axis=-1, keepdims=True))

    @cached_property
    def variances(self) -> np.ndarray:
        """Rows that turn w·(1, exp(point)) into the variance, each component, and w."""
        k = len(self.spans)
        own = np.diag(1 / self.spans) if self.positive else self._to_components.T
        components = np.column_stack([np.zeros(k) if self.positive else -own.sum(axis=1), own])
        within = np.eye(1, k + 1)
        return np.vstack([within + components.sum(axis=0), components, within])


@dataclass(frozen=True)
class StrataPrior:
    """Independent inverse gammas: on each grouping's stratum variance, and on w."""

    shapes: np.ndarray
    scales: np.ndarray
    within: tuple[float, float]

    @classmethod
    def alike(cls, prior: CSPrior, count: int) -> "StrataPrior":
        """With ``prior.between`` for every stratum."""
        return cls(np.full(count, prior.between[0]), np.full(count, prior.between[1]), prior.within)

    @property
    def proper(self) -> bool:
        return bool(min(*self.shapes, *self.scales, *self.within) > 0)

    def log_kernel_integral(self) -> float:
        """The log of the integral of the unnormalised density, if that is proper."""
        shapes, scales = np.column_stack([[self.shapes, self.scales], self.within])
        return float(np.sum(gammaln(shapes) - shapes * np.log(scales)))

    def prob_all_positive(self, inside: np.ndarray) -> float:
        """Finest first, each stratum must exceed those below it: average over those, in turn."""
        levels = even_levels(len(inside) + 1, 2**14).T
        within = self.within[1] / _gamma_quantile(self.within[0], levels[-1])
        excess, chance = np.zeros((len(inside), len(within))), np.ones(len(within))
        for index in np.argsort(inside.sum(axis=0)):
            least = within + inside[:, index] @ excess
            above = gammainc(self.shapes[index], self.scales[index] / least)
            stratum = self.scales[index] / _gamma_quantile(
                self.shapes[index], levels[index] * above
            )
            excess[index], chance = np.maximum(stratum - least, 0), chance * above
        return float(chance.mean())


def _gamma_quantile(shape: float, levels: np.ndarray) -> np.ndarray:
    return np.maximum(gammaincinv(shape, levels), 1e-200)
