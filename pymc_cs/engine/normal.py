"""One group of a compound-symmetric normal: its density, and its absent members."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cs.engine.cone import between_of_size

LOG_2PI = float(np.log(2 * np.pi))
# PyTensor 2.38 rewrites a constant 0 over a variable for ever. Groups of one would give it that.
_NOT_ZERO = float(np.finfo(float).tiny)


def group_log_density(
    size: Any,
    mean: Any,
    scatter: Any,
    between: Any,
    within: Any,
    d: Any,
    log: Callable[[Any], Any] = np.log,
) -> Any:
    """Log density of ``size`` residuals, from their mean and their sum of squares about it.

    It is zero for an empty group. Pass PyTensor's ``log`` to build a graph.
    """
    own_between = between_of_size(size, between, within, d)
    log_determinant = log(own_between) + (size - 1) * log(within)
    distance = (size * mean**2 + _NOT_ZERO) / own_between + (scatter + _NOT_ZERO) / within
    return -0.5 * (size * LOG_2PI + log_determinant + distance)


def absent_members(size: Any, between: Any, within: Any, d: Any) -> tuple[Any, Any]:
    """What ``size`` observed members say of the others: a (shrinkage, covariance) pair.

    The others' residuals have mean ``shrinkage`` × the observed mean residual, and covariance
    matrix ``within``·I + ``covariance``·11ᵀ.
    """
    share = (between - within) / d / between_of_size(size, between, within, d)
    return size * share, within * share
