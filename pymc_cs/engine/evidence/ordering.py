"""The probability that independent variables fall in a given order, however small it is.

It is a chain of running integrals, F_k(x) = ∫^x f_k·F_(k−1), taken on shared Chebyshev panels.
When the data contradict the order, its mass lies where every density is far out in a tail, so the
panels follow a bound on each one's share of the answer, not where the densities have their mass.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import logsumexp

from pymc_cs.engine.integration.line import (
    LIMIT,
    NODES,
    TO_RUNNING_TOTAL,
    TO_SERIES,
    LogDensity,
    series_error,
)

_TO_HALVES = chebvander(np.append(NODES - 1, NODES + 1) / 2, len(NODES) - 1) @ TO_SERIES
_FIRST_EDGES = np.linspace(-LIMIT, LIMIT, 21)
# A panel may be this wide, and its log densities may together vary by this much.
_WIDEST, _STEEPEST = 2.0, 6.0
# On a narrower panel, what looks like a bend is rounding.
_NARROWEST_BEND = 2.0**-6
_NEGLIGIBLE = -60.0


class _CachedDensity:
    """A log density that is evaluated once on a panel, however many chains ask for it."""

    def __init__(self, log_density: LogDensity) -> None:
        self._log_density = log_density
        self._known: dict[tuple[float, float], np.ndarray] = {}

    def on_panels(self, left: np.ndarray, width: np.ndarray) -> np.ndarray:
        panels = list(zip(left.tolist(), width.tolist(), strict=True))
        if new := [panel for panel in panels if panel not in self._known]:
            nodes = np.array(new) @ [np.ones_like(NODES), (NODES + 1) / 2]
            logs = self._log_density(nodes.ravel()).reshape(nodes.shape)
            self._known.update(zip(new, logs, strict=True))
        return np.array([self._known[panel] for panel in panels])


def log_order_probabilities(log_densities: Sequence[LogDensity]) -> tuple[float, float]:
    """The log probabilities that the variables increase, and that they do not.

    Each density must be normalised, lie inside ±``LIMIT``, and bend on a scale of about one.
    """
    variables = [_CachedDensity(density) for density in log_densities]
    links = len(variables) - 1
    increasing = _log_chain(variables, [True] * links)
    if increasing < np.log(0.99):
        return increasing, float(np.log1p(-np.exp(increasing)))
    # The rest is too small to find by subtraction, so add it up by where the first descent is.
    descents = [_log_chain(variables[: k + 2], [True] * k + [False]) for k in range(links)]
    otherwise = float(logsumexp(descents))
    return float(np.log1p(-np.exp(otherwise))), otherwise


def _log_chain(variables: list[_CachedDensity], rises: list[bool]) -> float:
    """The log probability that each variable is above, or below, the one before it."""
    left, width = _FIRST_EDGES[:-1], np.diff(_FIRST_EDGES)
    logs = np.array([variable.on_panels(left, width) for variable in variables])
    while True:
        live = _may_matter(logs, width, rises)
        variation = np.sum(np.ptp(logs, axis=2), axis=0, where=live)
        bent = np.any(live & (series_error(logs.mT) > 1e-7), axis=0) & (width > _NARROWEST_BEND)
        coarse = live.any(axis=0) & ((width > _WIDEST) | (variation > _STEEPEST) | bent)
        if not coarse.any():
            return _integrated(np.where(live[..., None], logs, -np.inf), width, rises)
        left, width, logs = _halved(variables, left, width, logs, coarse)


def _halved(
    variables: list[_CachedDensity],
    left: np.ndarray,
    width: np.ndarray,
    logs: np.ndarray,
    chosen: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The panels' left ends, widths and logs (variables × panels × nodes), with some halved."""
    new_width = np.repeat(width[chosen] / 2, 2)
    new_left = np.column_stack([left[chosen], left[chosen] + width[chosen] / 2]).ravel()
    parents = logs[:, chosen]
    halves = (parents @ _TO_HALVES.T).reshape(len(logs), len(new_left), -1)
    # A log density is a polynomial long before the density is, and need not be evaluated again.
    tolerance = 1e-9 + 1e-13 * np.abs(parents).min(axis=2)
    rough = np.repeat(series_error(parents.mT) > tolerance, 2, axis=1)
    for variable, values, again in zip(variables, halves, rough, strict=True):
        if again.any():
            values[again] = variable.on_panels(new_left[again], new_width[again])
    left, width = np.append(left[~chosen], new_left), np.append(width[~chosen], new_width)
    order = np.argsort(left)
    return left[order], width[order], np.concatenate([logs[:, ~chosen], halves], axis=1)[:, order]


def _may_matter(logs: np.ndarray, width: np.ndarray, rises: list[bool]) -> np.ndarray:
    """Variables × panels: whether that variable, in that panel, may have a share of the answer."""
    masses = np.minimum(_upper_bounds(logs) + np.log(width), 0)
    earlier = _bounds_along(masses, rises)
    later = _bounds_along(masses[::-1], [not rise for rise in reversed(rises)])[::-1]
    shares = earlier + masses + later
    return shares > shares.max(axis=1, keepdims=True) + _NEGLIGIBLE


def _upper_bounds(logs: np.ndarray) -> np.ndarray:
    """Variables × panels: a bound on the log density.

    A mode lies beside a node that tops its neighbours, and above it by less than their steps.
    The panel's largest step would do too, but bounds nothing where a density falls off a cliff.
    """
    steps = np.diff(logs, axis=2)
    padded = np.pad(steps, [(0, 0), (0, 0), (1, 1)])
    is_top = (padded[..., :-1] >= 0) & (padded[..., 1:] <= 0)
    rise = np.maximum(np.abs(steps[..., :-1]), np.abs(steps[..., 1:]))
    rise = np.pad(rise, [(0, 0), (0, 0), (1, 1)], mode="edge")
    return np.max(logs + is_top * rise, axis=2)


def _bounds_along(masses: np.ndarray, rises: list[bool]) -> np.ndarray:
    """Log bounds on the chain up to each variable: any two in one panel count as in order."""
    bounds = np.zeros_like(masses)
    for link, rise in enumerate(rises):
        way = slice(None, None, 1 if rise else -1)
        bounds[link + 1, way] = np.logaddexp.accumulate((bounds[link] + masses[link])[way])
    return bounds


def _integrated(logs: np.ndarray, width: np.ndarray, rises: list[bool]) -> float:
    """The log probability of the chain, from every variable's log density on the panels."""
    running = np.zeros_like(logs[0])
    for log_density, rise in zip(logs, [*rises, True], strict=True):
        way = slice(None, None, 1 if rise else -1)
        running = _log_running_integral((running + log_density)[way, way], width[way])[way, way]
    return float(running[-1, -1])


def _log_running_integral(logs: np.ndarray, width: np.ndarray) -> np.ndarray:
    top = np.nan_to_num(logs.max(axis=1, keepdims=True), neginf=0.0)
    inside = np.exp(logs - top) @ TO_RUNNING_TOTAL.T * width[:, None] / 2
    inside[:, 0] = 0
    with np.errstate(divide="ignore"):
        inside = top + np.log(np.maximum(inside, 0))
    before = np.append(-np.inf, np.logaddexp.accumulate(inside[:-1, -1]))
    return np.logaddexp(before[:, None], inside)
