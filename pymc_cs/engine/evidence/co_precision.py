"""The posterior density of the inverse covariance's off-diagonal, accurate far into its tails.

That "co-precision" is (1/b − 1/w)/d. Given t = b/w it is a gamma variable times
(1/t − 1)/(d·scale(t)), so its density at a point is an integral over t on one side of 1.
"""

from collections.abc import Callable

import numpy as np

from pymc_cs.engine.integration.line import LIMIT, LogDensity
from pymc_cs.engine.line.profile import Profile
from pymc_cs.engine.line.quadrature import conditional_scale, marginal_log_density
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.normal import LOG_2PI

_PARTS = 4
_NEGLIGIBLE = -35.0
# So far down, rounding outweighs the shape of an integrand, and only its size matters.
_ROUNDING_DEPTH = -1e11

#: Maps the indices of some integrals, and the left ends and the step of one cell of each, to the
#: log integrand at the cells' ``_PARTS`` + 1 points, and a bound on it in each part.
_Integrand = Callable[[np.ndarray, np.ndarray, float], tuple[np.ndarray, np.ndarray]]


def co_precision_density(solution: LineSolution, unit: float) -> LogDensity:
    """The normalised log density of asinh(co-precision / ``unit``).

    With a tiny unit that is a logarithmic scale on either side of zero, and the kink between the
    two sides holds no mass.
    """
    profile = Profile(solution.data, solution.d)

    def log_density(points: np.ndarray) -> np.ndarray:
        distance = np.maximum(np.abs(points), 1e-9)
        log_size = np.log(np.sinh(distance)) + np.log(unit)
        logs = np.empty(len(points))
        for sign, side in ((1, points >= 0), (-1, points < 0)):
            integrand = _integrand(solution, profile, sign, log_size[side])
            logs[side] = _log_integrals(integrand, int(side.sum()))
        return logs - np.log(np.tanh(distance))

    return log_density


def _integrand(
    solution: LineSolution, profile: Profile, sign: int, log_size: np.ndarray
) -> _Integrand:
    """The joint density of log |co-precision| and of s, where |log t| = log(1 + eˢ)."""
    (shape_b, scale_b), (_, scale_w) = solution.prior.between, solution.prior.within
    constant = -solution.log_normalizer - solution.residual_dof / 2 * LOG_2PI

    def conditional(log_gamma: np.ndarray) -> np.ndarray:
        return solution.shape * log_gamma - np.exp(np.clip(log_gamma, -600, 600))

    def integrand(
        indices: np.ndarray, left: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        distinct, cell = np.unique(left, return_inverse=True)
        s = (distinct[:, None] + step * np.arange(_PARTS + 1)).ravel()
        distance = np.logaddexp(0, s)
        log_ratio = -sign * distance
        log_determinant, rss = profile.log_terms(log_ratio)
        scale = conditional_scale(log_ratio, rss, scale_b, scale_w)
        marginal = marginal_log_density(log_ratio, log_determinant, scale, shape_b, solution.shape)
        marginal += s - distance + constant
        log_gap = s if sign > 0 else s - distance  # log |1/t − 1|
        log_multiplier = log_gap - np.log(solution.d * scale)
        log_gamma = log_size[indices, None] - log_multiplier.reshape(len(distinct), -1)[cell]
        marginal = marginal.reshape(len(distinct), -1)
        logs = marginal[cell] + conditional(log_gamma)
        # log_gamma falls with s, so the conditional's top in each part is known exactly. That is
        # the tighter bound where it falls off a cliff.
        nearest_mode = np.clip(np.log(solution.shape), log_gamma[:, 1:], log_gamma[:, :-1])
        bound = _upper_bounds(marginal)[cell] + conditional(nearest_mode)
        return logs, np.minimum(bound, _upper_bounds(logs))

    return integrand


def _upper_bounds(logs: np.ndarray) -> np.ndarray:
    """Bounds between neighbouring points: a smooth function rises less than its largest step."""
    rise = np.abs(np.diff(logs, axis=1)).max(axis=1, keepdims=True)
    return np.maximum(logs[:, :-1], logs[:, 1:]) + rise


def _log_integrals(integrand: _Integrand, count: int) -> np.ndarray:
    """The logs of ``count`` integrals over the line, whose peaks may lie far apart.

    The trapezoid rule converges geometrically here. Each round divides the step by four, and keeps
    only the cells where an integral that has not yet settled may have mass.
    """
    result, step = np.empty(count), 8.0
    first = np.arange(-LIMIT, LIMIT, _PARTS * step)
    indices, left = np.repeat(np.arange(count), len(first)), np.tile(first, count)
    while len(indices):
        logs, bounds = integrand(indices, left, step)
        active, starts, owner = np.unique(indices, return_index=True, return_inverse=True)
        peak = np.maximum.reduceat(logs.max(axis=1), starts)
        heights = np.exp(np.maximum(logs[:, :-1] - peak[owner, None], -600))
        total = np.add.reduceat(heights.sum(axis=1), starts)
        alternate = np.add.reduceat(heights[:, ::2].sum(axis=1), starts)
        result[active] = peak + np.log(step * total)

        # The error is about the square of the change that doubling the step makes.
        change = np.abs(2 * alternate / total - 1)
        resolved = (total > 3) & (change < 1e-6 + 1e-12 * np.abs(peak))
        settled = (step < 1) & (resolved | (peak < _ROUNDING_DEPTH))
        floor = np.where(settled, np.inf, peak + _NEGLIGIBLE)
        cell, part = np.nonzero(bounds >= floor[owner, None])
        indices, left, step = indices[cell], left[cell] + step * part, step / _PARTS
    return result
