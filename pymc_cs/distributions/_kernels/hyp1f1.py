"""log 1F1, by quadrature of Euler's integral.

    B(a, b) · 1F1(a; a + b; z) = ∫ u^(a−1) (1−u)^(b−1) e^(zu) du   over (0, 1)

In the log odds t of u the integrand is u^a (1−u)^b e^(zu), which is smooth, bounded and has
exactly one peak. It is integrated outward from that peak, in panels as wide as its local shape
allows, and relative to the peak's height, so nothing overflows and no large terms cancel.

Exchanging u with 1 − u turns (a, b, z, t) into (b, a, −z, −t), so only the walk toward u = 0 is
written out. Throughout, p and q are u and 1 − u where a walk starts.
"""

import math

from pymc_cs.distributions._kernels.elementary import (
    MAX_PANELS,
    NODES,
    WEIGHTS,
    expit,
    is_positive,
    log_expit,
)
from pymc_cs.distributions._kernels.jit import kernel


@kernel
def peak_log_odds(a: float, b: float, z: float) -> float:
    """Where the integrand peaks: its odds r solve b·r² − (a − b + z)·r − a = 0."""
    root_a, root_b = math.sqrt(a), math.sqrt(b)
    return math.asinh((a - b + z) / (2.0 * root_a * root_b)) + math.log(root_a / root_b)


@kernel
def slope_and_bend(a: float, b: float, z: float, t: float) -> tuple[float, float]:
    """The log integrand's slope at t, and the reciprocal of the distance over which it bends."""
    p, q = expit(t), expit(-t)
    # The second term keeps the measure away from zero at an inflection.
    curvature = p * q * (abs(z * (q - p) - a - b) + 2.0 * abs(z) * p * q)
    return a * q - b * p + z * p * q, math.sqrt(curvature)


@kernel
def changes_below(p: float, q: float, distance: float) -> tuple[float, float, float]:
    """How log u, log(1 − u) and u change when the log odds fall by ``distance``."""
    if distance > 600.0:  # e^distance would soon overflow
        rise = -math.log1p(-p) if p < 0.5 else -math.log(q + p * math.exp(-distance))
        return rise - distance, rise, p * math.expm1(rise - distance)
    growth = math.expm1(distance)
    share = p * growth / (1.0 + q * growth)
    return -math.log1p(q * growth), math.log1p(share), -q * share


@kernel
def integrate_below(a: float, b: float, z: float, t: float) -> tuple[float, float, float, float]:
    """Integrate from −∞ to a point t that is not above the peak.

    Returns the integral divided by the integrand at t, then the means under that part of the
    integrand of the changes since t in log u, log(1 − u) and u.
    """
    p, q = expit(t), expit(-t)
    # The far tail is 1/a long, and log u grows along it, hence a squared.
    negligible = -41.0 + 2.0 * math.log(min(a, 1.0))
    mass = sum_log_u = sum_log_rest = sum_u = walked = log_height = 0.0
    for _ in range(MAX_PANELS):
        slope, bend = slope_and_bend(a, b, z, t - walked)
        # Past u = 1/2 the log integrand only straightens, so the panels may double.
        reach = max(2.0, min(walked, walked - t))
        width = min(reach, 14.0 / abs(slope), 4.0 / bend)
        for i in range(NODES.size):
            log_u, log_rest, u = changes_below(p, q, walked + width * NODES[i])
            log_height = a * log_u + b * log_rest + z * u
            weight = width * WEIGHTS[i] * math.exp(log_height)
            mass += weight
            sum_log_u += weight * log_u
            sum_log_rest += weight * log_rest
            sum_u += weight * u
        if log_height < negligible:
            return mass, sum_log_u / mass, sum_log_rest / mass, sum_u / mass
        walked += width
    return math.nan, math.nan, math.nan, math.nan


@kernel
def integrate_around(
    a: float, b: float, z: float, peak: float
) -> tuple[float, float, float, float]:
    """What ``integrate_below`` returns, for both sides of the peak together."""
    below, log_u_below, log_rest_below, u_below = integrate_below(a, b, z, peak)
    above, log_rest_above, log_u_above, rest_above = integrate_below(b, a, -z, -peak)
    mass = below + above
    below, above = below / mass, above / mass
    return (
        mass,
        below * log_u_below + above * log_u_above,
        below * log_rest_below + above * log_rest_above,
        below * u_below - above * rest_above,
    )


@kernel
def log_euler_integral(a: float, b: float, z: float) -> tuple[float, float, float, float]:
    """log B(a, b) + log 1F1(a; a + b; z), and its derivatives in a, b and z.

    The derivatives are the means of log u, log(1 − u) and u under the integrand.
    """
    if not (is_positive(a) and is_positive(b) and math.isfinite(z)):
        return math.nan, math.nan, math.nan, math.nan
    peak = peak_log_odds(a, b, z)
    mass, log_u, log_rest, u = integrate_around(a, b, z, peak)
    p, log_p, log_q = expit(peak), log_expit(peak), log_expit(-peak)
    mean = p + u
    if mean < 0.01 * p:  # that sum cancelled, so add up u itself on each side of the peak
        above, _, _, rest_above = integrate_below(b, a, -z, -peak)
        mean = (p * integrate_below(a + 1.0, b, z, peak)[0] + above * (p - rest_above)) / mass
    return a * log_p + b * log_q + z * p + math.log(mass), log_p + log_u, log_q + log_rest, mean
