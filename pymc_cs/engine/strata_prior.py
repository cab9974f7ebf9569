"""The prior of several groupings: independent inverse gammas on their stratum variances."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincinv

from pymc_cs.engine.integration.pushforward import even_levels
from pymc_cs.engine.prior import Prior, log_inverse_gamma_integral


@dataclass(frozen=True)
class StrataPrior:
    """Independent inverse gammas: on each grouping's stratum variance, and on w."""

    shapes: np.ndarray
    scales: np.ndarray
    within: tuple[float, float]

    @classmethod
    def alike(cls, prior: Prior, count: int) -> "StrataPrior":
        """With ``prior.between`` for every stratum."""
        return cls(np.full(count, prior.between[0]), np.full(count, prior.between[1]), prior.within)

    @property
    def stacked(self) -> np.ndarray:
        """The shapes and the scales, each with that of w first."""
        return np.column_stack([self.within, [self.shapes, self.scales]])

    @property
    def proper(self) -> bool:
        return bool(min(*self.shapes, *self.scales, *self.within) > 0)

    def log_kernel_integral(self) -> float:
        """The log of the integral of the unnormalised density, if that is proper."""
        return log_inverse_gamma_integral(*self.stacked)

    def prob_all_positive(self, inside: np.ndarray) -> float:
        """The probability that no component is negative. ``inside`` is as in ``Groupings``."""
        # Finest first, each stratum must exceed those below it: average over those, in turn.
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
