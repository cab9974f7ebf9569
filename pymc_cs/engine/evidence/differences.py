"""The posterior of the difference between the ICCs of two independent populations."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

from pymc_cs.engine.cone import icc
from pymc_cs.engine.line.solution import LineSolution

# Even steps in the normal score follow both the centre and the tails of any distribution.
_SCORES = np.linspace(-6, 6, 2401)
_LEVELS, _WEIGHTS = ndtr(_SCORES), softmax(-(_SCORES**2) / 2)


def icc_quantiles(solution: LineSolution) -> np.ndarray:
    """The ICC at the levels that :func:`difference_summary` expects."""
    return np.maximum.accumulate(icc(solution.ppf(_LEVELS), solution.d))


def difference_summary(first: np.ndarray, second: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The mean, the sd, the quantiles at ``levels`` and P(> 0) of ``first`` less ``second``."""
    means = _WEIGHTS @ first, _WEIGHTS @ second
    variances = _WEIGHTS @ (first - means[0]) ** 2, _WEIGHTS @ (second - means[1]) ** 2
    # Over the narrower of the two, the wider one's distribution function is smooth.
    wide, narrow = (first, -second) if variances[0] > variances[1] else (-second[::-1], first)

    def excess(point: float, level: float) -> float:
        return _WEIGHTS @ ndtr(np.interp(point - narrow, wide, _SCORES, -np.inf, np.inf)) - level

    quantiles = [brentq(excess, -2.5, 2.5, args=(level,), xtol=1e-14) for level in levels]
    positive = np.clip(-excess(0, 1), 0, 1)
    return np.array([means[0] - means[1], np.sqrt(sum(variances)), *quantiles, positive])
