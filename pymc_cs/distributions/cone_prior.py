"""What the priors on the cone share: their ops, their support and their transform.

``d`` is a number for compound symmetry, and for nested groups a vector with one for each level.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.nested import strata
from pymc_cs.distributions.parameters import ending_in, require_last_lengths
from pymc_cs.distributions.symbolic import DrawnRV
from pymc_cs.engine import cone
from pymc_cs.engine.prior import scale_multipliers


class ConeRV(DrawnRV):
    """A random covariance or precision, as its distinct entries. Its first parameter is d."""


class GammaRV(ConeRV):
    """A covariance whose eigenvalues are independent inverse gammas, or a precision of gammas."""

    extended_signature = "[rng],[size],(),(2),(2)->[rng],(2)"
    is_precision = False

    @classmethod
    def from_gammas(cls, gammas: Any, d: TensorVariable, lam: TensorVariable) -> TensorVariable:
        """The entries that these gammas of rate one give."""
        return to_entries(multipliers(d) * (gammas / lam if cls.is_precision else lam / gammas), d)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        d, alpha, lam = params
        shape = (*size, alpha.type.shape[-1])
        next_rng, gammas = pm.Gamma.dist(alpha, 1.0, shape=shape, rng=rng).owner.outputs
        return next_rng, cls.from_gammas(gammas, d, lam)

    @classmethod
    def support_point(cls, rv: Any, size: Any, d: Any, alpha: Any, lam: Any) -> TensorVariable:
        """The mode of the log eigenvalues, which unlike the mean exists for every shape."""
        return pt.full((*size, alpha.type.shape[-1]), cls.from_gammas(alpha, d, lam))

    @classmethod
    def logp(cls, value: Any, d: Any, alpha: Any, lam: Any) -> TensorVariable:
        def log_density(x: TensorVariable) -> TensorVariable:
            gammas = lam / multipliers(d) * x if cls.is_precision else multipliers(d) * lam / x
            return alpha * pt.log(gammas) - gammas - pt.gammaln(alpha) - pt.log(x)

        message = "d >= 2, alpha > 0, lam > 0"
        if cls.is_precision:
            message += " (with m and beta: -beta[0] < beta[1] < (d-1)*beta[0])"
        logp = on_the_cone(value, d, log_density, alpha > 0, lam > 0, msg=message)
        return log_determinant(d) + logp


def to_eigenvalues(entries: TensorVariable, d: TensorVariable) -> TensorVariable:
    if d.ndim:
        return strata.to_eigenvalues(entries, d)
    return pt.stack(cone.eigenvalues(entries[..., 0], entries[..., 1], d), axis=-1)


def to_entries(eigenvalues: TensorVariable, d: TensorVariable) -> TensorVariable:
    if d.ndim:
        return _sized(strata.to_entries(eigenvalues, d), d)
    return pt.stack(cone.entries(eigenvalues[..., 0], eigenvalues[..., 1], d), axis=-1)


def multipliers(d: TensorVariable) -> TensorVariable:
    """The eigenvalues per unit of the generating variables."""
    return strata.multipliers(d) if d.ndim else pt.stack(scale_multipliers(d.astype("floatX")))


def log_determinant(d: TensorVariable) -> TensorVariable:
    """The log determinant of the linear map from the entries to the eigenvalues."""
    return pt.log(strata.rows_per_group(d)).sum() if d.ndim else pt.log(d.astype("floatX"))


def _sized(vector: TensorVariable, d: TensorVariable) -> TensorVariable:
    """The vector as floatX, with an entry for each level and one more in its type."""
    return ending_in(vector.astype("floatX"), d.type.shape[0] + 1)


def on_the_cone(
    value: TensorVariable, d: TensorVariable, log_density: Any, *conditions: Any, msg: str
) -> TensorVariable:
    """The sum of ``log_density`` over a value's distinct eigenvalues; −∞ outside the cone."""
    eigenvalues = to_eigenvalues(value, d)
    inside = (eigenvalues > 0) & ~pt.isinf(eigenvalues)
    # The stand-in keeps NaN out of the gradient.
    terms = pt.switch(inside, log_density(pt.switch(inside, eigenvalues, 1.0)), -float("inf"))
    return check_parameters(terms.sum(axis=-1), d >= 2, *conditions, msg=msg)


def require_pair_shape(name: str, kwargs: dict[str, Any]) -> None:
    require_last_lengths((2,), kwargs, f"A {name} value is a (diagonal, off-diagonal) pair")


class ConeTransform(Transform):
    """From the cone to the whole space: the logarithms of the distinct eigenvalues."""

    name = "cone"
    ndim_supp = 1

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        logs = pt.log(to_eigenvalues(value, d := _size(inputs)))
        return _sized(logs, d) if d.ndim else logs

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return to_entries(pt.exp(value), _size(inputs))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return value.sum(axis=-1) - log_determinant(_size(inputs))


def _size(inputs: tuple) -> TensorVariable:
    _rng, _batch, d, *_ = inputs
    return d.astype("floatX")


@_default_transform.register(ConeRV)
def _cone_transform(op: ConeRV, rv: TensorVariable) -> ConeTransform:
    return ConeTransform()
