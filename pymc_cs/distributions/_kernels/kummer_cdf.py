"""A Kummer-beta tail probability, as a part of Euler's integral over the whole.

Both are divided by the integrand's peak height, so that their logs are small and subtract without
loss. They are two kernels because many points share one whole. Names are as in ``hyp1f1``. Moving
the peak does not change its height to first order, so the derivatives may hold it fixed.
"""

import math

from pymc_cs.distributions._kernels.elementary import expit, have_reliable_tails
from pymc_cs.distributions._kernels.hyp1f1 import (
    changes_below,
    integrate_around,
    integrate_below,
    peak_log_odds,
)
from pymc_cs.distributions._kernels.jit import kernel


@kernel
def log_relative_whole(a: float, b: float, z: float) -> tuple[float, float, float, float]:
    """The log of the whole integral, and its derivatives in a, b and z."""
    if not (have_reliable_tails(a, b) and math.isfinite(z)):
        return math.nan, math.nan, math.nan, math.nan
    mass, log_u, log_rest, u = integrate_around(a, b, z, peak_log_odds(a, b, z))
    return math.log(mass), log_u, log_rest, u


@kernel
def log_relative_tail(
    t: float, a: float, b: float, z: float, upper: float
) -> tuple[float, float, float, float, float, float]:
    """The log of the integral above t if ``upper`` is 1 and below t if it is 0, then the gradient.

    ``upper`` must say whether t is above the peak: the other tail is best had as a complement.
    """
    if not (have_reliable_tails(a, b) and math.isfinite(z) and math.isfinite(t)):
        return math.nan, math.nan, math.nan, math.nan, math.nan, 0.0
    if upper:
        t, a, b, z = -t, b, a, -z
    peak = peak_log_odds(a, b, z)
    log_u, log_rest, u = changes_below(expit(peak), expit(-peak), peak - t)
    mass, by_a, by_b, by_z = integrate_below(a, b, z, t)
    value = a * log_u + b * log_rest + z * u + math.log(mass)
    if upper:
        return value, -1.0 / mass, by_b + log_rest, by_a + log_u, -by_z - u, 0.0
    return value, 1.0 / mass, by_a + log_u, by_b + log_rest, by_z + u, 0.0
