"""``toep`` and ``toeph``: a correlation for each lag, from uniform partial autocorrelations."""

from typing import Any

import numpy as np

from pymc_cs.engine.data.visits import ArmVisits
from pymc_cs.structures.residuals.base import UniformCorrelations


class Toeplitz(UniformCorrelations):
    description, is_ordered = "Toeplitz", True

    def __init__(self, visits: ArmVisits, shape: float, scale: float) -> None:
        super().__init__(visits, shape, scale)
        self.correlation_of = self.lags
        self.reported = {f"lag {lag}": lag for lag in range(1, visits.steps[-1] + 1)}

    @classmethod
    def count_correlations(cls, steps: np.ndarray) -> int:
        return int(steps[-1])

    def sds_and_correlations(self, variances: Any, parameters: Any, xp: Any) -> tuple[Any, Any]:
        """By the Durbin–Levinson recursion, which regresses on one more lag at each step."""
        partials = 2 * parameters - 1
        correlations = slopes = partials[:1]
        unexplained = 1 - partials[:1] ** 2
        for lag in range(1, len(self.reported)):
            partial = partials[lag : lag + 1]
            latest = xp.sum(slopes * correlations[::-1], axis=0) + partial * unexplained
            correlations = xp.concatenate([correlations, latest])
            slopes = xp.concatenate([slopes - partial * slopes[::-1], partial])
            unexplained = unexplained * (1 - partial**2)
        return xp.sqrt(variances), xp.concatenate([xp.ones_like(unexplained), correlations])


class HeterogeneousToeplitz(Toeplitz):
    description, is_heterogeneous = "Toeplitz, with a variance for each visit", True
