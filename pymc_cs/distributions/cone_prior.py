"""What the priors on the cone share: their op, their support and their transform to the plane."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.parameters import current_length, last_axis
from pymc_cs.distributions.symbolic import DrawnRV
from pymc_cs.engine import cone
from pymc_cs.engine.prior import scale_multipliers


class ConeRV(DrawnRV):
    """A random covariance or precision, as its distinct entries. Its first parameter is d."""


def to_eigenvalues(pair: TensorVariable, d: Any) -> TensorVariable:
    return pt.stack(cone.eigenvalues(pair[..., 0], pair[..., 1], d), axis=-1)


def to_pair(eigenvalues: TensorVariable, d: Any) -> TensorVariable:
    return pt.stack(cone.entries(eigenvalues[..., 0], eigenvalues[..., 1], d), axis=-1)


def multipliers(d: TensorVariable) -> TensorVariable:
    """The eigenvalues per unit of the two generating variables."""
    return pt.stack(scale_multipliers(d.astype("floatX")))


def unit_gammas(rng: Any, size: tuple, alpha: TensorVariable) -> list[Any]:
    """The next random state, and pairs of gammas of rate one."""
    return pm.Gamma.dist(alpha, 1.0, shape=(*size, 2), rng=rng).owner.outputs


def on_the_cone(
    eigenvalues: TensorVariable, d: TensorVariable, log_density: Any, *conditions: Any, msg: str
) -> TensorVariable:
    """The sum of ``log_density`` over a value's distinct eigenvalues; −∞ outside the cone."""
    inside = (eigenvalues > 0) & ~pt.isinf(eigenvalues)
    # The stand-in keeps NaN out of the gradient.
    terms = pt.switch(inside, log_density(pt.switch(inside, eigenvalues, 1.0)), -float("inf"))
    return check_parameters(terms.sum(axis=-1), d >= 2, *conditions, msg=msg)


def gamma_kernel(alpha: TensorVariable, argument: TensorVariable) -> TensorVariable:
    """The log density of log x for a gamma or an inverse gamma, given rate·x or scale/x."""
    return alpha * pt.log(argument) - argument - pt.gammaln(alpha)


def filled(size: TensorVariable, pair: TensorVariable) -> TensorVariable:
    """A batch of this size that repeats ``pair``."""
    return pt.full((*size, 2), pair)


def require_pair_shape(name: str, kwargs: dict[str, Any]) -> None:
    """Refuse a ``shape`` or ``dims`` whose last length is not 2, which PyMC would replace."""
    length = current_length(last_axis(kwargs))
    if length not in (2, None):
        raise ValueError(
            f"A {name} value is a (diagonal, off-diagonal) pair, so the last of its `shape` or "
            f"`dims` must have length 2; got {length}."
        )


class ConeTransform(Transform):
    """From the cone to the plane: the logarithms of the two eigenvalues."""

    name = "cone"
    ndim_supp = 1

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.log(to_eigenvalues(value, _size(inputs)))

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return to_pair(pt.exp(value), _size(inputs))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return value.sum(axis=-1) - pt.log(_size(inputs))


def _size(inputs: tuple) -> TensorVariable:
    _rng, _batch, d, *_ = inputs
    return d.astype("floatX")


@_default_transform.register(ConeRV)
def _cone_transform(op: ConeRV, rv: TensorVariable) -> ConeTransform:
    return ConeTransform()
