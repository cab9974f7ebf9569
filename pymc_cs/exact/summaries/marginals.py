"""The variances and correlations of one grouping, with no Monte Carlo error.

Given t, a variance is an inverse gamma, so its posterior is a mixture of those over the nodes of
the density of log t.
"""

import numpy as np
from scipy.special import gammaincc, gammainccinv, gammaln

from pymc_cs.exact import cone
from pymc_cs.exact.integration.line import LineDensity, series_error
from pymc_cs.exact.solutions.line_solution import LineSolution
from pymc_cs.exact.solutions.solution import mean_per_unit_scale
from pymc_cs.exact.summaries.inversion import invert
from pymc_cs.exact.summaries.student import Marginals

VARIANCES = ("variance", "covariance", "within_variance")
# Of a panel's mass. Its quadrature errs by some fifty times less than its series does.
_UNRESOLVED = 1e-6


def per_unit_within(log_ratio: np.ndarray, d: int) -> np.ndarray:
    """Each of ``VARIANCES`` divided by w: values of t × 3."""
    return np.column_stack([*cone.entries(np.exp(log_ratio), 1.0, d), np.ones_like(log_ratio)])


def reliability_marginals(
    solution: LineSolution, sizes: list[float], levels: np.ndarray
) -> Marginals:
    """The reliability of a mean of each size; size 1 gives the ICC."""
    line, d = solution.line, solution.d

    def of(log_ratio: np.ndarray, size: float) -> np.ndarray:
        # A negative correlation need not hold for more than d members, so there it counts as none.
        return cone.reliability(log_ratio if size <= d else np.maximum(log_ratio, 0), size, d)

    values = np.column_stack([of(line.nodes, size) for size in sizes])
    # A full group's reliability is 1 − 1/t, which has no lower bound.
    mean = line.mean_of(values)
    mean[np.isinf(mean)] = -np.inf
    points = solution.ppf(levels)
    quantiles = np.array([of(points, size) for size in sizes])
    positive = np.full(len(sizes), solution.prob_positive())
    return Marginals(mean, np.sqrt(_variance(line, values)), quantiles, positive)


def variance_marginals(solution: LineSolution, levels: np.ndarray) -> Marginals:
    """The posteriors of ``VARIANCES``. Moments that do not exist are infinite."""
    line, shape = solution.line, solution.shape
    scales = _scales_at(solution, line.nodes)
    mean = line.mean_of(scales) * mean_per_unit_scale(shape)
    mean[~np.isfinite(mean)] = np.inf
    if np.isinf(mean[2]):
        mean[1] = np.nan  # both of the covariance's tails are too heavy
    sd = np.full(len(mean), np.inf)
    if shape > 2:  # the variance of the conditional mean, and the mean of the conditional variance
        sd = np.sqrt(_variance(line, scales) + line.mean_of(scales, 2) / (shape - 2)) / (shape - 1)

    # With few, large groups w is known so well that the conditional CDF is nearly a step in t,
    # and the panels must be split around it.
    quantiles, error = _inverse_gamma_quantiles(line, scales, shape, levels, None)
    for _ in range(12):
        if error.max() >= _UNRESOLVED:
            line, known = line.split(error >= _UNRESOLVED), line.nodes
            scales = _variance_scales(solution, line, known, scales)
        quantiles, error = _inverse_gamma_quantiles(line, scales, shape, levels, quantiles)
        if error.max() < _UNRESOLVED:
            break
    return Marginals(mean, sd, quantiles, np.array([1, solution.prob_positive(), 1]))


def _variance_scales(
    solution: LineSolution, line: LineDensity, known: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """At the line's nodes, given those at the ``known`` nodes."""
    positions = np.minimum(np.searchsorted(known, line.nodes), len(known) - 1)
    result, is_new = scales[positions], known[positions] != line.nodes
    result[is_new] = _scales_at(solution, line.nodes[is_new])
    return result


def _scales_at(solution: LineSolution, log_ratio: np.ndarray) -> np.ndarray:
    return solution.scale(log_ratio)[:, None] * per_unit_within(log_ratio, solution.d)


def _variance(line: LineDensity, values: np.ndarray) -> np.ndarray:
    """About the mean, because the two raw moments of a narrow posterior would cancel."""
    mean = line.mean_of(values)
    return line.mean_of(values - np.where(np.isfinite(mean), mean, 0), 2)


def _inverse_gamma(
    point: np.ndarray, scale: np.ndarray, shape: float
) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function and density of scale / Gamma(shape); scale may have either sign."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gamma = scale / point
        logs = shape * np.log(gamma) - gamma - gammaln(shape)
    # Most nodes are so far from the point that their share is all or nothing.
    near = logs > -32
    nearer_zero = ((gamma > 0) & (gamma < shape)).astype(float)
    nearer_zero[near] = gammaincc(shape, gamma[near])
    below = np.where(gamma > 0, np.where(scale > 0, nearer_zero, 1 - nearer_zero), scale <= point)
    density = np.zeros(gamma.shape)
    np.divide(np.exp(np.where(near, logs, 0)), np.abs(point), out=density, where=near)
    return below, density


def _inverse_gamma_quantiles(
    line: LineDensity,
    scales: np.ndarray,
    shape: float,
    levels: np.ndarray,
    start: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles, only roughly without a ``start``, and each panel's error at them."""
    by_panel = line.weights[:, 0].reshape(line.panels.nodes.shape)
    mass = by_panel.sum(axis=1)
    live = mass > 1e-11
    weights = by_panel[live].ravel()
    scales = scales[np.repeat(live, len(by_panel.T))].T
    # Far below the typical size, so that the search is on a log scale in either direction.
    unit = 1e-3 * np.abs(scales[2, np.argmax(weights)]) / shape
    scales, latest = scales / unit, np.empty((len(scales) * len(levels), len(weights)))

    def cdf(point: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below, density = _inverse_gamma(point[:, None], scales[wanted // len(levels)], shape)
        latest[wanted] = below
        return below @ weights, density @ weights

    upward, downward = (
        np.maximum(gammainccinv(shape, tail), 1e-150)[:, None] for tail in (levels, 1 - levels)
    )
    conditional = scales[:, None] / np.where(scales[:, None] > 0, upward, downward)
    if start is None:
        rough = _rough_quantiles(scales / shape, weights, shape, levels)
        found = invert(cdf, conditional, rough, levels, last_step=0.03)
    else:
        found = invert(cdf, conditional, start / unit, levels)
    error = np.zeros(len(mass))
    error[live] = series_error(latest.T.reshape(live.sum(), -1, len(latest))).max(axis=1)
    return unit * found, error * mass


def _rough_quantiles(
    centres: np.ndarray, weights: np.ndarray, shape: float, levels: np.ndarray
) -> np.ndarray:
    """The centres' own quantiles, widened by the spread about one of them."""
    found = np.empty((len(centres), len(levels)))
    for row, own in zip(found, centres, strict=True):
        order = np.argsort(own)
        running = np.cumsum(weights[order]) - weights[order] / 2
        median, *ends = np.interp(np.append(0.5, levels), running, own[order])
        noise = median * (shape / np.maximum(gammainccinv(shape, levels), 1e-150) - 1)
        row[:] = median + np.sign(levels - 0.5) * np.hypot(ends - median, noise)
    return found
