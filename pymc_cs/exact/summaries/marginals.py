"""Means, standard deviations and quantiles of single quantities, with no Monte Carlo error.

Given t, a variance is an inverse gamma and a linear function of β is a Student t. Their posteriors
are mixtures of those over the nodes of the density of log t.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, gammainccinv, stdtr, stdtrit

from pymc_cs.exact import cone
from pymc_cs.exact.integration.line import LineDensity, series_error
from pymc_cs.exact.solutions.base import BaseSolution, mean_per_unit_scale
from pymc_cs.exact.solutions.solution import Solution

VARIANCES = ("variance", "covariance", "within_variance")


class Marginals(NamedTuple):
    """Summaries of several quantities; ``quantiles`` is quantities × levels."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    prob_positive: np.ndarray


def per_unit_within(log_ratio: np.ndarray, d: int) -> np.ndarray:
    """Each of ``VARIANCES`` divided by w: values of t × 3."""
    return np.column_stack([*cone.entries(np.exp(log_ratio), 1.0, d), np.ones_like(log_ratio)])


def reliability_marginals(solution: Solution, sizes: list[float], levels: np.ndarray) -> Marginals:
    """The reliability of a mean of each size; size 1 gives the ICC."""
    line, d = solution.line, solution.d
    values = np.column_stack([cone.reliability(line.nodes, size, d) for size in sizes])
    # A full group's reliability is 1 − 1/t, which has no lower bound.
    mean = line.mean_of(values)
    mean[np.isinf(mean)] = -np.inf
    points = solution.ppf(levels)
    quantiles = np.array([cone.reliability(points, size, d) for size in sizes])
    positive = np.full(len(sizes), solution.prob_positive())
    return Marginals(mean, np.sqrt(_variance(line, values)), quantiles, positive)


def variance_marginals(solution: Solution, levels: np.ndarray) -> Marginals:
    """The posteriors of ``VARIANCES``. Moments that do not exist are infinite."""
    line, shape = solution.line, solution.shape
    scales = _variance_scales(solution, line)
    mean = line.mean_of(scales) * mean_per_unit_scale(shape)
    mean[~np.isfinite(mean)] = np.inf
    if np.isinf(mean[2]):
        mean[1] = np.nan  # both of the covariance's tails are too heavy
    sd = np.full(len(mean), np.inf)
    if shape > 2:  # the variance of the conditional mean, and the mean of the conditional variance
        sd = np.sqrt(_variance(line, scales) + line.mean_of(scales, 2) / (shape - 2)) / (shape - 1)

    # With few, large groups w is known so well that the conditional CDF is nearly a step in t,
    # and the panels must be split around it.
    for _ in range(12):
        quantiles = _inverse_gamma_quantiles(line, scales, shape, levels)
        below = _inverse_gamma_cdf(quantiles, scales[:, :, None], shape)
        mass = line.weights[:, 0].reshape(line.panels.nodes.shape).sum(axis=1)
        error = series_error(below.reshape(*line.panels.nodes.shape, -1)).max(axis=1) * mass
        if error.max() < 1e-7:
            break
        line = line.split(error >= 1e-7)
        scales = _variance_scales(solution, line)
    return Marginals(mean, sd, quantiles, np.array([1, solution.prob_positive(), 1]))


def linear_marginals(solution: BaseSolution, matrix: np.ndarray, levels: np.ndarray) -> Marginals:
    """The posterior of each row of matrix·β."""
    *_, mixture = solution.mixtures(len(matrix))
    (centres, spreads), weights, shape = mixture.projected(matrix), mixture.weights, solution.shape
    moments = solution.heavy_moments(matrix)
    assert moments is not None
    quantiles = student_quantiles(weights, centres, spreads, shape, levels)
    positive = stdtr(2 * shape, centres / np.sqrt(spreads / shape)) @ weights
    return Marginals(moments[0], np.sqrt(moments[1]), quantiles, np.minimum(positive, 1))


def student_quantiles(
    weights: np.ndarray, centres: np.ndarray, spreads: np.ndarray, shape: float, levels: np.ndarray
) -> np.ndarray:
    """Quantiles of mixtures of N(centre, spread / Gamma(shape)); arrays are quantities × nodes."""
    widths = np.sqrt(spreads / shape)
    heaviest = np.argmax(weights)
    origin = centres[:, heaviest, None]
    unit = np.maximum(widths[:, heaviest, None], np.finfo(float).tiny ** 0.25)
    centres, widths = (centres - origin) / unit, np.maximum(widths / unit, 1e-100)

    def cdf(point: np.ndarray, quantity: np.ndarray) -> np.ndarray:
        return stdtr(2 * shape, (point[:, None] - centres[quantity]) / widths[quantity]) @ weights

    conditional = centres[:, None] + widths[:, None] * stdtrit(2 * shape, levels)[:, None]
    return origin + unit * _mixture_quantiles(cdf, conditional, levels)


def _variance_scales(solution: Solution, line: LineDensity) -> np.ndarray:
    return solution.scale(line.nodes)[:, None] * per_unit_within(line.nodes, solution.d)


def _variance(line: LineDensity, values: np.ndarray) -> np.ndarray:
    """About the mean, because the two raw moments of a narrow posterior would cancel."""
    mean = line.mean_of(values)
    return line.mean_of(values - np.where(np.isfinite(mean), mean, 0), 2)


def _inverse_gamma_cdf(point: np.ndarray, scale: np.ndarray, shape: float) -> np.ndarray:
    """P(scale / Gamma(shape) ≤ point), where the scale may have either sign."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        nearer_zero = gammaincc(shape, np.abs(scale / point))
    same_side = np.sign(scale) * np.sign(point) > 0
    return np.where(same_side, np.where(scale > 0, nearer_zero, 1 - nearer_zero), scale <= point)


def _inverse_gamma_quantiles(
    line: LineDensity, scales: np.ndarray, shape: float, levels: np.ndarray
) -> np.ndarray:
    kept, weights = line.significant
    # Far below the typical size, so that the search is on a log scale in either direction.
    unit = 1e-3 * np.abs(scales[kept][np.argmax(weights), 2]) / shape
    scales = scales[kept].T / unit

    def cdf(point: np.ndarray, quantity: np.ndarray) -> np.ndarray:
        return _inverse_gamma_cdf(point[:, None], scales[quantity], shape) @ weights

    upward, downward = (
        np.maximum(gammainccinv(shape, tail), 1e-150)[:, None] for tail in (levels, 1 - levels)
    )
    conditional = scales[:, None] / np.where(scales[:, None] > 0, upward, downward)
    return unit * _mixture_quantiles(cdf, conditional, levels)


def _mixture_quantiles(
    cdf: Callable[[np.ndarray, np.ndarray], np.ndarray], conditional: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Invert mixtures' CDFs, given their components' quantiles: quantities × levels × nodes."""
    from scipy.optimize.elementwise import find_root  # slow to import, and draws do not need it

    low = np.arcsinh(conditional.min(axis=2)).ravel() - 1e-6
    high = np.arcsinh(conditional.max(axis=2)).ravel() + 1e-6
    quantity, level = np.divmod(np.arange(len(low)), len(levels))

    def excess(point: np.ndarray, quantity: np.ndarray, level: np.ndarray) -> np.ndarray:
        return cdf(np.sinh(point), quantity.astype(int)) - level

    roots = find_root(
        excess,
        (low, high),
        args=(quantity, levels[level]),
        tolerances={"xatol": 1e-10, "xrtol": 1e-12, "fatol": 1e-9 * levels.min()},
    )
    return np.sinh(roots.x).reshape(conditional.shape[:2])
