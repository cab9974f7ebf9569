"""The prior of any groupings: independent inverse gammas on their stratum variances, and on w."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, gammainc, gammaincinv

from pymc_cs.engine.integration.pushforward import even_levels
from pymc_cs.engine.prior import MeanSizePrior, Prior, log_inverse_gamma_integral


@dataclass(frozen=True)
class StrataPrior:
    """``sizes`` are the group sizes that the strata are for, if not the largest allowed for."""

    shapes: np.ndarray
    scales: np.ndarray
    within: tuple[float, float]
    sizes: ArrayLike | None = None

    @classmethod
    def alike(cls, prior: Prior, count: int) -> "StrataPrior":
        """With ``prior.between`` for every stratum."""
        shapes, scales = (np.full(count, number) for number in prior.between)
        sizes = prior.mean_size if isinstance(prior, MeanSizePrior) else None
        return cls(
            shapes, scales, prior.within, sizes if sizes and np.size(sizes) == count else None
        )

    @property
    def stacked(self) -> np.ndarray:
        """The shapes and the scales, each with that of w first."""
        return np.column_stack([self.within, [self.shapes, self.scales]])

    @property
    def proper(self) -> bool:
        return bool(min(*self.shapes, *self.scales, *self.within) > 0)

    def shares(self, spans: ArrayLike) -> np.ndarray:
        """Each stratum's group size, over the largest allowed for."""
        return np.minimum(np.divide(spans if self.sizes is None else self.sizes, spans), 1)

    def weights(self, inside: np.ndarray, spans: ArrayLike, positive: bool) -> np.ndarray:
        """The matrix that turns w, and one positive variance for each grouping, into the strata.

        Those variances are the strata of the full design or, if ``positive``, span × component.
        ``inside`` is as in ``Groupings``. No weight is negative, so no stratum is either.
        """
        slopes = self.shares(spans)[:, None] * inside
        if positive:
            return np.vstack([np.ones(len(inside)), slopes])
        slopes = np.round(np.linalg.inv(inside)) @ slopes
        return np.maximum(np.vstack([1 - slopes.sum(axis=0), slopes]), 0)

    def log_mass(self, weights: np.ndarray) -> float:
        """The log integral of the unnormalised density, over what these ``weights`` can reach."""
        if not self.proper:
            return float("nan")
        return log_inverse_gamma_integral(*self.stacked) + float(np.log(self.prob_reached(weights)))

    def prob_reached(self, weights: np.ndarray) -> float:
        """The probability that the strata are a positive combination of the rows of ``weights``."""
        count = len(self.shapes)
        if np.count_nonzero(weights) == count:
            return 1.0
        if count == 1:
            return prob_ratio_above(weights[0, 0], (self.shapes[0], self.scales[0]), self.within)
        # Finest first, each stratum must exceed what those below give it: average over those.
        levels = even_levels(count + 1, 2**14).T
        variances, chance = np.zeros((count + 1, levels.shape[1])), np.ones(levels.shape[1])
        variances[0] = self.within[1] / _gamma_quantile(self.within[0], levels[-1])
        for term in _finest_first(weights[1:]):
            shape, scale, least = self.shapes[term], self.scales[term], weights[:, term] @ variances
            above = gammainc(shape, scale / np.maximum(least, 1e-200 * scale))
            stratum = scale / _gamma_quantile(shape, levels[term] * above)
            variances[1 + term] = np.maximum(stratum - least, 0) / weights[1 + term, term]
            chance *= above
        return float(chance.mean())


def _finest_first(slopes: np.ndarray) -> np.ndarray:
    """The strata, each after all those that it depends on."""
    return np.argsort(np.linalg.matrix_power(slopes > 0, len(slopes)).sum(axis=0))


def prob_ratio_above(least: float, between: tuple, within: tuple) -> float:
    """That the ratio of two inverse gammas, each given as (shape, scale), exceeds ``least``."""
    return float(betainc(between[0], within[0], between[1] / (between[1] + least * within[1])))


def _gamma_quantile(shape: float, levels: np.ndarray) -> np.ndarray:
    return np.maximum(gammaincinv(shape, levels), 1e-200)
