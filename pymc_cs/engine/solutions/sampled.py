"""The back end for many parameters: weighted points of θ, from importance sampling.

The coefficients and the residual variance are still integrated out exactly at each point. Points
are added until every row of the summary is within its limit of Monte Carlo error.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.special import gammaln, poch, softmax

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.accuracy import LEVELS, QUANTILE_ERROR, accurate_sample
from pymc_cs.engine.integration.importance import ImportanceSampler, Sample
from pymc_cs.engine.integration.proposal import log_gamma_quantiles
from pymc_cs.engine.integration.rivals import regions_from
from pymc_cs.engine.integration.weighted import WeightedValues, normal_influences, thinned
from pymc_cs.engine.linalg import blocks, inverse_of_upper
from pymc_cs.engine.mixed_model import REACH, MixedModel, RelativeStructure
from pymc_cs.engine.quantities import DensityCurve, Quantity
from pymc_cs.engine.solutions.joint import share_without_room
from pymc_cs.engine.solutions.solution import Conditionals, Draws, Mixture, Solution
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.engine.solver.solver import Solver

MOST_PARAMETERS = 45
#: As ``QUANTILE_ERROR``, for a coefficient.
COEFFICIENT_ERROR = 0.003
# Up to this many coefficients, each point keeps its normal for them.
_FEW_COEFFICIENTS = 16
# Of the operations for one point, above which as few as possible are taken.
_COSTLY = 1e7


def require_few_parameters(count: int) -> None:
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"The covariance has {count:,} parameters, and the limit is {MOST_PARAMETERS}. A term "
            "with q correlated effects has q(q + 1)/2: drop some slopes, or their correlations "
            "with `||`."
        )


class SampledSolution(Solution):
    """It checks the error of ``quantities``, and raises ``UnresolvedError`` if that stays high."""

    method = "sampled"

    def __init__(
        self,
        rows: Rows,
        structure: RelativeStructure,
        quantities: Sequence[Quantity],
        progress: Progress | None = None,
    ) -> None:
        self.structure, self.data = structure, rows.whitened
        self.shape = structure.shape + self.residual_dof / 2
        self._solver, self._progress = Solver(MixedModel([rows], structure)), progress
        self._cost, k = self._solver.cost(), structure.n_parameters
        regions = regions_from(
            lambda x: self._log_density(x, False)[:, 0], *structure.rival_starts()
        )
        starts = np.array([structure.starting_point(rows), *(top.point for top in regions)])
        is_costly, regions = self._cost > _COSTLY, regions if len(regions) > 1 else []
        self._sampler = ImportanceSampler(
            self._log_density, starts, is_costly, structure.is_nearly_normal, regions
        )
        self._require_within_reach(self._sampler.mode[None], np.ones(1))
        influences = partial(self._influences, quantities)
        self._source, _ = accurate_sample(self._sampler, influences, 1024 if is_costly else 4096)
        self._require_within_reach(self._points, self.weights)
        if regions:
            self._sampler.require_every_mode(self._sample)
        self._progress = None
        self.description = (
            f"{len(self.weights):,} weighted points in {k} dimension{'s' * (k > 1)}, with an "
            f"effective size of {self.effective_size:,.0f}"
        )

    def _require_within_reach(self, points: np.ndarray, weights: np.ndarray) -> None:
        if weights @ (points > self.structure.at_log_sd(REACH / 2 - 1)[0]).any(axis=1) > 2e-3:
            raise UnresolvedError("two of the variances may differ by more than nine powers of ten")

    def _adopt(self, sample: Sample) -> None:
        self._sample, self.weights = sample, softmax(sample.log_weights)
        self.effective_size = sample.effective_size
        # A point without mass stands at the mode, so that every function of it is defined.
        has_mass = np.isfinite(sample.log_weights)[:, None]
        self._points = np.where(has_mass, sample.points, self._sampler.mode)
        self._extras = np.where(has_mass, sample.extras, sample.extras[self.weights.argmax()])
        self._within = self._extras[:, 0] / np.exp(log_gamma_quantiles(self.shape, sample.spare))
        self._sorted: dict[str, WeightedValues] = {}
        self._mixtures: dict[int, Mixture] = {}

    def _log_density(self, points: np.ndarray, with_extras: bool) -> np.ndarray:
        """Of θ. Extras are w's scale; and β's estimate, variances over w and, if small, root."""
        p = self.data.n_coefficients
        width = 2 + 2 * p + p * p * (p <= _FEW_COEFFICIENTS) if with_extras else 1
        result = np.zeros((len(points), width))
        result[:, 0] = -np.inf
        reached = np.flatnonzero((self.structure.within_reach(points) == points).all(axis=1))
        for part in blocks(len(reached), (p + 1) ** 2 + 4 * points.shape[1], 2**21):
            at = reached[part]
            chosen = points[at]
            log_determinant, cholesky = self._solver.decompose(chosen, self._progress)
            log_prior, prior_scale = self.structure.log_prior(chosen)
            diagonal = np.abs(np.diagonal(cholesky, 0, 1, 2))
            scale = prior_scale + diagonal[:, -1] ** 2 / 2
            log_prior -= log_determinant / 2 + np.log(diagonal[:, :-1]).sum(axis=1)
            result[at, 0] = np.nan_to_num(
                log_prior - self.shape * np.log(scale), nan=-np.inf, neginf=-np.inf
            )
            if with_extras:
                estimate, root = _coefficients(cholesky)
                parts = [scale, estimate, np.einsum("nij,nij->ni", root, root)]
                parts += [root.reshape(len(at), -1)] * (p <= _FEW_COEFFICIENTS)
                result[at, 1:] = np.column_stack(parts)
        return result

    def conditionals(self, points: np.ndarray) -> Conditionals:
        cholesky = self._solver.decompose(points).cholesky
        scale = self.structure.log_prior(points)[1] + cholesky[:, -1, -1] ** 2 / 2
        return Conditionals(scale, *_coefficients(cholesky))

    def _mixture_of(self, points: np.ndarray, weights: np.ndarray, extras: np.ndarray) -> Mixture:
        p = self.data.n_coefficients
        estimates, variances, roots = np.hsplit(extras[:, 1:], [p, 2 * p])
        known = None
        if p <= _FEW_COEFFICIENTS:
            known = Conditionals(extras[:, 0], estimates, roots.reshape(len(points), p, p))
        return Mixture(self, points, weights, known, (estimates.T, variances.T * extras[:, 0]))

    def _influences(self, quantities: Sequence[Quantity], sample: Sample) -> Iterator[np.ndarray]:
        """Adopt the sample. Normals stand in for a coefficient's t's."""
        if sample is not getattr(self, "_sample", None):
            self._adopt(sample)
        p, scales = self.data.n_coefficients, self._extras[:, 0] / self.shape
        estimates, variances = self._extras[:, 1 : 1 + p].T, self._extras[:, 1 + p : 1 + 2 * p].T
        for part in blocks(p, len(self.weights), 2**18):
            sds = np.sqrt(variances[part] * scales)
            yield normal_influences(estimates[part], sds, self.weights) / COEFFICIENT_ERROR
        for quantity in quantities:
            yield self._of(quantity).influences(LEVELS) / QUANTILE_ERROR

    def _of(self, quantity: Quantity) -> WeightedValues:
        if quantity.name not in self._sorted:
            values = quantity.function(self._points) * self._within**quantity.power
            self._sorted[quantity.name] = WeightedValues(values, self.weights)
        return self._sorted[quantity.name]

    def mixtures(
        self, n_quantities: int, of_effects: bool = False, with_room: bool = False
    ) -> Iterator[Mixture]:
        count = int(3 * self.effective_size)
        if of_effects:
            affordable = min(
                2**22 / max(n_quantities, 1), 1e11 / self._solver.cost(with_effects=True)
            )
            count = 2 ** int(np.clip(np.log2(affordable), 7, 12))
        yield self._thinned(count)

    def mixture_for_joint_statements(self) -> Mixture:
        return self._thinned(1024)

    def _thinned(self, count: int) -> Mixture:
        if count not in self._mixtures:
            at, weights = thinned(self._points, self.weights, count)
            self._mixtures[count] = self._mixture_of(self._points[at], weights, self._extras[at])
        return self._mixtures[count]

    def quantiles(self, quantities: Sequence[Quantity], levels: np.ndarray) -> np.ndarray:
        return np.array([self._of(quantity).quantiles(levels) for quantity in quantities])

    def moments(self, quantities: Sequence[Quantity]) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = np.transpose([self._mean_and_sd(quantity) for quantity in quantities])
        return mean, sd

    def _mean_and_sd(self, quantity: Quantity) -> tuple[float, float]:
        """A quantity is a function of θ over a power of a gamma, whose moments are known."""
        (far, decays), power = self._heavy_tails, quantity.power
        order = self.shape / power if power else np.inf
        if power and len(decays):
            order = min(order, self._first_infinite_moment(quantity.function(far)[None])[0])
        first, second = poch(self.shape, [-power, -2 * power])
        values = quantity.function(self._points) * self._extras[:, 0] ** power
        centre = values @ self.weights
        variance = (values - centre) ** 2 @ self.weights * second + centre**2 * (second - first**2)
        return centre * first if order > 1 else np.inf, np.sqrt(variance) if order > 2 else np.inf

    def heavy_moments(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        points, decays = self._heavy_tails
        if not np.any(decays <= 2):
            return None
        far = Mixture(self, points, np.ones(len(points)))
        orders = self._first_infinite_moment(np.sqrt(far.projected(matrix)[1]))
        mixture = next(self.mixtures(len(matrix)))
        centres, spreads = mixture.projected(matrix)
        mean = centres @ mixture.weights
        variance = (spreads / (self.shape - 1) + (centres - mean[:, None]) ** 2) @ mixture.weights
        return np.where(orders > 1, mean, np.nan), np.where(orders > 2, variance, np.inf)

    @cached_property
    def _heavy_tails(self) -> tuple[np.ndarray, np.ndarray]:
        """Two far points along each sd whose tail is heavy, and the power at which that falls."""
        mode, points, logs = self._sampler.mode, [], []
        for log_sd in (REACH / 2 - 1.5, REACH / 2 - 0.5):
            values, log_slope = self.structure.at_log_sd(log_sd)
            far = np.where(np.eye(len(mode)), values, mode)[np.isfinite(values)]
            points.append(far)
            logs.append(self._log_density(far, False)[:, 0] + log_slope)
        with np.errstate(invalid="ignore"):
            decays = logs[0] - logs[1]
        is_heavy = (decays > 0) & (decays < 4.05)
        return np.vstack([far[is_heavy] for far in points]), decays[is_heavy]

    def _first_infinite_moment(self, values: np.ndarray) -> np.ndarray:
        """Its order, for functions with these values at the far points: functions × points."""
        near, far = np.hsplit(np.abs(values) + 1e-300, 2)
        growth = np.maximum(np.log(far / near), 1e-3)
        return np.min(self._heavy_tails[1] / growth, axis=1) - 0.02

    def prob_positive(self, term: int = 0) -> float:
        if not len(signs := self.structure.signs):
            return 1.0
        return min(float(self.weights @ (self._points @ signs[term] > 0)), 1.0)

    def _prob_above_zero(self, quantity: Quantity) -> float:
        if quantity.is_positive:
            return 1.0
        return min(float(self.weights @ (quantity.function(self._points) > 0)), 1.0)

    def density_curve(self, quantity: Quantity) -> DensityCurve:
        return DensityCurve(*self._of(quantity).density())

    def prob_no_room(self, variances: Callable[[np.ndarray], np.ndarray], width: int) -> np.ndarray:
        return share_without_room(self.structure, self._points, self.weights, variances, width)

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        """A Markov chain of θ, thinned until its draws are nearly independent if that is cheap."""
        points, extras = self._source.chain(self._sample, count, self._cost <= _COSTLY, rng)
        within = extras[:, 0] / rng.standard_gamma(self.shape, count)
        beta = np.empty((count, self.data.n_coefficients))
        for at, (_, estimate, root) in self._mixture_of(points, np.ones(count), extras).parts():
            noise = rng.standard_normal(estimate.shape) * np.sqrt(within[at, None])
            beta[at] = estimate + np.einsum("nij,nj->ni", root, noise)
        return Draws(beta, points, within)

    def draw_with_progress(self, count: int, rng: np.random.Generator, progress: Progress) -> Draws:
        self._progress = progress
        try:
            return self.draw(count, rng)
        finally:
            self._progress = None

    @property
    def sampling(self) -> dict[str, float]:
        error = self._sample.log_mass_error
        return {"effective_size": round(self.effective_size), "log_evidence_error": error}

    def _log_kernel_integral(self) -> float:
        return float(gammaln(self.shape)) + self._sample.log_mass

    def _log_prior_mass(self) -> float:
        return self.structure.log_prior_mass


def _coefficients(cholesky: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """β's estimate and a root of its covariance over w, from factors of zᵀV⁻¹z."""
    root = inverse_of_upper(cholesky[:, :-1, :-1])
    return np.einsum("nij,nj->ni", root, cholesky[:, :-1, -1]), root
