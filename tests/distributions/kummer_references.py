"""Slow answers for KummerBeta and ConvolvedGamma that share no method with the package."""

from functools import cache

import mpmath
import numpy as np
from scipy import optimize, special

mp = mpmath.mp.clone()
mp.dps = 40


@cache
def euler_integral(a, b, z):
    """log(B(a, b)·1F1(a; a + b; z)) and its derivatives in a, b and z, from the power series.

    ``mpmath.hyp1f1`` gives up when all three arguments are large, so this sums just the terms
    that matter, after Kummer's transformation has made them all positive.
    """
    if z < 0:
        value, by_b, by_a, by_z = euler_integral(b, a, -z)
        return value + z, by_a, by_b, 1 - by_z
    k = np.arange(int(float(z) + 20 * float(z) ** 0.5 + 200))
    rough = special.gammaln(a + k) - special.gammaln(a + b + k) - special.gammaln(k + 1)
    rough += special.xlogy(k, float(z))
    a, b, z = mp.mpf(a), mp.mpf(b), mp.mpf(z)
    total = by_a = by_sum = by_z = 0
    expected = None
    for k in np.flatnonzero(rough > rough.max() - 70).tolist():
        top, bottom = a + k, a + b + k
        if k != expected:
            term = mp.beta(top, b) * z**k / mp.factorial(k)
            psi_top, psi_bottom = mp.digamma(top), mp.digamma(bottom)
        total += term
        by_a += term * psi_top
        by_sum += term * psi_bottom
        term *= top / bottom
        by_z += term
        term *= z / (k + 1)
        psi_top, psi_bottom, expected = psi_top + 1 / top, psi_bottom + 1 / bottom, k + 1
    return mp.log(total), (by_a - by_sum) / total, mp.digamma(b) - by_sum / total, by_z / total


def kummer_logp(x, alpha, beta, lam):
    """The log density and its derivatives in the four arguments."""
    log_total, by_a, by_b, by_z = euler_integral(alpha, beta, -lam)
    x, alpha, beta, lam = map(mp.mpf, (x, alpha, beta, lam))
    value = (alpha - 1) * mp.log(x) + (beta - 1) * mp.log1p(-x) - lam * x - log_total
    by_x = (alpha - 1) / x - (beta - 1) / (1 - x) - lam
    return np.array([value, by_x, mp.log(x) - by_a, mp.log1p(-x) - by_b, by_z - x], dtype=float)


def convolved_logp(x, shape1, rate1, shape2, rate2):
    """The log density and its derivatives in the five arguments."""
    x, rate1, rate2 = map(mp.mpf, (x, rate1, rate2))
    log_total, by_b, by_a, by_z = euler_integral(shape2, shape1, (rate1 - rate2) * x)
    a, b = mp.mpf(shape1), mp.mpf(shape2)
    constant = a * mp.log(rate1) + b * mp.log(rate2) - mp.loggamma(a) - mp.loggamma(b)
    results = [
        constant + (a + b - 1) * mp.log(x) - rate1 * x + log_total,
        (a + b - 1) / x - rate1 + (rate1 - rate2) * by_z,
        mp.log(rate1 * x) - mp.digamma(a) + by_a,
        a / rate1 - x + x * by_z,
        mp.log(rate2 * x) - mp.digamma(b) + by_b,
        b / rate2 - x * by_z,
    ]
    return np.array(results, dtype=float)


def _tails(log_density_and_scores, t, landmarks, limit):
    """Brute force: the log of each tail at t, then its derivatives in t and in the parameters."""
    ladder = np.geomspace(1e-10, 2 * limit, 150)
    edges = np.add.outer([t, *landmarks], np.r_[-ladder, 0, ladder])
    edges = np.unique(edges.clip(-limit, limit))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    log_density, *scores = log_density_and_scores(np.r_[t, points])
    with np.errstate(divide="ignore"):
        log_weights = np.log(halves * weights).ravel() + log_density[1:]
    tails = []
    for sign, part in ((1, points < t), (-1, points > t)):
        log_tail = special.logsumexp(log_weights[part])
        shares = special.softmax(log_weights[part])
        by_t = sign * np.exp(log_density[0] - log_tail)
        tails.append(np.r_[log_tail, by_t, np.array(scores)[:, 1:][:, part] @ shares])
    # The larger tail's few informative digits are best had from the smaller.
    small = int(tails[1][0] < tails[0][0])
    mass = np.exp(tails[small][0])
    tails[1 - small] = np.r_[np.log1p(-mass), -mass / (1 - mass) * tails[small][1:]]
    return np.array(tails)


def kummer_peak(alpha, beta, lam):
    """The mode of the log odds."""

    def slope(t):
        x, rest = special.expit(t), special.expit(-t)
        return alpha * rest - beta * x - lam * x * rest

    return optimize.brentq(slope, -100, 100)


def kummer_log_odds_density(t, alpha, beta, lam):
    """The log density of the log odds, and its derivatives in the three parameters."""
    if lam < 0:  # keeps lam·x small where the mass is
        value, by_b, by_a, by_lam = kummer_log_odds_density(-t, beta, alpha, -lam)
        return value, by_a, by_b, -by_lam
    log_total, by_a, by_b, by_z = map(float, euler_integral(alpha, beta, -lam))
    x, log_x, log_rest = special.expit(t), special.log_expit(t), special.log_expit(-t)
    value = alpha * log_x + beta * log_rest - lam * x - log_total
    return value, log_x - by_a, log_rest - by_b, by_z - x


def kummer_tails(x, *parameters):
    """Rows for logcdf and logccdf: the value, then its derivatives in x and the parameters."""
    tails = _tails(
        lambda t: kummer_log_odds_density(t, *parameters),
        np.log(x) - np.log1p(-x),
        [kummer_peak(*parameters), 0],
        limit=2000,
    )
    tails[:, 1] /= x * (1 - x)
    return tails


def convolved_tails(logp_and_gradient, x, shape1, rate1, shape2, rate2):
    """Like ``kummer_tails``, by integrating a vectorised log density that is tested elsewhere."""

    def in_logs(t):
        value, _, *scores = logp_and_gradient(x * np.exp(t), shape1, rate1, shape2, rate2)
        return value + np.log(x) + t, *scores

    means = np.array([shape1 / rate1, shape2 / rate2, shape1 / rate1 + shape2 / rate2])
    tails = _tails(in_logs, 0.0, np.log(means / x), limit=500)
    tails[:, 1] /= x
    return tails
