"""Both tails of a sum of two gamma variables, by inverting its Laplace transform.

In units of x, with shapes a and b and rates ρ_a ≥ ρ_b,

    ±1/(2πi) ∫ e^s (1 + s/ρ_a)^(−a) (1 + s/ρ_b)^(−b) ds / s

is the lower tail along a contour that crosses the real axis right of 0, and the upper tail along
one that crosses between −ρ_b and 0. The contour here crosses at the integrand's saddle point and
runs downhill, so the integrand hardly oscillates and a tiny tail keeps its relative accuracy. The
half below the axis is the conjugate of the half above.

Points are held as offsets from the saddle, and the three singularities as the saddle's signed
distances from them: ``gap_a``, ``gap_b``, and ``saddle`` itself for the pole at 0.
"""

import cmath
import math

from pymc_cs.distributions._kernels.elementary import (
    MAX_PANELS,
    NODES,
    WEIGHTS,
    have_reliable_tails,
)
from pymc_cs.distributions._kernels.gamma_sum import ValueAndGradient, are_valid
from pymc_cs.distributions._kernels.jit import kernel


@kernel
def _log1p(w: complex) -> complex:
    x, y = w.real, w.imag
    if abs(x) + y < 0.5:
        return complex(0.5 * math.log1p(x * (2.0 + x) + y * y), math.atan2(y, 1.0 + x))
    return complex(math.log(math.hypot(1.0 + x, y)), math.atan2(y, 1.0 + x))


@kernel
def _find_saddle(
    a: float, rho_a: float, b: float, rho_b: float, upper: bool
) -> tuple[float, float, float]:
    """The saddle, ``gap_a`` and ``gap_b``, by bisecting its distance from the last singularity."""
    if upper:
        low, high, origin = min(rho_b / 2.0, b / (1.0 + 2.0 / rho_b)), rho_b, -rho_b
    else:
        low, high, origin = 1.0, a + b + 1.0, 0.0
    saddle = gap_a = gap_b = math.nan
    for _ in range(50):
        middle = math.sqrt(low) * math.sqrt(high)
        saddle, gap_a, gap_b = middle + origin, middle + (origin + rho_a), middle + (origin + rho_b)
        if a / gap_a + b / gap_b + 1.0 / saddle > 1.0:
            low = middle
        else:
            high = middle
    return saddle, gap_a, gap_b


@kernel
def _next_panel(
    start: complex, a: float, gap_a: float, b: float, gap_b: float, saddle: float
) -> complex:
    """A step downhill from ``start``, short enough for one quadrature rule."""
    from_a, from_b, from_pole = start + gap_a, start + gap_b, start + saddle
    slope = 1.0 - a / from_a - b / from_b - 1.0 / from_pole
    direction = 1j
    if start.imag > 0.0 and slope.real > 0.0:
        # Upward is always downhill, so leaning that way is free and clears the singularities.
        direction = complex(-slope.real, max(slope.imag, 0.7 * slope.real))
        direction /= abs(direction)
    bend = math.hypot(math.sqrt(a) / abs(from_a), math.sqrt(b) / abs(from_b))
    clearance = min(abs(from_a), abs(from_b), abs(from_pole))
    return direction * min(clearance, 12.0 / abs(slope), 3.0 / bend)


@kernel
def _log_relative_gap(saddle: float, gap: float, rate: float, x: float) -> float:
    """log(1 + saddle/ρ), where ρ = rate·x may underflow."""
    if abs(saddle) < 0.5 * rate * x:
        return math.log1p(saddle / (rate * x))
    return math.log(gap) - math.log(rate) - math.log(x)


@kernel
def _log_tail(
    x: float, a: float, rate_a: float, b: float, rate_b: float, upper: bool
) -> ValueAndGradient:
    """The contour integral and its gradient, for rate_a ≥ rate_b."""
    saddle, gap_a, gap_b = _find_saddle(a, rate_a * x, b, rate_b * x, upper)
    mass = sum_log_a = sum_log_b = sum_ratio_a = sum_ratio_b = 0.0
    start = height = 0j
    for _ in range(MAX_PANELS):
        step = _next_panel(start, a, gap_a, b, gap_b, saddle)
        for i in range(NODES.size):
            offset = start + step * NODES[i]
            log_a, log_b = _log1p(offset / gap_a), _log1p(offset / gap_b)
            s = saddle + offset
            height = cmath.exp(offset - a * log_a - b * log_b) * (saddle / s)
            weight = step * WEIGHTS[i] * height
            mass += weight.imag
            sum_log_a += (weight * log_a).imag
            sum_log_b += (weight * log_b).imag
            sum_ratio_a += (weight * (s / (gap_a + offset))).imag
            sum_ratio_b += (weight * (s / (gap_b + offset))).imag
        if abs(height) * abs(step) < 1e-18 * abs(mass):
            break
        start += step
    else:
        mass = math.nan

    base_a = _log_relative_gap(saddle, gap_a, rate_a, x)
    base_b = _log_relative_gap(saddle, gap_b, rate_b, x)
    by_log_rate_a, by_log_rate_b = a * sum_ratio_a / mass, b * sum_ratio_b / mass
    return (
        saddle - a * base_a - b * base_b + math.log(mass / math.pi / abs(saddle)),
        (by_log_rate_a + by_log_rate_b) / x,
        -base_a - sum_log_a / mass,
        by_log_rate_a / rate_a,
        -base_b - sum_log_b / mass,
        by_log_rate_b / rate_b,
    )


@kernel
def gamma_sum_log_tail(
    x: float, shape1: float, rate1: float, shape2: float, rate2: float, upper: float
) -> tuple[float, float, float, float, float, float, float]:
    """log P(X > x) if ``upper`` is 1 and log P(X ≤ x) if it is 0, then the gradient.

    ``upper`` must say whether x is above the mean: the other tail is best had as a complement.
    """
    reliable = are_valid(shape1, rate1, shape2, rate2) and have_reliable_tails(shape1, shape2)
    if math.isnan(x) or not reliable:
        return math.nan, math.nan, math.nan, math.nan, math.nan, math.nan, 0.0
    if x <= 0.0 or min(rate1, rate2) * x == math.inf:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    if rate1 >= rate2:
        tail = _log_tail(x, shape1, rate1, shape2, rate2, upper > 0.0)
        value, by_x, by_shape1, by_rate1, by_shape2, by_rate2 = tail
    else:
        tail = _log_tail(x, shape2, rate2, shape1, rate1, upper > 0.0)
        value, by_x, by_shape2, by_rate2, by_shape1, by_rate1 = tail
    return value, by_x, by_shape1, by_rate1, by_shape2, by_rate2, 0.0
