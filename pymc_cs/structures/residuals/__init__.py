"""The covariances that a subject's residuals may have over the visits, by mmrm's names."""

from pymc_cs.structures.residuals.autoregressive import Autoregressive, HeterogeneousAutoregressive
from pymc_cs.structures.residuals.base import ResidualCovariance
from pymc_cs.structures.residuals.exchangeable import Exchangeable, HeterogeneousExchangeable
from pymc_cs.structures.residuals.toeplitz import HeterogeneousToeplitz, Toeplitz
from pymc_cs.structures.residuals.unstructured import Unstructured

RESIDUALS: dict[str, type[ResidualCovariance]] = {
    "us": Unstructured,
    "cs": Exchangeable,
    "csh": HeterogeneousExchangeable,
    "ar1": Autoregressive,
    "ar1h": HeterogeneousAutoregressive,
    "toep": Toeplitz,
    "toeph": HeterogeneousToeplitz,
}
