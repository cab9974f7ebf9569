"""Quantiles of many distributions at once, from their distribution functions."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

#: Maps points, and the flat positions of the quantiles that they are for, to CDFs and densities.
Cdf = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# A last step of this many normal scores leaves an error of about its square.
LAST_STEP = 2e-5
_NEWTON_STEPS = 10


def invert(
    cdf: Cdf,
    conditional: np.ndarray,
    start: np.ndarray,
    levels: np.ndarray,
    last_step: float = LAST_STEP,
) -> np.ndarray:
    """Mixtures' quantiles (quantities × levels), from their parts' (quantities × levels × parts).

    Newton's method on the normal score against asinh(x), on which scales even heavy tails are
    nearly straight. It falls back on bisection between the parts' quantiles.
    """
    low = np.arcsinh(conditional.min(axis=2)).ravel() - 1e-6
    high = np.arcsinh(conditional.max(axis=2)).ravel() + 1e-6
    found = np.clip(np.arcsinh(start).ravel(), low, high)
    point, open_ = found.copy(), np.arange(len(found))
    target = np.tile(ndtri(levels), len(start))
    for step in range(150):
        with np.errstate(all="ignore"):
            below, density = cdf(np.sinh(point), open_)
            score = ndtri(np.minimum(below, 1))
            gap = target - score
            slope = density * np.cosh(point) * np.sqrt(2 * np.pi) * np.exp(score**2 / 2)
            low, high = np.where(gap > 0, point, low), np.where(gap > 0, high, point)
            point = point + gap / slope
        trusted = (low <= point) & (point <= high)
        done = trusted & (np.abs(gap) < last_step)
        if step >= _NEWTON_STEPS and step % 2:
            trusted = done
        found[open_] = point = np.where(trusted, point, (low + high) / 2)
        left = ~done & (high - low > 1e-12)
        if not left.any():
            break
        if not left.all():
            open_, target, point, low, high = (v[left] for v in (open_, target, point, low, high))
    return np.sinh(found).reshape(start.shape)
