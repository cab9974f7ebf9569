"""The conjugate priors of a block compound-symmetric covariance, and of its inverse."""

from typing import Any

from pymc.distributions.distribution import Continuous
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.blocks.wisharts import BlockRV, read_parameters


class BlockCSCovarianceRV(BlockRV):
    name = "BlockCSCovariance"
    is_precision = False


class BlockCSPrecisionRV(BlockRV):
    name = "BlockCSPrecision"
    is_precision = True


class BlockCSCovariance(Continuous):
    r"""The conjugate prior of the covariance of members that have q outcomes each.

    Its value, of shape (2, q, q), is the covariance :math:`\Sigma_0` of one member's outcomes, and
    the covariance :math:`\Sigma_1` between those of two members of a group. They are built from
    two independent matrices :math:`Z_j \sim \operatorname{InverseWishart}(2\alpha_j + q - 1,\
    2\Lambda_j)`:

    .. math::

        \Sigma_0 = Z_1 + Z_2, \qquad \Sigma_1 = Z_1 - \frac{Z_2}{d-1}.

    Each outcome's pair is then a :class:`CSCovariance` with the same ``alpha`` and its
    diagonal entries of ``lam``. The density, over the entries on and below the diagonals, is
    :math:`(\frac{d-1}{d})^{q(q+1)/2}` times the product of the two inverse-Wishart densities.

    ========  ===============================================================================
    Support   :math:`\Sigma_0 + (d-1)\Sigma_1` and :math:`\Sigma_0 - \Sigma_1` positive definite
    Mean      the same map of :math:`\Lambda_j/(\alpha_j - 1)`, if both :math:`\alpha_j > 1`
    ========  ===============================================================================

    Parameters
    ----------
    d : int
        The number of members in the largest group. At least 2.
    alpha : tensor_like, shape (..., 2)
        Positive shapes: the first governs the covariance between groups, the second that within.
    lam : tensor_like, shape (..., 2, q, q)
        Their scales: symmetric and positive definite.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.BlockCSCovariance("sigma", d=5, alpha=(2, 2), lam=[np.eye(3), 4 * np.eye(3)])
    ...     icc = pm.Deterministic("icc", sigma[1].diagonal() / sigma[0].diagonal())
    """

    rv_type = BlockCSCovarianceRV
    rv_op, logp, support_point = rv_type.rv_op, rv_type.logp, rv_type.support_point

    @classmethod
    def dist(cls, d: Any, alpha: Any, lam: Any, **kwargs: Any) -> TensorVariable:
        """The distribution, outside a model."""
        return super().dist(read_parameters("BlockCSCovariance", d, alpha, lam, kwargs), **kwargs)


class BlockCSPrecision(Continuous):
    r"""The conjugate prior of the precision of members that have q outcomes each.

    Its value, of shape (2, q, q), is the diagonal and the off-diagonal block of that precision.
    They are built from two independent matrices :math:`Y_j \sim \operatorname{Wishart}(2\alpha_j
    + q - 1,\ (2\Lambda_j)^{-1})`:

    .. math::

        H_0 = Y_1 + Y_2, \qquad H_1 = Y_1 - \frac{Y_2}{d-1}.

    With one outcome this is :class:`CSPrecision`. Pass the value to :class:`BlockCSNormal` as
    ``tau=`` or ``half_precision=``. The density, over the entries on and below the diagonals, is
    :math:`(\frac{d-1}{d})^{q(q+1)/2}` times the product of the two Wishart densities.

    ========  ====================================================================
    Support   :math:`H_0 + (d-1)H_1` and :math:`H_0 - H_1` positive definite
    Mean      the same map of :math:`(\alpha_j + \frac{q-1}{2})\,\Lambda_j^{-1}`
    ========  ====================================================================

    Parameters
    ----------
    d : int
        The number of members that the precision is for. At least 2.
    alpha : tensor_like, shape (..., 2)
        Positive shapes.
    lam : tensor_like, shape (..., 2, q, q)
        Their rates: symmetric and positive definite.

    Examples
    --------
    >>> with pm.Model():
    ...     eta = cs.BlockCSPrecision("eta", d=4, alpha=(2, 2), lam=[np.eye(3), np.eye(3)])
    ...     y = cs.BlockCSNormal("y", mu=0, tau=eta, shape=(6, 4, 3))
    """

    rv_type = BlockCSPrecisionRV
    rv_op, logp, support_point = rv_type.rv_op, rv_type.logp, rv_type.support_point

    @classmethod
    def dist(cls, d: Any, alpha: Any, lam: Any, **kwargs: Any) -> TensorVariable:
        """The distribution, outside a model."""
        return super().dist(read_parameters("BlockCSPrecision", d, alpha, lam, kwargs), **kwargs)
