"""One group of a compound-symmetric normal: its density, and its absent members."""

from typing import Any

import numpy as np

from pymc_cs.engine.cone import between_of_size

LOG_2PI = float(np.log(2 * np.pi))


def group_log_density(size: Any, mean: Any, squares: Any, between: Any, within: Any, d: int) -> Any:
    """The log density of ``size`` residuals, from their mean and their sum of squares about it."""
    group_between = between_of_size(size, between, within, d)
    log_determinant = np.log(group_between) + (size - 1) * np.log(within)
    distance = size * mean**2 / group_between + squares / within
    return -0.5 * (size * LOG_2PI + log_determinant + distance)


def absent_members(size: Any, between: Any, within: Any, d: Any) -> tuple[Any, Any]:
    """What ``size`` observed members say of the others: a (shrinkage, covariance) pair.

    The others' residuals have mean ``shrinkage`` × the observed mean residual, and covariance
    matrix ``within``·I + ``covariance``·11ᵀ.
    """
    share = (between - within) / d / between_of_size(size, between, within, d)
    return size * share, within * share
