"""The conjugate posterior of nested groupings: every stratum variance stays an inverse gamma."""

from functools import cached_property, partial

import numpy as np
from scipy.special import gammainccinv

from pymc_cs.exact.data.grouped_data import GroupedData
from pymc_cs.exact.data.whitening import COLLINEAR
from pymc_cs.exact.integration.grid import Bends, GridDensity
from pymc_cs.exact.integration.pushforward import Distribution, Function, Independent, even_levels
from pymc_cs.exact.solutions.closed_form import ratio_cdf
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.solutions.solution import Conditionals, Draws, mean_per_unit_scale
from pymc_cs.exact.strata import Strata, StrataPrior

_MOST_ON_A_GRID = 3


def is_balanced_chain(data: GroupedData, spans: np.ndarray) -> bool:
    """Whether the groupings are nested, every group is full, and X splits among the strata."""
    groupings, whitened = data.groupings, data.whitened
    if groupings.crossed or any(map(np.any, map(np.not_equal, groupings.sizes, spans))):
        return False
    ranks = [whitened.stratum(rows).rank for rows, _ in data.full_contrasts(spans).values()]
    return whitened.within_stratum.rank + sum(ranks) == whitened.n_coefficients


class BalancedChain(Several):
    """``updated`` holds the strata's new parameters. Arrays here have w first, then each λ."""

    method = "conjugate"

    def __init__(self, grouped: GroupedData, prior: StrataPrior, strata: Strata) -> None:
        super().__init__(grouped, prior, strata)
        data, contrasts = self.data, grouped.full_contrasts(strata.spans)
        lines = [(data.within, data.n_rows - len(data.sizes))]
        lines += [contrasts[index] for index in range(len(contrasts))]
        grams = np.array([rows.T @ rows for rows, _ in lines])
        # Each stratum's scatter of the whitened X is a projection, so this sum tells them apart.
        labels, directions = np.linalg.eigh(np.tensordot(range(len(grams)), grams[:, :-1, :-1], 1))
        self._stratum = np.round(labels).astype(int)
        self._loadings = loadings = data.to_coefficients @ directions
        loadings[np.abs(loadings) < COLLINEAR * np.linalg.norm(loadings, axis=1)[:, None]] = 0
        dofs = [rank for _, rank in lines] - np.bincount(self._stratum, minlength=len(lines))
        self._shapes = np.append(prior.within[0], prior.shapes) + dofs / 2
        self._scales = np.append(prior.within[1], prior.scales)
        self._scales = self._scales + data.residual_norm**2 * grams[:, -1, -1] / 2
        within = float(self._shapes[0]), float(self._scales[0])
        self.updated = StrataPrior(self._shapes[1:], self._scales[1:], within)

    def _scale(self, points: np.ndarray) -> np.ndarray:
        return self._scales[0] + np.exp(-points) @ self._scales[1:]

    def conditionals(self, points: np.ndarray) -> Conditionals:
        sds = np.exp(np.column_stack([np.zeros(len(points)), points]) / 2)[:, self._stratum]
        estimate = np.tile(self.data.ols, (len(points), 1))
        return Conditionals(self._scale(points), estimate, self._loadings * sds[:, None])

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        log_scale = np.log(self._scale(points))
        return np.column_stack([-points @ self._shapes[1:] - self.shape * log_scale, log_scale])

    @cached_property
    def _space(self) -> GridDensity | Independent:
        if len(self.spans) <= _MOST_ON_A_GRID:
            centres = np.log(self._scales / self._shapes)
            return GridDensity(self._log_density, centres[1:] - centres[0], may_shear=False)
        pairs = zip(self._shapes, self._scales, strict=True)
        return Independent([partial(_log_quantile, *pair) for pair in pairs])

    def _points(self, log_variances: np.ndarray) -> np.ndarray:
        points = log_variances[..., 1:] - log_variances[..., :1]
        return np.concatenate([points, np.log(self._scale(points))[..., None]], axis=-1)

    def distribution(self, function: Function) -> Distribution:
        if isinstance(self._space, GridDensity):
            return self._space.distribution(function)
        return self._space.distribution(lambda logs: function(self._points(logs)))

    def _even_points(self, space: Independent, count: int) -> tuple[np.ndarray, np.ndarray]:
        levels = even_levels(len(self._shapes), count)
        return self._points(space.points(levels)), np.full(count, 1 / count)

    def mean_of(self, function: Function) -> np.ndarray:
        if isinstance(self._space, GridDensity):
            points, weights = self._space.weighted_points
        else:
            points, weights = self._even_points(self._space, 2**14)
        return weights @ function(points)

    def _rule(self, bends: Bends | None) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self._space, GridDensity):
            points, weights = self._space.rule(bends)
        else:
            points, weights = self._even_points(self._space, 2**12)
        return points[:, :-1], weights

    @cached_property
    def generator_moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        means = self._scales * [*map(mean_per_unit_scale, self._shapes)]
        products = np.outer(means, means)
        squares = means * self._scales * [*map(mean_per_unit_scale, self._shapes - 1)]
        np.fill_diagonal(products, squares)
        return self._shapes > 0.5, means, products

    def heavy_moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        has_root, means, _ = self.generator_moments
        loaded = matrix @ self._loadings
        used = np.abs(loaded) > COLLINEAR * np.abs(matrix) @ np.abs(self._loadings)
        variance = np.sum(loaded**2 * np.where(used, means[self._stratum], 0), axis=1)
        has_mean = np.all(has_root[self._stratum] | ~used, axis=1)
        return np.where(has_mean, matrix @ self.data.ols, np.nan), variance

    def prob_positive(self, grouping: int = 0) -> float:
        row = self.strata.variances[1 + grouping]
        own, below = row.argmax(), row.argmin()
        centre = np.log(self._scales[own] / self._scales[below])
        return float(ratio_cdf(centre, self._shapes[below], self._shapes[own]))

    def _draw_variances(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._scales / rng.standard_gamma(self._shapes, (count, len(self._shapes)))

    def draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._points(np.log(self._draw_variances(count, rng)))[:, :-1]

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        variances = self._draw_variances(count, rng)
        noise = rng.standard_normal((count, len(self._stratum)))
        beta = self.data.ols + noise * np.sqrt(variances[:, self._stratum]) @ self._loadings.T
        return Draws(beta, variances[:, 1:], variances[:, 0])

    def _log_kernel_integral(self) -> float:
        return self.updated.log_kernel_integral() - self.data.log_determinant / 2


def _log_quantile(shape: float, scale: float, levels: np.ndarray) -> np.ndarray:
    """Of an inverse gamma."""
    return np.log(scale / gammainccinv(shape, levels))
