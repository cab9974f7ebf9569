"""The conjugate prior of the mean, given a compound-symmetric covariance."""

import warnings
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.arguments import chosen_covariance, size_for
from pymc_cs.distributions.long_normal import CSNormalRV
from pymc_cs.distributions.normal import as_covariance
from pymc_cs.distributions.parameters import as_float_tensor, as_pair, current_length, given_shape
from pymc_cs.distributions.symbolic import DrawnRV
from pymc_cs.engine import cone
from pymc_cs.engine.normal import LOG_2PI


class ScalarMeanRV(DrawnRV):
    name = "CSMean"
    extended_signature = "[rng],[size],(),(),(2),()->[rng],()"

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        nu, kappa, cov, d = params
        sd = pt.sqrt(_scalar_variance(kappa, cov, d))
        next_rng, draws = pm.Normal.dist(nu, sd, size=size, rng=rng).owner.outputs
        return next_rng, draws

    @staticmethod
    def support_point(rv: Any, size: Any, nu: Any, *params: Any) -> TensorVariable:
        return pt.full(tuple(size), nu)

    @staticmethod
    def logp(value: Any, nu: Any, kappa: Any, cov: Any, d: Any) -> TensorVariable:
        variance = _scalar_variance(kappa, cov, d)
        logp = -0.5 * (LOG_2PI + pt.log(variance) + (value - nu) ** 2 / variance)
        return check_parameters(CSNormalRV.checked(logp, cov, d), kappa > 0, msg="kappa > 0")


class VectorMeanRV(DrawnRV):
    name = "CSMean"
    extended_signature = "[rng],[size],(k),(),(2),()->[rng],(k)"

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        return CSNormalRV.draw(rng, size, *_as_one_group(*params))


def _as_one_group(nu: Any, kappa: Any, cov: Any, d: Any) -> list[TensorVariable]:
    """The parameters of the ``CSNormal`` that a vector of means is."""
    width = pt.as_tensor_variable(nu.type.shape[-1] or nu.shape[-1], dtype="int64")
    return [nu, cov / kappa[..., None], d, width]


def _scalar_variance(kappa: Any, cov: Any, d: Any) -> TensorVariable:
    return cone.eigenvalues(cov[..., 0], cov[..., 1], d)[0] / (d * kappa)


class CSMean(Continuous):
    r"""The conjugate prior of the mean: what :math:`\kappa` earlier groups would say of it.

    A vector ``nu`` gives each member its own mean, and a scalar gives one mean for all:

    .. math::

        \mu \sim N(\nu,\ \Sigma/\kappa) \qquad\text{or}\qquad
        \mu \sim N\left(\nu,\ \frac{\sigma_1 + (d-1)\sigma_2}{d\,\kappa}\right).

    Parameters
    ----------
    nu : tensor_like, scalar or shape (..., d)
        The prior mean. The value is a scalar or a vector, as this is.
    kappa : tensor_like
        The prior's weight, in groups. Positive.
    cov, tau, half_precision : tensor_like, shape (..., 2)
        Exactly one of them, as in :class:`CSNormal`.
    d : int, optional
        Read from the prior, or from a vector ``nu``, by default.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.CSCovariance("sigma", d=5, alpha=(2, 2), lam=(1000, 2000))
    ...     mu = cs.CSMean("mu", nu=1500, kappa=0.1, cov=sigma)
    """

    rv_type = VectorMeanRV
    rv_op = VectorMeanRV.rv_op

    @classmethod
    def dist(
        cls,
        nu: Any,
        kappa: Any,
        cov: Any = None,
        *,
        tau: Any = None,
        half_precision: Any = None,
        d: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """The distribution, outside a model."""
        nu, kappa = as_float_tensor(nu), as_float_tensor(kappa)
        width = (nu.type.shape[-1] or nu.shape[-1]) if nu.ndim else None
        name, pair = chosen_covariance(cov, tau, half_precision)
        pair = as_pair(name, pair)
        d = size_for(name, pair, d, width)
        cov = as_covariance(name, pair, d)
        asked = None if (shape := given_shape(kwargs)) is None else current_length((0, *shape)[-1])
        if nu.ndim == 0:
            if asked and asked == current_length(d) and cov.ndim == 1 and kappa.ndim == 0:
                warnings.warn(
                    f"`nu` is a scalar, so this is a batch of {asked} independent scalar means. "
                    f"For one mean per member, pass `nu` as a vector of length {asked}.",
                    stacklevel=2,
                )
            return ScalarMeanRV.distribution.dist([nu, kappa, cov, d], **kwargs)
        length = current_length(width)
        if None not in (asked, length) and asked != length:
            raise ValueError(
                f"`nu` has length {length}, but the last of `shape` or `dims` has length {asked}."
            )
        return super().dist([nu, kappa, cov, d], **kwargs)

    def support_point(rv: Any, size: Any, nu: Any, kappa: Any, cov: Any, d: Any) -> TensorVariable:
        return pt.full((*size, nu.shape[-1]), nu)

    def logp(value: Any, nu: Any, kappa: Any, cov: Any, d: Any) -> TensorVariable:
        logp = CSNormalRV.logp(value, *_as_one_group(nu, kappa, cov, d))
        return check_parameters(logp, kappa > 0, msg="kappa > 0")


CSMean.register(ScalarMeanRV)
