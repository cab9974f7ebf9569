"""The conjugate prior of the covariance of groups within groups."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.cone_prior import ConeRV, gamma_kernel, on_the_cone
from pymc_cs.distributions.covariance import CSCovariance
from pymc_cs.distributions.mean_size import MeanSizeNestedRV
from pymc_cs.distributions.nested import strata
from pymc_cs.distributions.nested.arguments import as_counts, as_strata
from pymc_cs.distributions.parameters import current_length, last_axis, stacked
from pymc_cs.engine.strata_prior import StrataPrior


class NestedCSCovarianceRV(ConeRV):
    name = "NestedCSCovariance"
    extended_signature = "[rng],[size],(l),(k),(k)->[rng],(k)"

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        d, alpha, lam = params
        shape = (*size, alpha.type.shape[-1])
        next_rng, gammas = pm.Gamma.dist(alpha, 1.0, shape=shape, rng=rng).owner.outputs
        return next_rng, _entries(strata.multipliers(d) * lam / gammas, d)


class NestedCSCovariance(Continuous):
    r"""The conjugate prior of the covariance of groups within groups.

    Its value is (variance, covariance in an innermost group, ..., covariance of two members who
    share only the outermost). With :math:`L` levels that matrix has :math:`L + 1` eigenvalues, one
    for each stratum of the analysis of variance. Each comes from an independent
    :math:`Z_j \sim \operatorname{InverseGamma}(\alpha_j, \lambda_j)`, its stratum's part of the
    variance. With two levels:

    .. math::

        \sigma_1 = Z_1 + Z_2 + Z_3, \qquad
        \sigma_2 = Z_1 + Z_2 - \frac{Z_3}{d_2 - 1}, \qquad
        \sigma_3 = Z_1 - \frac{Z_2}{d_1 - 1}.

    With one level it is :class:`CSCovariance`.

    ========  ===============================================================================
    Support   the positive definite matrices of this form; any covariance may be negative
    Mean      the same map of :math:`\lambda_j/(\alpha_j - 1)`, if all :math:`\alpha_j > 1`
    ========  ===============================================================================

    Parameters
    ----------
    d : sequence of int
        The most parts that a group of each level has, outermost first: ``(3, 2)`` allows 3 inner
        groups in an outer one, and 2 members in an inner one. Each is at least 2.
    alpha, lam : tensor_like, shape (..., len(d) + 1)
        Positive shapes and scales. The first governs the variance between outermost groups, and the
        last that within innermost ones.
    mean_size : sequence of float, optional
        The rows in a typical group of each level, outermost first. See :class:`CSCovariance`.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.NestedCSCovariance("sigma", d=(3, 2), alpha=(2, 2, 2), lam=(1, 1, 1))
    ...     icc = pm.Deterministic("icc", sigma[1:] / sigma[0])
    """

    rv_type = NestedCSCovarianceRV
    rv_op = NestedCSCovarianceRV.rv_op

    @classmethod
    def dist(
        cls, d: Any, alpha: Any, lam: Any, *, mean_size: Any = None, **kwargs: Any
    ) -> TensorVariable:
        """The distribution, outside a model."""
        counts = as_counts("d", d)
        depth, length = len(counts), current_length(last_axis(kwargs))
        if length not in (depth + 1, None):
            raise ValueError(
                f"With {depth} level(s) a NestedCSCovariance value is a variance and {depth} "
                f"covariance(s), so the last of its `shape` or `dims` must have length "
                f"{depth + 1}; got {length}."
            )
        if mean_size is not None and depth == 1:
            size = np.squeeze(mean_size)
            return CSCovariance.dist(np.squeeze(d)[()], alpha, lam, mean_size=size, **kwargs)
        if mean_size is not None:
            return MeanSizeNestedRV.dist(d, alpha, lam, mean_size, **kwargs)
        alpha, lam = as_strata("alpha", alpha, depth), as_strata("lam", lam, depth)
        if depth == 1:
            return CSCovariance.dist(counts[0], alpha, lam, **kwargs)
        return super().dist([stacked(counts), alpha, lam], **kwargs)

    def support_point(rv: Any, size: Any, d: Any, alpha: Any, lam: Any) -> TensorVariable:
        # The mode in the transformed space, which unlike the mean exists for every shape.
        point = _entries(strata.multipliers(d) * lam / alpha, d)
        return pt.full((*size, alpha.type.shape[-1]), point)

    def logp(value: Any, d: Any, alpha: Any, lam: Any) -> TensorVariable:
        scales = strata.multipliers(d) * lam
        return _log_determinant(d) + on_the_cone(
            strata.to_eigenvalues(value, d),
            d,
            lambda x: gamma_kernel(alpha, scales / x) - pt.log(x),
            alpha > 0,
            lam > 0,
            msg="d >= 2, alpha > 0, lam > 0",
        )


def covariance_params(spans: Any, prior: StrataPrior) -> dict[str, Any]:
    """The d, alpha and lam that stand for ``prior``, given each level's rows per group."""
    d = np.rint(np.divide(spans, [*spans[1:], 1])).astype(int)
    lam = np.append(prior.scales, prior.within[1]) / strata.multipliers(d)
    return {"d": d, "alpha": np.append(prior.shapes, prior.within[0]), "lam": lam}


class NestedConeTransform(Transform):
    """From the cone to the whole space: the logarithms of the eigenvalues."""

    name = "cone"
    ndim_supp = 1

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return _sized(pt.log(strata.to_eigenvalues(value, inputs[2])), inputs[2])

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return _entries(pt.exp(value), inputs[2])

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return value.sum(axis=-1) - _log_determinant(inputs[2])


@_default_transform.register(MeanSizeNestedRV)
@_default_transform.register(NestedCSCovarianceRV)
def _nested_cone_transform(op: ConeRV, rv: TensorVariable) -> NestedConeTransform:
    return NestedConeTransform()


def _entries(eigenvalues: TensorVariable, d: TensorVariable) -> TensorVariable:
    return _sized(strata.to_entries(eigenvalues, d), d)


def _sized(vector: TensorVariable, d: TensorVariable) -> TensorVariable:
    shape = (*[None] * (vector.ndim - 1), d.type.shape[0] + 1)
    return pt.specify_shape(vector.astype("floatX"), shape)


def _log_determinant(d: TensorVariable) -> TensorVariable:
    """The log determinant of the linear map from the entries to the eigenvalues."""
    return pt.log(strata.rows_per_group(d)).sum()
