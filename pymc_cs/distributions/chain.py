"""The density and the draws of groups with any number of nested levels, from the members outwards.

A group whose parts have the covariance D, and which adds σ·11ᵀ, differs from them only along its
weighted mean. That has the weight H = 1ᵀD⁻¹1 before, and H/(1 + σ·H) after; σ may be negative.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.grouped import GroupedRV
from pymc_cs.distributions.layouts import GroupLayout, WideLayout
from pymc_cs.engine.normal import LOG_2PI

# PyTensor 2.38 rewrites a constant 0 over a variable for ever, so sizes and squares are kept off
# zero, as is their product. Arrays, unlike literals, are not cast to float32.
_LEAST_SIZE, _LEAST_SQUARE = np.array(1e-50), np.array(1e-250)


class ChainRV(GroupedRV):
    """One outcome. ``cov`` is the variance, and then the covariances from the innermost out."""

    @staticmethod
    def log_densities(layout: GroupLayout, value: Any, mu: Any, cov: Any, d: Any) -> TensorVariable:
        sizes, means, squares = _statistics(layout, value, mu)
        within, *components = _components(layout, layout.if_groups_fit(cov, sizes, d))
        weights = (sizes + _LEAST_SIZE) / within
        deviance = sizes * (LOG_2PI + pt.log(within)) + (squares + _LEAST_SQUARE) / within
        for level, component in enumerate(components):
            if level:
                sizes, total = layout.total(sizes, level), layout.total(weights, level)
                centres = layout.total(weights * means, level) / pt.switch(sizes > 0, total, 1)
                misfit = weights * (means - layout.spread(centres, level)) ** 2
                weights, means, deviance = total, centres, layout.total(deviance + misfit, level)
            deviance += pt.log1p(component * weights)
            weights /= 1 + component * weights
        return pt.switch(sizes > 0, -(deviance + weights * (means**2 + _LEAST_SQUARE)) / 2, 0)

    @staticmethod
    def correlate(layout: GroupLayout, noise: Any, cov: Any, d: Any) -> TensorVariable:
        # The noise is stretched along each group's weighted mean, which is independent of the rest.
        sizes = layout.sizes()
        within, *components = _components(layout, layout.if_groups_fit(cov, sizes, d))
        values = layout.spread(pt.sqrt(within)) * noise
        weights, centres, shifts = sizes / within, layout.total(values) / pt.maximum(sizes, 1), []
        for level, component in enumerate(components):
            if level:
                total = layout.total(weights, level)
                centres = layout.total(weights * centres, level) / pt.switch(total > 0, total, 1)
                weights = total
            inflation = 1 + component * weights
            shifts.append((pt.sqrt(inflation) - 1) * centres)
            weights, centres = weights / inflation, centres + shifts[-1]
        shift = 0
        for level in reversed(range(layout.depth)):
            shift = layout.spread(shift + shifts[level], level)
        return values + shift


def _components(layout: GroupLayout, cov: TensorVariable) -> list[TensorVariable]:
    """The within variance of each innermost group, and then each level's variance component."""
    entries = [layout.covariances(cov, 1, level) for level in range(layout.depth)]
    inner = [entries[max(at - 1, 0)] for at in range(layout.depth)]
    steps = [item[..., at] - item[..., at + 1] for at, item in enumerate(inner)]
    return [*steps, entries[-1][..., layout.depth]]


def _statistics(layout: GroupLayout, value: Any, mu: Any) -> tuple[Any, Any, Any]:
    """Each innermost group's size, its mean residual, and its sum of squares about that."""
    sizes, means, deviations = layout.centred(value, mu)
    is_table = isinstance(layout, WideLayout) and isinstance(value, Constant) and value.ndim == 2
    if not (is_table and mu.type.broadcastable == (False,) and np.isfinite(value.data).all()):
        return sizes, means, layout.total(deviations**2)
    # For one mean per column, the squares are expanded about the column means, where they do not
    # cancel. A gradient is then left with a single product over the observations.
    column_means = value.data.sum(axis=0) / max(len(value.data), 1)
    table, gap = value.data - column_means, mu - column_means
    row_means = table.mean(axis=1)
    table, gap_centred = table - row_means[:, None], gap - gap.mean()
    squares = (table**2).sum(axis=1) - 2 * pt.dot(table, gap_centred) + (gap_centred**2).sum()
    return sizes, (row_means - gap.mean())[:, None], squares[:, None]
