"""The quantiles of variances on a line, with no Monte Carlo error.

Given log t, a variance is an inverse gamma, so its posterior is a mixture of those over the nodes
of the density of log t.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaincc, gammainccinv, gammaln

from pymc_cs.engine.integration.line import LineDensity, series_error
from pymc_cs.engine.summaries.inversion import invert

# Of a panel's mass. Its quadrature errs by some fifty times less than its series does.
_UNRESOLVED = 1e-6


def variance_quantiles(
    line: LineDensity,
    scales_at: Callable[[np.ndarray], np.ndarray],
    shape: float,
    levels: np.ndarray,
    typical_scale: float,
) -> np.ndarray:
    """Of each column of ``scales_at(log t)`` / Gamma(shape). ``typical_scale`` is that of w."""
    # Far below the typical size, so that the search is on a log scale in either direction.
    unit = 1e-3 * typical_scale / shape
    scales = scales_at(line.nodes) / unit
    # With few, large groups w is known so well that the conditional CDF is nearly a step in t,
    # and the panels must be split around it.
    quantiles, error = _quantiles(line, scales, shape, levels, None)
    for _ in range(12):
        if error.max() >= _UNRESOLVED:
            line, known = line.split(error >= _UNRESOLVED), line.nodes
            positions = np.minimum(np.searchsorted(known, line.nodes), len(known) - 1)
            scales, is_new = scales[positions], known[positions] != line.nodes
            scales[is_new] = scales_at(line.nodes[is_new]) / unit
        quantiles, error = _quantiles(line, scales, shape, levels, quantiles)
        if error.max() < _UNRESOLVED:
            break
    return unit * quantiles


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


def _quantiles(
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
    latest = np.empty((len(scales) * len(levels), len(weights)))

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
        quantiles = invert(cdf, conditional, rough, levels, last_step=0.03)
    else:
        quantiles = invert(cdf, conditional, start, levels)
    error = np.zeros(len(mass))
    error[live] = series_error(latest.T.reshape(live.sum(), -1, len(latest))).max(axis=1)
    return quantiles, error * mass


def _rough_quantiles(
    centres: np.ndarray, weights: np.ndarray, shape: float, levels: np.ndarray
) -> np.ndarray:
    """The centres' own quantiles, widened by the spread about one of them."""
    quantiles = np.empty((len(centres), len(levels)))
    for row, values in zip(quantiles, centres, strict=True):
        order = np.argsort(values)
        running = np.cumsum(weights[order]) - weights[order] / 2
        median, *ends = np.interp(np.append(0.5, levels), running, values[order])
        noise = median * (shape / np.maximum(gammainccinv(shape, levels), 1e-150) - 1)
        row[:] = median + np.sign(levels - 0.5) * np.hypot(ends - median, noise)
    return quantiles
