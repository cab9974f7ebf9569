"""The Kummer-beta CDF: a part of Euler's integral over the whole."""

import math

from pymc_cs.distributions._kernels.elementary import complement, expit, is_positive
from pymc_cs.distributions._kernels.hyp1f1 import (
    changes_below,
    integrate_around,
    integrate_below,
    peak_log_odds,
)
from pymc_cs.distributions._kernels.jit import kernel

ValueAndGradient = tuple[float, float, float, float, float]


@kernel
def _log_tail_below(t: float, a: float, b: float, z: float, peak: float) -> ValueAndGradient:
    whole, whole_log_u, whole_log_rest, whole_u = integrate_around(a, b, z, peak)
    tail, tail_log_u, tail_log_rest, tail_u = integrate_below(a, b, z, t)
    log_u, log_rest, u = changes_below(expit(peak), expit(-peak), peak - t)
    return (
        a * log_u + b * log_rest + z * u + math.log(tail / whole),
        1.0 / tail,
        log_u + tail_log_u - whole_log_u,
        log_rest + tail_log_rest - whole_log_rest,
        u + tail_u - whole_u,
    )


@kernel
def kummer_log_cdf(t: float, a: float, b: float, z: float) -> ValueAndGradient:
    """log P(log odds ≤ t) under u^(a−1) (1−u)^(b−1) e^(zu), and its derivatives in t, a, b, z."""
    if not (is_positive(a) and is_positive(b) and math.isfinite(z) and math.isfinite(t)):
        return math.nan, math.nan, math.nan, math.nan, math.nan
    peak = peak_log_odds(a, b, z)
    if t <= peak:
        return _log_tail_below(t, a, b, z, peak)
    log_above, by_t, by_b, by_a, by_z = _log_tail_below(-t, b, a, -z, -peak)
    log_below, slope = complement(log_above)
    return log_below, -slope * by_t, slope * by_a, slope * by_b, -slope * by_z
