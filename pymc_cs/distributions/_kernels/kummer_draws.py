"""Exact Kummer-beta draws, by rejection in the log odds.

The envelope is flat around the density's one peak and exponential on either side. It is fitted to
each set of parameters, so the acceptance rate does not decay as they grow. Names are as in
``hyp1f1``.
"""

import math

import numpy as np

from pymc_cs.distributions._kernels.elementary import MAX_PANELS, expit, is_positive
from pymc_cs.distributions._kernels.hyp1f1 import changes_below, peak_log_odds, slope_and_bend
from pymc_cs.distributions._kernels.jit import kernel

_MAX_PROPOSALS = 100_000
_SMALLEST = float(np.finfo(np.float64).tiny)


@kernel
def _log_height_below(a: float, b: float, z: float, peak: float, distance: float) -> float:
    log_u, log_rest, u = changes_below(expit(peak), expit(-peak), distance)
    return a * log_u + b * log_rest + z * u


@kernel
def envelope_below(a: float, b: float, z: float, peak: float) -> tuple[float, float, float, float]:
    """Below the peak: the envelope's area and flat width, and its tail's log height and rate.

    The log density's slope is a quadratic in u that equals a at u = 0 and has no minimum between
    there and the peak. So below any point it is at least the smaller of a and the slope there.
    Any width therefore gives a valid envelope; the search only makes it tight.
    """
    width = 0.7 / max(slope_and_bend(a, b, z, peak)[1], 1.0)
    best = (math.inf, math.nan, math.nan, math.nan)
    for _ in range(MAX_PANELS):
        log_height = _log_height_below(a, b, z, peak, width)
        rate = min(a, slope_and_bend(a, b, z, peak - width)[0])
        if rate > 0.0:
            area = width + math.exp(log_height) / rate
            if area >= best[0]:
                break
            best = (area, width, log_height, rate)
        width *= 1.5
    return best


@kernel
def _draw_log_odds(rng: np.random.Generator, a: float, b: float, z: float) -> float:
    peak = peak_log_odds(a, b, z)
    below, above = envelope_below(a, b, z, peak), envelope_below(b, a, -z, -peak)
    for _ in range(_MAX_PROPOSALS):
        is_below = rng.random() * (below[0] + above[0]) < below[0]
        area, width, log_height, rate = below if is_below else above
        distance, log_envelope = rng.random() * area, 0.0
        if distance > width:
            decay = rng.standard_exponential()
            distance, log_envelope = width + decay / rate, log_height - decay
        threshold = log_envelope - rng.standard_exponential()
        if is_below and _log_height_below(a, b, z, peak, distance) > threshold:
            return peak - distance
        if not is_below and _log_height_below(b, a, -z, -peak, distance) > threshold:
            return peak + distance
    raise ValueError("KummerBeta: the parameters are too extreme to draw from in double precision")


@kernel
def draw_kummer_beta(
    rng: np.random.Generator, alpha: float, beta: float, lam: float, loc: float, scale: float
) -> float:
    """One draw, strictly inside the support."""
    if not (is_positive(alpha) and is_positive(beta) and is_positive(scale)):
        raise ValueError("KummerBeta: alpha, beta and scale must be positive and finite")
    if not (math.isfinite(lam) and math.isfinite(loc)):
        raise ValueError("KummerBeta: lam and loc must be finite")
    t = _draw_log_odds(rng, alpha, beta, -lam)
    upper = loc + scale
    draw = loc + scale * expit(t) if t < 0.0 else upper - scale * expit(-t)
    # A shape below 1 piles up mass that would round onto an end, where logp is infinite.
    lowest = loc + max(abs(loc) * 2.0**-52, max(scale, 1.0) * _SMALLEST)
    highest = upper - max(abs(upper), scale) * 2.0**-52
    return min(max(draw, lowest), highest) if lowest < highest else draw


@kernel
def draw_kummer_betas(
    rng: np.random.Generator,
    alpha: np.ndarray,
    beta: np.ndarray,
    lam: np.ndarray,
    loc: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """One draw for each entry of the parameter vectors."""
    draws = np.empty(alpha.size)
    for i in range(draws.size):
        draws[i] = draw_kummer_beta(rng, alpha[i], beta[i], lam[i], loc[i], scale[i])
    return draws
