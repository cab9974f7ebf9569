"""``ar1`` and ``ar1h``: the correlation ρ^k between visits that are k steps apart."""

from typing import Any

import numpy as np

from pymc_cs.engine.data.visits import ArmVisits
from pymc_cs.structures.residuals.base import UniformCorrelations


class Autoregressive(UniformCorrelations):
    description, is_ordered = "AR(1)", True

    def __init__(self, visits: ArmVisits, shape: float, scale: float) -> None:
        super().__init__(visits, shape, scale)
        self.correlation_of, self.reported = self.lags, {"lag 1": 1}

    def sds_and_correlations(self, variances: Any, parameters: Any, xp: Any) -> tuple[Any, Any]:
        lags = np.arange(self.visits.steps[-1] + 1.0)
        return xp.sqrt(variances), (2 * parameters - 1) ** lags[:, None]


class HeterogeneousAutoregressive(Autoregressive):
    description, is_heterogeneous = "AR(1), with a variance for each visit", True
