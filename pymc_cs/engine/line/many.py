"""The posteriors of many outcomes that share one design, as array operations over the outcomes.

What depends on X and the groups alone is taken from the solution for one stand-in outcome. The
rest uses normal equations, which are fast but can cancel; outcomes for which they would are left
out, to be solved one at a time.
"""

from dataclasses import dataclass

import numpy as np

from pymc_cs.engine import cone
from pymc_cs.engine.data.groupings import group_summer
from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.integration.line import LineDensity
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.line.closed_form import ClosedForm, added_shapes, ratio_cdf, ratio_ppf
from pymc_cs.engine.line.quadrature import Quadrature, conditional_scale
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.prior import WEAK_SHAPE

# The most that a subtraction may shrink a sum of squares by.
_CANCELLATION = 1e-5
# With slower tails the variances have no means, or ones that lie mostly beyond the nodes.
_LEAST_DECAY = 1.09
# Beyond this |log t| the residual sum of squares is on its asymptote.
_REACH = 30.0


@dataclass(frozen=True)
class _Sums:
    """The statistics of each outcome's OLS residual; the last axis runs over the outcomes."""

    ols: np.ndarray
    within_yy: np.ndarray
    within_xy: np.ndarray
    within_rss: np.ndarray
    between_yy: np.ndarray
    between_xy: np.ndarray
    scale_b: np.ndarray
    scale_w: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "_Sums":
        return _Sums(*(values[..., chosen] for values in vars(self).values()))


class ManyOutcomes:
    """Summaries for any outcomes on the design of ``rows``.

    A summary holds the ICC's quantiles, P(ICC > 0), the means of the three variances, and the
    coefficients' means and then their standard deviations.
    """

    def __init__(
        self, rows: Rows, stand_in: LineSolution, follows_units: bool, levels: np.ndarray
    ) -> None:
        self.solution, self._follows_units, self.levels = stand_in, follows_units, levels
        data = stand_in.data
        self.width = len(levels) + 4 + 2 * data.n_coefficients
        self._codes = rows.finest_codes
        self._summer = group_summer(self._codes, len(data.sizes))
        self._x = rows.design() @ data.to_coefficients
        self._x_means = self._summer @ self._x / data.sizes[:, None]
        self._x_within = self._x - self._x_means[self._codes]
        basis = np.linalg.svd(self._x_within, full_matrices=False)[0]
        self._within_basis = basis[:, : data.within_stratum.rank]
        sizes, size_codes = np.unique(data.sizes, return_inverse=True)
        self._by_size = group_summer(size_codes, len(sizes)) * data.sizes

    def summarise(self, outcomes: np.ndarray) -> np.ndarray:
        """Outcomes × ``width``, from rows × outcomes; NaN for those that were left out."""
        result = np.full((outcomes.shape[1], self.width), np.nan)
        low, high = self.solution.decay
        if high < _LEAST_DECAY or (low < _LEAST_DECAY and not self.solution.levels_off):
            return result
        sums = self._sums(outcomes)
        total = sums.within_yy + sums.between_yy.sum(axis=0)
        regular = sums.within_rss > _CANCELLATION * total
        regular &= total > 1e-22 * np.einsum("ij,ij->j", outcomes, outcomes)
        if isinstance(self.solution, ClosedForm):
            regular &= sums.scale_b + sums.between_yy[0] > _CANCELLATION**2 * total
            result[regular] = self._closed_form(sums.take(regular))
            return result
        assert isinstance(self.solution, Quadrature)
        lowest = np.array([_lowest(self.solution)])
        cancellation = _CANCELLATION**2 if self.solution.levels_off else _CANCELLATION
        # Largest groups that tie exactly must be left out too, though nothing cancels for them.
        unreduced = sums.between_yy[-1] + _CANCELLATION * total
        unreduced /= self.solution.profile.inflation(lowest)[0, -1]
        regular &= _conditionals(self.solution, sums, lowest).scales[0] > cancellation * unreduced
        chosen = np.flatnonzero(regular)
        for block in blocks(len(chosen), self.solution.data.n_coefficients + 1, 2**9):
            result[chosen[block]] = self._quadrature(self.solution, sums.take(chosen[block]))
        return result

    def _sums(self, outcomes: np.ndarray) -> _Sums:
        data, prior = self.solution.data, self.solution.prior
        effects = self._x.T @ outcomes
        residuals = outcomes - self._x @ effects
        # Once more, because a large offset in the outcome leaves rounding along X.
        correction = self._x.T @ residuals
        residuals -= self._x @ correction
        means = self._summer @ residuals / data.sizes[:, None]
        residuals -= means[self._codes]
        within_yy = np.einsum("ij,ij->j", residuals, residuals)
        within_rss = within_yy - np.sum((self._within_basis.T @ residuals) ** 2, axis=0)
        between_xy = np.empty((self._by_size.shape[0], *effects.shape))
        for index, column in enumerate(self._x_means.T):
            between_xy[:, index] = self._by_size @ (column[:, None] * means)
        if self._follows_units:
            scale_w = WEAK_SHAPE * within_rss / data.within_dof
            scale_b = scale_w * (prior.between[1] > 0)
        else:
            scale_b, scale_w = (
                np.full(len(within_yy), s) for _, s in (prior.between, prior.within)
            )
        return _Sums(
            data.to_coefficients @ (effects + correction),
            within_yy,
            self._x_within.T @ residuals,
            within_rss,
            self._by_size @ means**2,
            between_xy,
            scale_b,
            scale_w,
        )

    def _closed_form(self, sums: _Sums) -> np.ndarray:
        solution, prior = self.solution, self.solution.prior
        shape_b, shape_w = np.add((prior.between[0], prior.within[0]), added_shapes(solution.data))
        scale_b, scale_w = sums.scale_b + sums.between_yy[0] / 2, sums.scale_w + sums.within_yy / 2
        centre = np.log(scale_b / scale_w)
        between, within = scale_b / (shape_b - 1), scale_w / (shape_w - 1)
        # The coefficients' variance is linear in b and w, so two values of t give all of it.
        at_zero, at_one = np.sum(solution.coefficients(np.array([-np.inf, 0]))[1] ** 2, axis=2)
        variance = np.outer(at_zero, within) + np.outer(at_one - at_zero, between)
        parts = [
            cone.icc(centre + ratio_ppf(self.levels, shape_b, shape_w)[:, None], solution.d),
            ratio_cdf(centre, shape_w, shape_b),
            *cone.entries(between, within, solution.d),
            within,
            sums.ols,
            np.sqrt(variance),
        ]
        return np.vstack(parts).T

    def _quadrature(self, solution: Quadrature, sums: _Sums) -> np.ndarray:
        def log_density(log_ratio: np.ndarray) -> np.ndarray:
            log_determinant = solution.profile.log_terms(log_ratio)[0]
            scales = _conditionals(solution, sums, log_ratio).scales
            return solution.marginal(log_ratio[:, None], log_determinant[:, None], scales)

        line = LineDensity(log_density, solution.decay)
        growth = np.maximum(line.nodes, 0) if solution.levels_off else np.abs(line.nodes)
        kept = line.weights.max(axis=1) * np.exp(growth) > 1e-13
        nodes, weights = line.nodes[kept], line.weights[kept]
        given = _conditionals(solution, sums, nodes)
        within, shifts = weights * given.scales / (solution.shape - 1), given.shifts()
        shift = np.einsum("nv,njv->jv", weights, shifts)
        spreads = np.sum(solution.coefficients(nodes)[1] ** 2, axis=2)
        variance = spreads.T @ within + np.einsum("nv,njv->jv", weights, (shifts - shift) ** 2)
        parts = [
            cone.icc(line.ppf(self.levels), solution.d),
            1 - line.cdf(0.0),
            np.stack(cone.entries(np.exp(nodes), 1.0, solution.d)) @ within,
            within.sum(axis=0),
            sums.ols + shift,
            np.sqrt(variance),
        ]
        return np.where(line.has_settled(), np.vstack(parts), np.nan).T


@dataclass(frozen=True)
class _Conditionals:
    """Given each t: the scale of w (values of t × outcomes) and, on demand, β̂(t) − OLS."""

    scales: np.ndarray
    _root: np.ndarray
    _scores: np.ndarray
    _positions: np.ndarray

    def shifts(self) -> np.ndarray:
        return (self._root @ self._scores)[self._positions]


def _lowest(solution: LineSolution) -> float:
    """The log t below which the sums are taken from their asymptote, before they cancel."""
    return -12.0 if solution.levels_off else -_REACH


def _conditionals(solution: Quadrature, sums: _Sums, log_ratio: np.ndarray) -> _Conditionals:
    near, inverse = np.unique(np.clip(log_ratio, _lowest(solution), _REACH), return_inverse=True)
    weights, root = 1 / solution.profile.inflation(near), solution.coefficients(near)[1]
    cross = np.tensordot(weights, sums.between_xy, axes=1) + sums.within_xy
    scores = np.swapaxes(solution.data.to_whitened @ root, 1, 2) @ cross
    rss = sums.within_yy + weights @ sums.between_yy - np.einsum("njv,njv->nv", scores, scores)
    rss = np.maximum(rss, sums.within_rss)[inverse]
    if solution.profile.largest.has_residual:
        rss *= np.exp(np.maximum(-_REACH - log_ratio, 0))[:, None]
    log_stratum = solution.ratio_prior.log_stratum(log_ratio)[:, None]
    scales = conditional_scale(log_stratum, rss, sums.scale_b, sums.scale_w)
    return _Conditionals(scales, root, scores, inverse)
