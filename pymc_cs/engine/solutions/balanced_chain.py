"""The conjugate posterior of nested groupings: every stratum variance stays an inverse gamma."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from scipy.special import gammainccinv

from pymc_cs.engine.data.anova import full_contrasts
from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.whitening import COLLINEAR
from pymc_cs.engine.integration.grid import GridDensity
from pymc_cs.engine.integration.pushforward import Independent
from pymc_cs.engine.line.closed_form import ratio_cdf
from pymc_cs.engine.mixed_model import RelativeStructure
from pymc_cs.engine.prior import log_inverse_gamma_integral
from pymc_cs.engine.quantities import Quantity
from pymc_cs.engine.solutions.joint import JointSolution
from pymc_cs.engine.solutions.solution import Conditionals, Draws, mean_per_unit_scale
from pymc_cs.engine.strata_prior import StrataPrior

_MOST_ON_A_GRID = 3


def is_balanced_chain(rows: Rows, spans: np.ndarray) -> bool:
    """Whether the groupings are nested, every group is full, and X splits among the strata."""
    groupings, whitened = rows.groupings, rows.whitened
    if groupings.crossed or any(map(np.any, map(np.not_equal, groupings.sizes, spans))):
        return False
    strata = full_contrasts(rows, spans).values()
    ranks = [whitened.stratum(contrasts).rank for contrasts, _ in strata]
    return whitened.within_stratum.rank + sum(ranks) == whitened.n_coefficients


class BalancedChain(JointSolution):
    """θ is each stratum variance's log ratio to w. Arrays here have w first, then the strata."""

    method, description = "conjugate", "closed form"

    def __init__(
        self, rows: Rows, structure: RelativeStructure, prior: StrataPrior, spans: np.ndarray
    ) -> None:
        super().__init__(rows, structure)
        data, strata = self.data, full_contrasts(rows, spans)
        anova_table = [(data.within, data.n_rows - len(data.sizes))]
        anova_table += [strata[term] for term in range(len(strata))]
        products = np.array([contrasts.T @ contrasts for contrasts, _ in anova_table])
        # Each stratum's cross products of the whitened X are a projection, so this sum tells
        # the strata apart.
        numbered = np.tensordot(range(len(anova_table)), products[:, :-1, :-1], 1)
        labels, directions = np.linalg.eigh(numbered)
        self._stratum = np.round(labels).astype(int)
        self._loadings = loadings = data.to_coefficients @ directions
        loadings[np.abs(loadings) < COLLINEAR * np.linalg.norm(loadings, axis=1)[:, None]] = 0
        dofs = [rank for _, rank in anova_table] - np.bincount(
            self._stratum, minlength=len(anova_table)
        )
        squares = data.residual_norm**2 * products[:, -1, -1]
        self._shapes, self._scales = prior.stacked + np.array([dofs, squares]) / 2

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
        if self.structure.n_parameters <= _MOST_ON_A_GRID:
            centres = np.log(self._scales / self._shapes)
            return GridDensity(self._log_density, centres[1:] - centres[0], may_shear=False)
        pairs = zip(self._shapes, self._scales, strict=True)
        return Independent([partial(_log_quantile, *pair) for pair in pairs], self._points)

    def _points(self, log_variances: np.ndarray) -> np.ndarray:
        """θ, and after it the log scale of w, from the logs of w and the stratum variances."""
        points = log_variances[..., 1:] - log_variances[..., :1]
        return np.concatenate([points, np.log(self._scale(points))[..., None]], axis=-1)

    @property
    def _means(self) -> np.ndarray:
        return self._scales * [*map(mean_per_unit_scale, self._shapes)]

    def _variance_moments(self, quantities: Sequence[Quantity]) -> tuple[np.ndarray, np.ndarray]:
        weights = np.array([quantity.weights for quantity in quantities])
        sds = self._means * np.sqrt([*map(mean_per_unit_scale, self._shapes - 1)])
        with np.errstate(invalid="ignore"):
            mean = np.sum(weights * np.where(weights != 0, self._means, 0), axis=1)
        return mean, np.hypot.reduce(weights * np.where(weights != 0, sds, 0), axis=1)

    def heavy_moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loaded = matrix @ self._loadings
        used = np.abs(loaded) > COLLINEAR * np.abs(matrix) @ np.abs(self._loadings)
        variance = np.sum(loaded**2 * np.where(used, self._means[self._stratum], 0), axis=1)
        has_mean = np.all((self._shapes[self._stratum] > 0.5) | ~used, axis=1)
        return np.where(has_mean, matrix @ self.data.ols, np.nan), variance

    def prob_positive(self, term: int = 0) -> float:
        signs = self.structure.signs[term]
        signs = np.append(-signs.sum(), signs)
        stratum, below = signs.argmax(), signs.argmin()
        centre = np.log(self._scales[stratum] / self._scales[below])
        return float(ratio_cdf(centre, self._shapes[below], self._shapes[stratum]))

    def _draw_variances(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._scales / rng.standard_gamma(self._shapes, (count, len(self._shapes)))

    def _draw_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._points(np.log(self._draw_variances(count, rng)))[:, :-1]

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        variances = self._draw_variances(count, rng)
        noise = rng.standard_normal((count, len(self._stratum)))
        beta = self.data.ols + noise * np.sqrt(variances[:, self._stratum]) @ self._loadings.T
        return Draws.of_strata(beta, variances[:, 1:], variances[:, 0])

    def _log_kernel_integral(self) -> float:
        updated = log_inverse_gamma_integral(self._shapes, self._scales)
        return updated - self.data.log_determinant / 2


def _log_quantile(shape: float, scale: float, levels: np.ndarray) -> np.ndarray:
    """The log quantiles of an inverse gamma."""
    return np.log(scale / gammainccinv(shape, levels))
