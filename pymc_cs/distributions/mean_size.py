"""The priors on the cone when they are given a ``mean_size``, as ``fit``'s default prior is.

The inverse gammas are then on the stratum variances of groups of that size, which are positive
combinations of the eigenvalues. The prior is restricted to the cone, and normalised there.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import floatX
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.cone_prior import ConeRV, log_determinant, on_the_cone, to_entries
from pymc_cs.distributions.nested import strata
from pymc_cs.distributions.parameters import has_tensor
from pymc_cs.engine.strata_prior import StrataPrior

# Draws are by rejection, so a prior must keep at least this much of its mass.
_LEAST_MASS = 1e-3
# A draw takes this many tries per unit of mass, which all fail with a chance below exp(−40).
_TRIES = 40


class MeanSizeRV(ConeRV):
    """Its parameters are d, alpha, lam and mean_size, and then what follows from those four.

    That is the scales, the matrix from the eigenvalues to the strata, and the mass in the cone.
    """

    extended_signature = "[rng],[size],(),(k),(k),(),(k),(k,k),()->[rng],(k)"
    #: The eigenvalues of the covariance are those of the value, to this power.
    power = 1

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        d, alpha, _, _, scales, weights, mass = params
        shape = (pt.ceil(_TRIES / mass).astype("int64"), *size, alpha.type.shape[-1])
        next_rng, gammas = pm.Gamma.dist(alpha, 1.0, shape=shape, rng=rng).owner.outputs
        tries = pt.dot(scales / gammas, pt.linalg.inv(weights))
        is_valid = pt.all(tries > 0, axis=-1, keepdims=True)
        is_first = is_valid & pt.eq(pt.cumsum(is_valid.astype("int64"), axis=0), 1)
        return next_rng, to_entries(pt.switch(is_first, tries, 0).sum(axis=0) ** cls.power, d)

    @classmethod
    def logp(cls, value: Any, *params: Any) -> TensorVariable:
        d, alpha, _, _, scales, weights, mass = params

        def log_density(eigenvalues: TensorVariable) -> TensorVariable:
            variances = pt.dot(eigenvalues**cls.power, weights)
            jacobian = pt.log(pt.diagonal(weights)) + (cls.power - 1) * pt.log(eigenvalues)
            return pm.logp(pm.InverseGamma.dist(alpha, scales), variances) + jacobian

        return log_determinant(d) - pt.log(mass) + on_the_cone(value, d, log_density, msg="d >= 2")

    @classmethod
    def support_point(cls, rv: Any, size: Any, *params: Any) -> TensorVariable:
        d, alpha, _, _, scales, _, _ = params
        entries = to_entries((scales / alpha) ** cls.power, d)
        return pt.full((*size, alpha.type.shape[-1]), entries, dtype="floatX")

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
        # As among the eigenvalues, the within variance comes last.
        square = np.column_stack([np.roll(weights, -1, axis=0), np.eye(d.size + 1)[-1]])
        numbers = [alpha, lam, mean_size, scales, square, mass]
        params = [pt.constant(d, dtype="int64"), *(pt.constant(floatX(x)) for x in numbers)]
        return cls.distribution.dist(params, **kwargs)


class MeanSizeCovarianceRV(MeanSizeRV):
    name = "CSCovariance"


class MeanSizePrecisionRV(MeanSizeRV):
    name, power = "CSPrecision", -1


class MeanSizeNestedRV(MeanSizeRV):
    name = "NestedCSCovariance"
    extended_signature = "[rng],[size],(l),(k),(k),(l),(k),(k,k),()->[rng],(k)"
