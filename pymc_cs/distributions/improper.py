"""The improper priors of a compound-symmetric covariance."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions import cone_prior
from pymc_cs.distributions.parameters import as_float_tensor, as_pair, as_size


class CSImproperRV(cone_prior.ConeRV):
    name = "CSImproper"
    extended_signature = "[rng],[size],(),(2)->[rng],(2)"

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        next_rng, noise = pm.Normal.dist(shape=(*size, 2), rng=rng).owner.outputs
        refuse = CheckAndRaise(NotImplementedError, "Cannot draw from CSImproper: it is improper.")
        # The condition is never met, but being random it fails only when a draw is asked for.
        return next_rng, refuse(noise, pt.isnan(noise).all())


class CSImproper(Continuous):
    r"""An improper prior of a compound-symmetric covariance matrix.

    Its value is the pair (diagonal, off-diagonal). With the eigenvalues
    :math:`b = \sigma_1 + (d-1)\sigma_2` and :math:`w = \sigma_1 - \sigma_2`,

    .. math::

        f(\sigma) = b^{-\alpha_1-1}\, w^{-\alpha_2-1}, \qquad b > 0,\ w > 0.

    Like ``pm.Flat``, it cannot be drawn from. With unequal groups the posterior is often improper
    too; :func:`sample` detects that, and ``pm.sample`` does not.

    Parameters
    ----------
    d : int
        The size of the matrix. At least 2.
    alpha : tensor_like, shape (..., 2)
        The default, (0, 0), is the reference prior.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.CSImproper("sigma", d=5)
    """

    rv_type = CSImproperRV
    rv_op = CSImproperRV.rv_op

    @classmethod
    def dist(cls, d: Any, alpha: Any = (0, 0), **kwargs: Any) -> TensorVariable:
        """The distribution, outside a model."""
        cone_prior.require_pair_shape("CSImproper", kwargs)
        return super().dist([as_size("d", d), as_pair("alpha", alpha)], **kwargs)

    def support_point(rv: Any, size: Any, d: Any, alpha: Any) -> TensorVariable:
        return pt.full((*size, 2), as_float_tensor([1, 0]))

    def logp(value: Any, d: Any, alpha: Any) -> TensorVariable:
        return cone_prior.on_the_cone(
            value,
            d,
            lambda x: -(alpha + 1) * pt.log(x),
            pt.abs(alpha) < float("inf"),
            msg="d >= 2, alpha finite",
        )
