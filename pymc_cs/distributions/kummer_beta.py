"""The Kummer-beta distribution."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform
from pytensor.tensor import TensorVariable

from pymc_cs.distributions._kernels.hyp1f1 import log_euler_integral
from pymc_cs.distributions._kernels.kummer_cdf import log_relative_tail, log_relative_whole
from pymc_cs.distributions._kernels.kummer_draws import draw_kummer_beta, draw_kummer_betas
from pymc_cs.distributions._kernels.ops import KernelOp, KernelRV, as_parameter


class _LogEulerIntegral(KernelOp):
    kernel = log_euler_integral


class _LogRelativeTail(KernelOp):
    kernel = log_relative_tail


class _LogRelativeWhole(KernelOp):
    kernel = log_relative_whole


class _KummerBetaRV(KernelRV):
    name = "kummer_beta"
    signature = "(),(),(),(),()->()"
    _print_name = ("KummerBeta", "\\operatorname{KummerBeta}")
    draw_one = draw_kummer_beta
    draw_many = draw_kummer_betas


class KummerBeta(Continuous):
    r"""Kummer-beta distribution: a beta distribution tilted by an exponential.

    The variable is :math:`\text{loc} + \text{scale} \cdot X`, where :math:`X` has density

    .. math::

        f(x \mid \alpha, \beta, \lambda) =
            \frac{x^{\alpha - 1} (1 - x)^{\beta - 1} e^{-\lambda x}}
                 {B(\alpha, \beta) \, {}_1F_1(\alpha; \alpha + \beta; -\lambda)}

    With :math:`M_k = {}_1F_1(\alpha + k; \alpha + \beta + k; -\lambda)`:

    ========  ==================================================================================
    Support   :math:`x \in (0, 1)`
    Mean      :math:`\mu = \dfrac{\alpha}{\alpha + \beta} \dfrac{M_1}{M_0}`
    Variance  :math:`\mu \dfrac{\alpha + 1}{\alpha + \beta + 1} \dfrac{M_2}{M_1} - \mu^2`
    ========  ==================================================================================

    Parameters
    ----------
    alpha, beta : tensor_like of float
        The shapes, both positive.
    lam : tensor_like of float
        The tilt. Positive values move mass toward the lower end, and 0 gives a beta distribution.
    loc : tensor_like of float, default 0
        The lower end of the support.
    scale : tensor_like of float, default 1
        The length of the support, positive.

    Notes
    -----
    Accuracy is tested for shapes from 0.05 to 1e5 and ``abs(lam)`` up to 1e6. There are first
    derivatives only, and no JAX implementation.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_cs as cs
    >>> share = cs.KummerBeta.dist(alpha=2, beta=3, lam=1.5)
    >>> round(float(pm.logp(share, 0.3).eval()), 6)
    0.674064
    """

    rv_op = _KummerBetaRV()

    @classmethod
    def dist(
        cls, alpha: Any, beta: Any, lam: Any, loc: Any = 0.0, scale: Any = 1.0, **kwargs: Any
    ) -> TensorVariable:
        """Create the variable outside a model."""
        return super().dist([as_parameter(x) for x in (alpha, beta, lam, loc, scale)], **kwargs)

    def support_point(
        rv: Any, size: Any, alpha: Any, beta: Any, lam: Any, loc: Any, scale: Any
    ) -> TensorVariable:
        """The mean."""
        mean = loc + scale * _LogEulerIntegral.outputs(alpha, beta, -lam)[-1]
        return mean if rv_size_is_none(size) else pt.full(size, mean)

    def logp(value: Any, alpha: Any, beta: Any, lam: Any, loc: Any, scale: Any) -> TensorVariable:
        """The log density."""
        width = _width(loc, scale)
        x = (value - loc) / width
        # A shape of exactly 1 has a finite density at its end, where 0·log 0 would be NaN.
        # log(1 − x) is the spelling that PyTensor stabilises before it differentiates.
        log_density = (
            pt.switch(pt.eq(alpha, 1) & pt.eq(x, 0), 0, (alpha - 1) * pt.log(x))
            + pt.switch(pt.eq(beta, 1) & pt.eq(x, 1), 0, (beta - 1) * pt.log(1 - x))
            - lam * x
            - _LogEulerIntegral.value(alpha, beta, -lam)
            - pt.log(width)
        )
        log_density = pt.switch((x < 0) | (x > 1), -np.inf, log_density)
        return _checked(log_density, alpha, beta, lam, loc, scale)

    def logcdf(value: Any, *parameters: Any) -> TensorVariable:
        """The log of the probability at or below ``value``."""
        return _checked(_log_tails(value, *parameters)[0], *parameters)

    def logccdf(value: Any, *parameters: Any) -> TensorVariable:
        """The log of the probability above ``value``."""
        return _checked(_log_tails(value, *parameters)[1], *parameters)


def _width(loc: Any, scale: Any) -> TensorVariable:
    """The distance between the ends as they round, so that the upper end maps to exactly 1."""
    return (loc + scale) - loc


def _log_tails(
    value: Any, alpha: Any, beta: Any, lam: Any, loc: Any, scale: Any
) -> tuple[TensorVariable, TensorVariable]:
    """The logs of the lower and the upper tail. Only the one away from the peak can be tiny."""
    behind, ahead = value - loc, (loc + scale) - value
    outside = (behind <= 0) | (ahead <= 0)
    # The placeholders keep NaN out of the gradient of the branch that is not taken.
    log_odds = pt.log(pt.switch(outside, 1, behind)) - pt.log(pt.switch(outside, 1, ahead))
    x, rest = pt.sigmoid(log_odds), pt.sigmoid(-log_odds)
    past_peak = alpha * rest < (beta + lam * rest) * x
    log_part = _LogRelativeTail.value(log_odds, alpha, beta, -lam, past_peak)
    outer = pt.switch(outside, -np.inf, log_part - _LogRelativeWhole.value(alpha, beta, -lam))
    inner = pt.log1mexp(outer)
    upper = pt.switch(outside, ahead <= 0, past_peak)
    return pt.switch(upper, inner, outer), pt.switch(upper, outer, inner)


def _checked(result: Any, alpha: Any, beta: Any, lam: Any, loc: Any, scale: Any) -> TensorVariable:
    positive = (alpha > 0) & (beta > 0) & (scale > 0)
    finite = alpha + beta + abs(lam) + abs(loc) + scale < np.inf
    return check_parameters(
        result, positive & finite, msg="alpha > 0, beta > 0, scale > 0, all parameters finite"
    )


class _SupportTransform(IntervalTransform):
    """The interval transform, written so that PyTensor cancels it against ``logp``.

    That leaves log(1 − sigmoid(t)), which it computes from t. Otherwise logp is infinite as soon
    as the value rounds onto an end, where a shape of 0.05 has a sixth of its mass.
    """

    def __init__(self) -> None:
        super().__init__(_ends)

    def backward(self, value: Any, *inputs: Any) -> TensorVariable:
        loc, scale = inputs[-2:]
        return loc + _width(loc, scale) * pt.sigmoid(value)


def _ends(*inputs: Any) -> tuple[TensorVariable, TensorVariable]:
    loc, scale = inputs[-2:]
    return loc, loc + scale


@_default_transform.register(_KummerBetaRV)
def _kummer_beta_transform(op: Any, rv: Any) -> _SupportTransform:
    return _SupportTransform()
