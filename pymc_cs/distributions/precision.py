"""The conjugate prior of a compound-symmetric precision, or half-precision."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.utils import ParameterValueError
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions import cone_prior
from pymc_cs.distributions.algebra import nearest_cs
from pymc_cs.distributions.mean_size import MeanSizePrecisionRV
from pymc_cs.distributions.parameters import (
    as_float_tensor,
    as_pair,
    as_size,
    current_length,
    current_value,
)


class CSPrecisionRV(cone_prior.GammaRV):
    name = "CSPrecision"
    is_precision = True


class CSPrecision(Continuous):
    r"""The conjugate prior of a compound-symmetric precision matrix.

    Its value is the pair (diagonal, off-diagonal), built from two independent variables
    :math:`Y_j \sim \operatorname{Gamma}(\alpha_j, \text{rate } \lambda_j)`:

    .. math::

        \eta_1 = Y_1 + Y_2, \qquad \eta_2 = Y_1 - \frac{Y_2}{d-1}.

    The density is :math:`\frac{d-1}{d}` times the product of the two gamma densities. Pass the
    value as ``tau=`` to use it as :math:`\Sigma^{-1}`, or as ``half_precision=`` to use it as
    :math:`\frac12\Sigma^{-1}`.

    ========  ==================================================
    Support   :math:`-\eta_1/(d-1) < \eta_2 < \eta_1`
    Mean      the same map of :math:`\alpha_j/\lambda_j`
    ========  ==================================================

    Give one of: ``d, alpha, lam``; ``d, m, beta``; ``m, rate_matrix``.

    Parameters
    ----------
    d : int
        The size of the matrix. At least 2.
    alpha, lam : tensor_like, shape (..., 2)
        Positive shapes and rates.
    m : tensor_like
        The number of prior groups: :math:`\alpha = (m/2 + 1,\ m(d-1)/2 + 1)`.
    beta : tensor_like, shape (..., 2)
        The trace of their matrix of cross-products, and the sum of its other entries:
        :math:`\lambda = (\beta_1 + \beta_2,\ \beta_1 - \beta_2/(d-1))`.
    rate_matrix : tensor_like, shape (..., d, d)
        The rate matrix of the Wishart prior that is to be restricted to the cone.
    mean_size : float, optional
        As in :class:`CSCovariance`, for the inverse of the value.

    Examples
    --------
    >>> with pm.Model():
    ...     eta = cs.CSPrecision("eta", m=2, rate_matrix=np.eye(5))
    ...     y = cs.CSNormal("y", mu=0, half_precision=eta, shape=(6, 5))
    """

    rv_type = CSPrecisionRV
    rv_op, logp, support_point = rv_type.rv_op, rv_type.logp, rv_type.support_point

    @classmethod
    def dist(
        cls,
        d: Any = None,
        alpha: Any = None,
        lam: Any = None,
        *,
        m: Any = None,
        beta: Any = None,
        rate_matrix: Any = None,
        mean_size: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution, outside a model."""
        cone_prior.require_pair_shape("CSPrecision", kwargs)
        options = dict(d=d, alpha=alpha, lam=lam, m=m, beta=beta, rate_matrix=rate_matrix)  # noqa: C408
        given = [name for name, value in options.items() if value is not None]
        if given in (["m", "rate_matrix"], ["d", "m", "rate_matrix"]):
            d, beta = _from_rate_matrix(as_float_tensor(rate_matrix), d)
        elif given not in (["d", "alpha", "lam"], ["d", "m", "beta"]):
            raise ValueError(
                "CSPrecision takes (d, alpha, lam), (d, m, beta) or (m, rate_matrix); "
                f"got ({', '.join(given)})."
            )
        if mean_size is not None:
            if m is not None:
                raise ValueError("`mean_size` goes with (d, alpha, lam) alone.")
            as_size("d", d)
            return MeanSizePrecisionRV.dist(d, alpha, lam, mean_size, **kwargs)
        d = as_size("d", d)
        if m is not None:
            m, beta = as_float_tensor(m), as_pair("beta", beta)
            trace, rest, others = beta[..., 0], beta[..., 1], d.astype("floatX") - 1
            alpha = pt.stack([m / 2 + 1, m * others / 2 + 1], axis=-1)
            lam = pt.stack([trace + rest, trace - rest / others], axis=-1)
        return super().dist([d, as_pair("alpha", alpha), as_pair("lam", lam)], **kwargs)


def _from_rate_matrix(matrix: TensorVariable, d: Any) -> tuple[Any, TensorVariable]:
    """The d and beta of a rate matrix, which depend only on its nearest compound symmetry."""
    now = current_value(matrix)
    shape = matrix.type.shape if now is None else now.shape
    if len(shape) < 2 or (None not in shape[-2:] and shape[-1] != shape[-2]):
        raise ValueError(f"`rate_matrix` must be square; got shape {shape}.")
    if shape[-1] is not None and current_length(d) not in (None, shape[-1]):
        raise ValueError(f"`rate_matrix` is {shape[-1]}×{shape[-1]}, but d={current_length(d)}.")
    if now is not None and not (
        np.allclose(now, now.mT, atol=1e-8 * np.abs(now).max())
        and np.linalg.eigvalsh(now).min() > 0
    ):
        raise ParameterValueError("`rate_matrix` must be symmetric and positive definite.")
    size = as_size("the size of rate_matrix", matrix.type.shape[-1] or matrix.shape[-1])
    return size, nearest_cs(matrix) * pt.stack([size, size * (size - 1)])
