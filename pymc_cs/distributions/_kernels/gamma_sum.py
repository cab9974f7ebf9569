"""The density of a sum of two gamma variables, and draws of it."""

import math

import numpy as np

from pymc_cs.distributions._kernels.elementary import expit, is_positive, log_expit, multiply_add
from pymc_cs.distributions._kernels.hyp1f1 import integrate_around, peak_log_odds
from pymc_cs.distributions._kernels.jit import kernel

#: A value, then its derivatives in x, shape1, rate1, shape2 and rate2.
ValueAndGradient = tuple[float, float, float, float, float, float]

_SMALLEST = float(np.finfo(np.float64).tiny)


@kernel
def are_valid(shape1: float, rate1: float, shape2: float, rate2: float) -> bool:
    """Whether these are the parameters of two gamma distributions."""
    return is_positive(shape1) and is_positive(rate1) and is_positive(shape2) and is_positive(rate2)


@kernel
def _digamma(x: float) -> float:
    total = 0.0
    while x < 20.0:
        total -= 1.0 / x
        x += 1.0
    r = 1.0 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return total + math.log(x) - 0.5 / x - series


@kernel
def _log_gamma_term(shape: float, y: float, log_y: float) -> float:
    """log(y^shape · e^(−y) / Γ(shape)), whose three terms nearly cancel at a large shape."""
    if shape < 30.0:
        return shape * log_y - y - math.lgamma(shape)
    excess = (y - shape) / shape
    log_ratio = math.log1p(excess) if excess > -0.5 else log_y - math.log(shape)
    r = 1.0 / (shape * shape)
    stirling = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / shape
    return shape * (log_ratio - excess) + 0.5 * math.log(shape / (2.0 * math.pi)) - stirling


@kernel
def _rate_derivative(x: float, shape: float, rate: float, share: float, rest: float) -> float:
    """shape/rate − x·share, through whichever of share and 1 − share is smaller and rounds less."""
    if share < rest or rate * x == math.inf:
        return shape / rate - x * share
    return multiply_add(-rate, x, shape) / rate + x * rest


@kernel
def gamma_sum_log_density(
    x: float, shape1: float, rate1: float, shape2: float, rate2: float
) -> ValueAndGradient:
    """The log density and its gradient.

    Convolving over the first term's share u of the sum gives Euler's integral with
    z = (rate2 − rate1)·x. Its peak value is a product of two gamma densities.
    """
    if math.isnan(x) or not are_valid(shape1, rate1, shape2, rate2):
        return math.nan, math.nan, math.nan, math.nan, math.nan, math.nan
    log_rate1, log_rate2 = math.log(rate1), math.log(rate2)
    power = shape1 + shape2 - 1.0
    if x == 0.0 and power <= 0.0:
        limit = math.inf if power < 0.0 else shape1 * log_rate1 + shape2 * log_rate2
        return limit, 0.0, 0.0, 0.0, 0.0, 0.0
    if x <= 0.0 or min(rate1, rate2) * x == math.inf:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0

    z = (rate2 - rate1) * x
    peak = peak_log_odds(shape1, shape2, z)
    mass, log_u, log_rest, u = integrate_around(shape1, shape2, z, peak)
    p, q, log_x = expit(peak), expit(-peak), math.log(x)
    log_y1 = log_rate1 + log_x + log_expit(peak)
    log_y2 = log_rate2 + log_x + log_expit(-peak)
    at_peak = _log_gamma_term(shape1, rate1 * x * p, log_y1)
    at_peak += _log_gamma_term(shape2, rate2 * x * q, log_y2)
    return (
        at_peak - log_x + math.log(mass),
        power / x - rate1 * (p + u) - rate2 * (q - u),
        log_y1 + log_u - _digamma(shape1),
        _rate_derivative(x, shape1, rate1, p + u, q - u),
        log_y2 + log_rest - _digamma(shape2),
        _rate_derivative(x, shape2, rate2, q - u, p + u),
    )


@kernel
def draw_gamma_sum(
    rng: np.random.Generator, shape1: float, rate1: float, shape2: float, rate2: float
) -> float:
    """One draw, which never underflows to zero."""
    if not are_valid(shape1, rate1, shape2, rate2):
        raise ValueError(
            "ConvolvedGamma: both shapes and both rates must be positive and finite (delta < beta)"
        )
    return max(rng.standard_gamma(shape1) / rate1 + rng.standard_gamma(shape2) / rate2, _SMALLEST)


@kernel
def draw_gamma_sums(
    rng: np.random.Generator,
    shape1: np.ndarray,
    rate1: np.ndarray,
    shape2: np.ndarray,
    rate2: np.ndarray,
) -> np.ndarray:
    """One draw for each entry of the parameter vectors."""
    draws = np.empty(shape1.size)
    for i in range(draws.size):
        draws[i] = draw_gamma_sum(rng, shape1[i], rate1[i], shape2[i], rate2[i])
    return draws
