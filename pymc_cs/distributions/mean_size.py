"""The priors on the cone when they are given a ``mean_size``, as ``fit``'s default prior is.

The inverse gammas are then on the stratum variances of groups of that size, which are positive
combinations of the eigenvalues. The prior is restricted to the cone, and normalised there.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.pytensorf import floatX
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.cone_prior import ConeRV, on_the_cone
from pymc_cs.distributions.nested import strata
from pymc_cs.distributions.parameters import has_tensor
from pymc_cs.engine.strata_prior import StrataPrior

# Draws are by rejection, so a prior must keep at least this much of its mass.
_LEAST_MASS = 1e-3


class MeanSizeRV(ConeRV):
    """Its parameters are d, alpha, lam and mean_size, and then what follows from those four.

    That is the scales, the matrix from the eigenvalues to the strata, and the mass in the cone.
    """

    #: The eigenvalues of the covariance are those of the value, to this power.
    power = 1

    @classmethod
    def eigenvalues(cls, value: Any, d: Any) -> Any:
        return strata.to_eigenvalues(value, pt.atleast_1d(d)) ** cls.power

    @classmethod
    def value(cls, eigenvalues: Any, d: Any, length: int) -> Any:
        entries = strata.to_entries(eigenvalues**cls.power, pt.atleast_1d(d))
        return pt.specify_shape(entries, (*[None] * (entries.ndim - 1), length))

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        d, alpha, _, _, scales, weights, mass = params
        length, n_tries = alpha.type.shape[-1], pt.ceil(40 / mass).astype("int64")
        gammas = pm.Gamma.dist(alpha, 1.0, shape=(n_tries, *size, length), rng=rng)
        tries = pt.dot(scales / gammas, pt.linalg.inv(weights))
        is_valid = pt.all(tries > 0, axis=-1, keepdims=True)
        is_first = is_valid & pt.eq(pt.cumsum(is_valid.astype("int64"), axis=0), 1)
        return gammas.owner.outputs[0], cls.value(pt.switch(is_first, tries, 0).sum(0), d, length)

    @classmethod
    def logp(cls, value: Any, d: Any, alpha: Any, *params: Any) -> TensorVariable:
        _, _, scales, weights, mass = params
        levels = pt.atleast_1d(d)

        def log_density(of_value: TensorVariable) -> TensorVariable:
            variances = pt.dot(of_value**cls.power, weights)
            jacobian = pt.log(pt.diagonal(weights)) + (cls.power - 1) * pt.log(of_value)
            return pm.logp(pm.InverseGamma.dist(alpha, scales), variances) + jacobian

        constant = pt.log(strata.rows_per_group(levels)).sum() - pt.log(mass)
        return constant + on_the_cone(value, d, log_density, msg="d >= 2")

    @classmethod
    def support_point(cls, size: Any, d: Any, alpha: Any, *params: Any) -> TensorVariable:
        length = alpha.type.shape[-1]
        return pt.full((*size, length), cls.value(params[2] / alpha, d, length))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        methods = {
            "rv_op": cls.rv_op,
            "logp": lambda *arguments: cls.logp(*arguments),
            "support_point": lambda rv, *arguments: cls.support_point(*arguments),
        }
        cls.distribution = type(cls.name, (Continuous,), {"rv_type": cls, **methods})

    @classmethod
    def dist(cls, d: Any, alpha: Any, lam: Any, mean_size: Any, **kwargs: Any) -> TensorVariable:
        """The distribution, from plain numbers. Levels come outermost first."""
        given = [d, alpha, lam, mean_size]
        if any(map(has_tensor, given)):
            raise ValueError(f"With `mean_size`, the parameters of {cls.name} must be numbers.")
        d, (alpha, lam, mean_size) = np.asarray(d), (np.asarray(x, float) for x in given[1:])
        levels = np.atleast_1d(d)
        spans = strata.rows_per_group(levels)[:0:-1]
        if not (alpha.shape == lam.shape == (d.size + 1,) and (np.minimum(alpha, lam) > 0).all()):
            raise ValueError(
                f"With `mean_size`, `alpha` and `lam` must each be {d.size + 1} positive numbers."
            )
        shares = mean_size / spans if mean_size.shape == d.shape else np.zeros(1)
        if not (shares[0] > 0 and np.all(np.diff(shares, append=1) >= -1e-12)):
            raise ValueError(
                "`mean_size` needs a positive number of rows for each level of `d`. None may "
                "exceed a full group, or fill more of one than the level inside it does; got "
                f"{mean_size}."
            )
        scales = lam * strata.multipliers(levels) ** cls.power
        prior = StrataPrior(alpha[:-1], scales[:-1], (alpha[-1], scales[-1]), mean_size)
        weights = prior.weights(np.tri(d.size), spans, positive=False)
        if (mass := prior.prob_reached(weights)) < _LEAST_MASS:
            raise ValueError(
                f"At this `mean_size`, only {mass:.1g} of the prior is positive definite for d={d}."
            )
        # As in every value, w comes last.
        square = np.column_stack([np.roll(weights, -1, axis=0), np.eye(d.size + 1)[-1]])
        numbers = [alpha, lam, mean_size, scales, square, mass]
        params = [pt.constant(d, dtype="int64"), *(pt.constant(floatX(x)) for x in numbers)]
        return cls.distribution.dist(params, **kwargs)


class MeanSizeCovarianceRV(MeanSizeRV):
    name = "CSCovariance"
    extended_signature = "[rng],[size],(),(k),(k),(),(k),(k,k),()->[rng],(k)"


class MeanSizePrecisionRV(MeanSizeRV):
    name, power = "CSPrecision", -1
    extended_signature = MeanSizeCovarianceRV.extended_signature


class MeanSizeNestedRV(MeanSizeRV):
    name = "NestedCSCovariance"
    extended_signature = "[rng],[size],(l),(k),(k),(l),(k),(k,k),()->[rng],(k)"
