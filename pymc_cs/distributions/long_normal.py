"""The ops behind ``CSNormal``: for wide data, for long data, and for a pair in each row."""

from typing import Any

from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.chain import ChainRV
from pymc_cs.distributions.grouped import LongRV
from pymc_cs.distributions.layouts import MIXED_PAIRS, NO_LABEL
from pymc_cs.engine import cone

__all__ = ["MIXED_PAIRS", "NO_LABEL", "CSNormalRV", "LongNormalRV", "RowPairsRV"]


class _OneLevelRV(ChainRV):
    name = "CSNormal"

    @staticmethod
    def checked(logp: TensorVariable, cov: Any, d: Any) -> TensorVariable:
        between, within = cone.eigenvalues(cov[..., 0], cov[..., 1], d)
        bound = f"{-1 / (int(d.data) - 1):g}" if isinstance(d, Constant) else "-1/(d-1)"
        return check_parameters(
            logp, between > 0, within > 0, msg=f"variance > 0 and {bound} < correlation < 1"
        )


class CSNormalRV(_OneLevelRV):
    extended_signature = "[rng],[size],(m),(2),(),()->[rng],(k)"


class LongNormalRV(_OneLevelRV, LongRV):
    extended_signature = "[rng],[size],(m),(2),(),(n)->[rng],(n)"


class RowPairsRV(LongNormalRV):
    extended_signature = "[rng],[size],(m),(n,2),(),(n)->[rng],(n)"
    by_row = True
