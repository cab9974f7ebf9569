"""The three conjugate families, as the variables that each allows."""

from typing import NamedTuple

from pytensor.tensor.random.basic import MvNormalRV

from pymc_cs.distributions.blocks.normal import BlockCSNormalRV, LongBlockNormalRV
from pymc_cs.distributions.blocks.priors import BlockCSCovarianceRV, BlockCSPrecisionRV
from pymc_cs.distributions.blocks.wisharts import BlockTransform
from pymc_cs.distributions.cone_prior import ConeTransform
from pymc_cs.distributions.covariance import CSCovarianceRV
from pymc_cs.distributions.improper import CSImproperRV
from pymc_cs.distributions.long_normal import LongNormalRV, RowPairsRV
from pymc_cs.distributions.mean import ScalarMeanRV, VectorMeanRV
from pymc_cs.distributions.mean_size import (
    MeanSizeCovarianceRV,
    MeanSizeNestedRV,
    MeanSizePrecisionRV,
)
from pymc_cs.distributions.nested.covariance import NestedCSCovarianceRV
from pymc_cs.distributions.nested.forms import LongNestedRV, WideNestedRV
from pymc_cs.distributions.normal import CSNormalRV
from pymc_cs.distributions.precision import CSPrecisionRV


class Family(NamedTuple):
    """Types of op, which must match exactly, since a subclass may have a density of its own.

    Attributes
    ----------
    priors, observed, means
        What the covariance, an observed variable, and a mean that is not ``pm.Flat`` may be.
    prior_names, observed_names, mean_names
        The same in the user's words.
    """

    name: str
    priors: tuple[type, ...]
    prior_names: str
    transform: type
    observed: tuple[type, ...]
    observed_names: str
    means: tuple[type, ...]
    mean_names: str


CS_NORMALS = (CSNormalRV, LongNormalRV, RowPairsRV)
PLAIN = Family(
    name="plain",
    priors=(CSCovarianceRV, CSPrecisionRV, CSImproperRV, MeanSizeCovarianceRV, MeanSizePrecisionRV),
    prior_names="CSCovariance, CSPrecision or CSImproper",
    transform=ConeTransform,
    observed=(*CS_NORMALS, MvNormalRV, VectorMeanRV),
    observed_names="CSNormal or MvNormal",
    means=(*CS_NORMALS, MvNormalRV, VectorMeanRV, ScalarMeanRV),
    mean_names="pm.Flat or CSMean",
)
NESTED = Family(
    name="nested",
    priors=(NestedCSCovarianceRV, MeanSizeNestedRV),
    prior_names="NestedCSCovariance",
    transform=ConeTransform,
    observed=(WideNestedRV, LongNestedRV),
    observed_names="NestedCSNormal with the same levels",
    means=(),
    mean_names="pm.Flat",
)
BLOCK = Family(
    name="block",
    priors=(BlockCSCovarianceRV, BlockCSPrecisionRV),
    prior_names="BlockCSCovariance or BlockCSPrecision",
    transform=BlockTransform,
    observed=(BlockCSNormalRV, LongBlockNormalRV),
    observed_names="BlockCSNormal",
    means=(BlockCSNormalRV, LongBlockNormalRV, MvNormalRV),
    mean_names="pm.Flat, or a BlockCSNormal or MvNormal that it scales",
)
PRIORS = (*PLAIN.priors, *NESTED.priors, *BLOCK.priors)
PRECISIONS = (CSPrecisionRV, MeanSizePrecisionRV, BlockCSPrecisionRV)

#: The parameters of each multivariate normal, and of ``CSMean``, in their order.
NORMAL_PARAMETERS: dict[type, tuple[str, ...]] = {
    MvNormalRV: ("mu", "cov"),
    **dict.fromkeys((ScalarMeanRV, VectorMeanRV), ("mu", "kappa", "cov", "d")),
    **dict.fromkeys((CSNormalRV, WideNestedRV, BlockCSNormalRV), ("mu", "cov", "d", "width")),
    **dict.fromkeys(
        (LongNormalRV, RowPairsRV, LongNestedRV, LongBlockNormalRV), ("mu", "cov", "d", "codes")
    ),
}
