"""``cs`` and ``csh``: one correlation for every pair of visits, which may be negative."""

from typing import Any

import numpy as np

from pymc_cs.engine.data.visits import ArmVisits
from pymc_cs.structures.residuals.base import UniformCorrelations


class Exchangeable(UniformCorrelations):
    description = "compound symmetric"

    def __init__(self, visits: ArmVisits, shape: float, scale: float) -> None:
        super().__init__(visits, shape, scale)
        self.correlation_of, self.reported = np.sign(self.lags), {"": 1}

    def sds_and_correlations(self, variances: Any, parameters: Any, xp: Any) -> tuple[Any, Any]:
        lowest = -1 / (self.n_visits - 1)
        correlation = lowest + (1 - lowest) * parameters
        return xp.sqrt(variances), xp.concatenate([xp.ones_like(correlation), correlation])


class HeterogeneousExchangeable(Exchangeable):
    description, is_heterogeneous = "one correlation, and a variance for each visit", True
