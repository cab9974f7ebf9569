"""The conjugate prior of a compound-symmetric covariance."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions import cone_prior
from pymc_cs.distributions.mean_size import MeanSizeCovarianceRV
from pymc_cs.distributions.parameters import as_pair, as_size


class CSCovarianceRV(cone_prior.ConeRV):
    name = "CSCovariance"
    extended_signature = "[rng],[size],(),(2),(2)->[rng],(2)"

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        d, alpha, lam = params
        next_rng, gammas = cone_prior.unit_gammas(rng, size, alpha)
        return next_rng, cone_prior.to_pair(cone_prior.multipliers(d) * lam / gammas, d)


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
    rv_op = CSCovarianceRV.rv_op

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

    def support_point(rv: Any, size: Any, d: Any, alpha: Any, lam: Any) -> TensorVariable:
        # The mode in the transformed plane, which unlike the mean exists for every shape.
        return cone_prior.filled(
            size, cone_prior.to_pair(cone_prior.multipliers(d) * lam / alpha, d)
        )

    def logp(value: Any, d: Any, alpha: Any, lam: Any) -> TensorVariable:
        scales = cone_prior.multipliers(d) * lam
        return pt.log(d.astype("floatX")) + cone_prior.on_the_cone(
            cone_prior.to_eigenvalues(value, d),
            d,
            lambda x: cone_prior.gamma_kernel(alpha, scales / x) - pt.log(x),
            alpha > 0,
            lam > 0,
            msg="d >= 2, alpha > 0, lam > 0",
        )
