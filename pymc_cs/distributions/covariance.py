"""The conjugate prior of a compound-symmetric covariance."""

from typing import Any

from pymc.distributions.distribution import Continuous
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions import cone_prior
from pymc_cs.distributions.mean_size import MeanSizeCovarianceRV
from pymc_cs.distributions.parameters import as_pair, as_size


class CSCovarianceRV(cone_prior.GammaRV):
    name = "CSCovariance"


class CSCovariance(Continuous):
    r"""The conjugate prior of a compound-symmetric covariance matrix.

    Its value is the pair (diagonal, off-diagonal), built from two independent variables
    :math:`Z_j \sim \operatorname{InverseGamma}(\alpha_j, \lambda_j)`:

    .. math::

        \sigma_1 = Z_1 + Z_2, \qquad \sigma_2 = Z_1 - \frac{Z_2}{d-1}.

    The density is :math:`\frac{d-1}{d}` times the product of the two inverse-gamma densities.

    ========  ===============================================================================
    Support   :math:`-\sigma_1/(d-1) < \sigma_2 < \sigma_1`
    Mean      the same map of :math:`\lambda_j/(\alpha_j - 1)`, if both :math:`\alpha_j > 1`
    ========  ===============================================================================

    Parameters
    ----------
    d : int
        The size of the matrix: the number of members in the largest group. At least 2.
    alpha, lam : tensor_like, shape (..., 2)
        Positive shapes and scales. The first of each governs the variance between groups, the
        second the variance within them. :meth:`CSPrior.from_belief` helps to choose them.
    mean_size : float, optional
        Put the first inverse gamma on :math:`\sigma_1 + (n - 1)\sigma_2` for this n in place of d,
        restricted to the same support, as ``fit`` does for unequal groups. It is not conjugate, and
        all the parameters must be numbers.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.CSCovariance("sigma", d=5, alpha=(2, 2), lam=(1000, 2000))
    ...     icc = pm.Deterministic("icc", sigma[1] / sigma[0])
    """

    rv_type = CSCovarianceRV
    rv_op, logp, support_point = rv_type.rv_op, rv_type.logp, rv_type.support_point

    @classmethod
    def dist(
        cls, d: Any, alpha: Any, lam: Any, *, mean_size: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """The distribution, outside a model."""
        cone_prior.require_pair_shape("CSCovariance", kwargs)
        params = [as_size("d", d), as_pair("alpha", alpha), as_pair("lam", lam)]
        if mean_size is not None:
            return MeanSizeCovarianceRV.dist(d, alpha, lam, mean_size, **kwargs)
        return super().dist(params, **kwargs)
