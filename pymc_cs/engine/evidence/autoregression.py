"""The evidence for a stationary AR(1) covariance, whose correlation at lag k is ρ^k.

With u = (1 − ρ)/2, v = (1 + ρ)/2 and the innovations' precision τ, the precision matrix has the
determinant 4·u·v·τ^d, and its quadratic form is τ·(v²·differences + u²·sums + 2·u·v·ends). Every
term is positive, so nothing cancels as ρ nears ±1. τ integrates out, which leaves log(v/u).
"""

import numpy as np
from scipy.special import expit, gammaln

from pymc_cs.engine.integration.line import LineDensity


def autoregression_ratio(
    residuals: np.ndarray, count: float, weight: float, extra_shape: float
) -> float:
    """log Z(posterior) / Z(prior), for ``count`` subjects' residuals in order of time.

    The prior has the weight of the other structures', and the data's variance and lag-one
    correlation. On two occasions it is the prior of compound symmetry.
    """
    d = residuals.shape[1]
    earlier, later = residuals[:, :-1], residuals[:, 1:]
    parts = (later - earlier, later + earlier, residuals[:, [0, -1]])
    squares = np.array([np.sum(part**2) for part in parts])
    shares = squares[:2] / squares[:2].sum()
    of_prior = weight * np.sum(residuals**2) / count / d * np.append(4 * (d - 1) * shares, 2)
    after = _log_integral(of_prior + squares, weight + count, d, extra_shape)
    return after - _log_integral(of_prior, weight, d, extra_shape)


def _log_integral(squares: np.ndarray, count: float, d: int, extra_shape: float) -> float:
    shape, power = count * d / 2 + 2 * extra_shape, count / 2 + extra_shape

    def log_density(log_odds: np.ndarray) -> np.ndarray:
        u, v = expit(-log_odds), expit(log_odds)
        form = squares @ [v**2, u**2, 2 * u * v]
        return power * np.log(4 * u * v) - shape * np.log(form / 2)

    return float(gammaln(shape) + LineDensity(log_density, (power, power)).log_mass[0])
