"""The density and the draws of nested groups, in one pass from the members outwards.

A group whose parts have the covariance D, and which adds σ·11ᵀ, differs from them only along its
weighted mean. That has the weight H = 1ᵀD⁻¹1 before, and H/(1 + σ·H) after; σ may be negative.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.grouped import InvalidGroups
from pymc_cs.distributions.nested import strata
from pymc_cs.distributions.nested.layouts import Layout
from pymc_cs.exact.normal import LOG_2PI

# PyTensor 2.38 rewrites a constant 0 over a variable for ever.
_NOT_ZERO = 1e-300
_TOO_LARGE = (
    "A group is larger than the d of its covariance allows. Check the data that were set, or give "
    "the prior a d as large as any group that you will use."
)


def logp_by_group(layout: Layout, value: Any, mu: Any, cov: Any, d: Any) -> TensorVariable:
    """The log density of each outermost group. NaN marks an absent member."""
    present = ~pt.isnan(value)
    sizes = layout.total(present.astype("floatX"), 0)
    within, *components = _components(layout, cov, d, sizes)
    # A mean that all members share stays out of the sums, which are then constants.
    shared = all(mu.type.broadcastable[-layout.n_axes :])
    values = value if shared else value - mu
    means = layout.total(pt.switch(present, values, 0), 0) / pt.maximum(sizes, 1)
    scatter = layout.total(pt.switch(present, values - layout.spread(means, 0), 0) ** 2, 0)

    weights = (sizes + _NOT_ZERO) / within
    deviance = sizes * (LOG_2PI + pt.log(within)) + (scatter + _NOT_ZERO) / within
    for level, component in enumerate(components):
        if level:
            sizes = layout.total(sizes, level)
            total = layout.total(weights, level)
            centres = layout.total(weights * means, level) / pt.switch(sizes > 0, total, 1)
            misfit = weights * (means - layout.spread(centres, level)) ** 2
            weights, means, deviance = total, centres, layout.total(deviance + misfit, level)
        deviance += pt.log1p(component * weights)
        weights /= 1 + component * weights
    deviance += weights * (means - mu if shared else means) ** 2
    return pt.switch(sizes > 0, -deviance / 2, 0)


def checked(layout: Layout, logp: TensorVariable, value: Any, cov: Any, d: Any) -> TensorVariable:
    """The log density of whole values, with −∞ for an infinite one, and the cone's condition."""
    infinite = pt.isinf(value).any(axis=tuple(range(-layout.n_axes, 0)))
    return check_parameters(
        pt.switch(infinite, -np.inf, logp),
        strata.to_eigenvalues(cov, d) > 0,
        msg="cov is positive definite for groups of d",
    )


def correlate(layout: Layout, noise: TensorVariable, cov: Any, d: Any) -> TensorVariable:
    """Stretch white noise along each group's weighted mean, which is independent of the rest."""
    sizes = layout.total(pt.ones_like(noise), 0)
    within, *components = _components(layout, cov, d, sizes)
    values = pt.sqrt(within) * noise
    weights, means, shifts = pt.ones_like(noise) / within, values, []
    for level, component in enumerate(components):
        total = layout.total(weights, level)
        centres = layout.total(weights * means, level) / pt.switch(total > 0, total, 1)
        inflation = 1 + component * total
        weights, means = total / inflation, pt.sqrt(inflation) * centres
        shifts.append(means - centres)
    shift = 0
    for level in reversed(range(layout.depth)):
        shift = layout.spread(shift + shifts[level], level)
    return values + shift


def _components(layout: Layout, cov: Any, d: Any, sizes: Any) -> list[TensorVariable]:
    """Each level's part of the variance, once no group exceeds d: data can be swapped."""
    fits, counts = np.True_, sizes
    for level in range(layout.depth):
        if level:
            counts = layout.total((counts > 0).astype("floatX"), level)
        fits &= pt.all(counts <= d[-1 - level])
    parts = strata.components_of(CheckAndRaise(InvalidGroups, _TOO_LARGE)(cov, fits))
    return [pt.shape_padright(parts[..., at], layout.n_axes) for at in range(layout.depth + 1)]
