"""The convolved gamma distribution."""

from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_cs.distributions._kernels.gamma_sum import (
    draw_gamma_sum,
    draw_gamma_sums,
    gamma_sum_log_density,
)
from pymc_cs.distributions._kernels.gamma_sum_cdf import gamma_sum_log_tail
from pymc_cs.distributions._kernels.ops import KernelOp, KernelRV, as_parameter
from pymc_cs.distributions.parameters import ending_in


class _GammaSumLogDensity(KernelOp):
    kernel = gamma_sum_log_density


class _GammaSumLogTail(KernelOp):
    kernel = gamma_sum_log_tail


class _ConvolvedGammaRV(KernelRV):
    # Holds the second rate and not delta, from which a much smaller rate cannot be recovered.
    name = "convolved_gamma"
    signature = "(),(),(),()->()"
    _print_name = ("ConvolvedGamma", "\\operatorname{ConvolvedGamma}")
    draw_one = draw_gamma_sum
    draw_many = draw_gamma_sums


class ConvolvedGamma(PositiveContinuous):
    r"""Convolved gamma distribution: the sum of two independent gamma variables.

    One has shape :math:`\alpha` and rate :math:`\beta`, the other shape :math:`\lambda` and rate
    :math:`\beta - \delta`. The density of their sum is

    .. math::

        f(x \mid \alpha, \beta, \lambda, \delta) =
            \frac{\beta^\alpha (\beta - \delta)^\lambda}{\Gamma(\alpha + \lambda)}
            x^{\alpha + \lambda - 1} e^{-\beta x} \, {}_1F_1(\lambda; \alpha + \lambda; \delta x)

    ========  ==================================================================================
    Support   :math:`x \in (0, \infty)`
    Mean      :math:`\dfrac{\alpha}{\beta} + \dfrac{\lambda}{\beta - \delta}`
    Variance  :math:`\dfrac{\alpha}{\beta^2} + \dfrac{\lambda}{(\beta - \delta)^2}`
    ========  ==================================================================================

    Give either ``alpha``, ``beta``, ``lam`` and ``delta``, or ``shapes`` and ``rates``.

    Parameters
    ----------
    alpha, beta : tensor_like of float, optional
        The first term's shape and rate, both positive.
    lam : tensor_like of float, optional
        The second term's shape, positive.
    delta : tensor_like of float, optional
        The first rate minus the second, less than ``beta``. 0 gives a gamma distribution.
    shapes, rates : pair of tensor_like of float, optional
        Both terms' shapes and rates. A tuple or list holds the two terms, which broadcast; an
        array or tensor holds them along its last axis.

    Notes
    -----
    Accuracy is tested for shapes from 0.05 to 1e5 and ``abs(delta * x)`` up to 1e6. There are
    first derivatives only, and no JAX implementation. A model prints the variable's arguments as
    the first shape and rate, then the second shape and rate.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_cs as cs
    >>> wait = cs.ConvolvedGamma.dist(shapes=(2, 3), rates=(1.5, 1))
    >>> round(float(pm.logp(wait, 2.0).eval()), 6)
    -1.974956
    """

    rv_op = _ConvolvedGammaRV()

    @classmethod
    def dist(
        cls,
        alpha: Any = None,
        beta: Any = None,
        lam: Any = None,
        delta: Any = None,
        *,
        shapes: Any = None,
        rates: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the variable outside a model."""
        names = ("alpha", "beta", "lam", "delta", "shapes", "rates")
        values = (alpha, beta, lam, delta, shapes, rates)
        given = tuple(name for name, value in zip(names, values, strict=True) if value is not None)
        if given == ("alpha", "beta", "lam", "delta"):
            shape1, rate1, shape2 = as_parameter(alpha), as_parameter(beta), as_parameter(lam)
            if isinstance(beta, Real) and isinstance(delta, Real):  # so that it prints as a number
                rate2 = as_parameter(float(beta) - float(delta))
            else:
                rate2 = rate1 - as_parameter(delta)
        elif given == ("shapes", "rates"):
            shape1, shape2 = _split_pair("shapes", shapes)
            rate1, rate2 = _split_pair("rates", rates)
        else:
            raise ValueError(
                "ConvolvedGamma needs either alpha, beta, lam and delta, or shapes and rates; "
                f"got {', '.join(given) or 'none of them'}."
            )
        return super().dist([shape1, rate1, shape2, rate2], **kwargs)

    def support_point(
        rv: Any, size: Any, shape1: Any, rate1: Any, shape2: Any, rate2: Any
    ) -> TensorVariable:
        """The mean."""
        mean = shape1 / rate1 + shape2 / rate2
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    def logp(value: Any, *parameters: Any) -> TensorVariable:
        """The log density."""
        return _checked(_GammaSumLogDensity.value(value, *parameters), *parameters)

    def logcdf(value: Any, *parameters: Any) -> TensorVariable:
        """The log of the probability at or below ``value``."""
        return _checked(_log_tails(value, *parameters)[0], *parameters)

    def logccdf(value: Any, *parameters: Any) -> TensorVariable:
        """The log of the probability above ``value``."""
        return _checked(_log_tails(value, *parameters)[1], *parameters)


def _log_tails(
    value: Any, shape1: Any, rate1: Any, shape2: Any, rate2: Any
) -> tuple[TensorVariable, TensorVariable]:
    """The logs of the lower and the upper tail. Only the one away from the mean can be tiny."""
    upper = value > shape1 / rate1 + shape2 / rate2
    outer = _GammaSumLogTail.value(value, shape1, rate1, shape2, rate2, upper)
    inner = pt.log1mexp(outer)
    return pt.switch(upper, inner, outer), pt.switch(upper, outer, inner)


def _split_pair(name: str, pair: Any) -> tuple[TensorVariable, TensorVariable]:
    if isinstance(pair, tuple | list):
        if len(pair) != 2:
            raise ValueError(f"{name} must hold two entries, one for each term; got {len(pair)}.")
        return as_parameter(pair[0]), as_parameter(pair[1])
    tensor = as_parameter(pair if isinstance(pair, Variable) else np.asarray(pair))
    if tensor.ndim == 0 or tensor.type.shape[-1] not in (2, None):
        raise ValueError(
            f"{name} must be a pair, or have a last axis of length 2; "
            f"got shape {tensor.type.shape}."
        )
    tensor = ending_in(tensor, 2)
    return tensor[..., 0], tensor[..., 1]


def _checked(result: Any, shape1: Any, rate1: Any, shape2: Any, rate2: Any) -> TensorVariable:
    positive = (shape1 > 0) & (rate1 > 0) & (shape2 > 0) & (rate2 > 0)
    finite = shape1 + rate1 + shape2 + rate2 < np.inf
    return check_parameters(
        result, positive & finite, msg="shapes > 0, rates > 0 (delta < beta), all parameters finite"
    )
