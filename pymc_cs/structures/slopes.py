"""Random slopes, weights, and residuals that differ by arm or are correlated over visits.

θ has the coordinates of the effects (``effects.py``), and then those of the residuals.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from itertools import product
from typing import Any, TypeVar

import numpy as np

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.slopes import INTERCEPT
from pymc_cs.engine.data.visits import Visits
from pymc_cs.engine.linalg import distinct_rows
from pymc_cs.engine.mixed_model import REACH
from pymc_cs.engine.quantities import Quantity
from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.engine.vine import Tails
from pymc_cs.structures.base import CovarianceStructure, Specification
from pymc_cs.structures.effects import FURTHEST_PROBIT, EffectCovariance, probit_at_log_sd
from pymc_cs.structures.residuals.arms import ResidualsByArm

# With this many coordinates for each of the effects', the residuals shape the posterior.
_RESIDUALS_PER_EFFECT = 8
_FEW_GROUPS, _RIVAL_LOG_SDS = 10, range(-1, 6)
T = TypeVar("T")


def _remembering_the_latest(
    method: Callable[[Any, np.ndarray], T],
) -> Callable[[Any, np.ndarray], T]:
    """Many quantities are asked of one array of points in turn, and share this work."""

    @wraps(method)
    def remembering(self: Any, points: np.ndarray) -> T:
        asked, result = self.latest.get(method.__name__, (None, None))
        if asked is not points:
            self.latest[method.__name__] = points, (result := method(self, points))
        return result

    return remembering


class RandomSlopes(CovarianceStructure):
    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        assert self.rows.slopes is not None
        self._slopes = self.rows.slopes
        self.effects = effects = EffectCovariance(self._slopes)
        self.residuals = residuals = ResidualsByArm(self.rows, *specification.prior.within)
        self._n_probits, self._start = len(effects.start), np.append(effects.start, residuals.start)
        self.n_parameters, self.shape = len(self._start), residuals.shape
        self.log_prior_mass = effects.log_prior_mass + residuals.log_prior_mass
        self.n_ratios = effects.n_sds**2 + len(residuals.arms) * residuals.arms[0].n_visits ** 2
        self.is_nearly_normal = len(residuals.start) >= _RESIDUALS_PER_EFFECT * self._n_probits
        self.latest: dict[str, tuple[np.ndarray, Any]] = {}

    @classmethod
    def suits(cls, specification: Specification) -> bool:
        return specification.rows.slopes is not None

    def solve(self, progress: Progress | None = None) -> Solution:
        is_one_correlation = self.n_parameters == len(self.residuals.arms[0].start) == 1
        return super().solve(progress) if is_one_correlation else self.sampled(progress)

    @_remembering_the_latest
    def _split(self, points: np.ndarray) -> tuple[np.ndarray, Tails, np.ndarray]:
        """The effects' coordinates and their tails, and the residuals', with the points last."""
        flat = points.reshape(-1, self.n_parameters)
        probits, of_residuals = np.split(np.ascontiguousarray(flat.T), [self._n_probits])
        return probits, Tails.of(probits), of_residuals

    @_remembering_the_latest
    def _by_arm(self, points: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return self.residuals.sds_and_correlations(self._split(points)[2])

    def ratios(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(self.residuals.arms, self._by_arm(points), strict=True)
        matrices = [self.effects.root(self._split(points)[1]), *(a.matrix(*x) for a, x in pairs)]
        return np.vstack([x.reshape(len(x) ** 2, len(points)) for x in matrices]).T

    def log_prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        probits, tails, of_residuals = self._split(points)
        kernel, scale = self.residuals.log_prior(of_residuals)
        return kernel + self.effects.log_prior(probits, tails), scale

    def at_log_sd(self, log_sd: float) -> tuple[np.ndarray, float]:
        probit, log_slope = probit_at_log_sd(log_sd)
        is_sd = np.arange(self.n_parameters) < self.effects.n_sds
        return np.where(is_sd, probit, np.inf), log_slope

    def within_reach(self, points: np.ndarray) -> np.ndarray:
        limits = np.append(np.full(self._n_probits, FURTHEST_PROBIT), self.residuals.reach)
        return np.clip(points, -limits, np.minimum(limits, self.at_log_sd(REACH / 2)[0]))

    def starting_point(self, rows: Rows) -> np.ndarray:
        return self._start

    def rival_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """An arm of few groups may owe its spread to their effects, or else to its residuals.

        Each account is tried with the effects' sds held at several sizes.
        """
        if self.rows.visits or not self._has_an_arm_of_few_groups():
            return super().rival_starts()
        sums, is_sd = self.rows.slope_sums, np.arange(self.n_parameters) < self.effects.n_sds
        about_x = sums.totals[:, -1, -1] / self._slopes.arm_sizes
        starts = []
        for logs, log_sd in product(np.log([sums.arm_mean_squares, about_x]), _RIVAL_LOG_SDS):
            start = np.append(self.effects.start, (logs - logs.mean())[:-1])
            starts.append(np.where(is_sd, probit_at_log_sd(log_sd)[0], start))
        return np.array(starts), ~is_sd

    def _has_an_arm_of_few_groups(self) -> bool:
        rows, counts = self._slopes.rows, self.rows.groupings.counts
        if not rows.arms.any():
            return False
        for codes, count in zip(rows.codes.T, counts, strict=True):
            in_arms = np.bincount(np.unique(rows.arms * count + codes) // count)
            if in_arms.min() < min(_FEW_GROUPS, count):
                return True
        return False

    @_remembering_the_latest
    def _reported(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sds over that of w, and the correlations, with the points last."""
        sds, correlations = self.effects.reported(self._split(points)[1])
        of_residuals, between_visits = self.residuals.reported(self._by_arm(points))
        sds = np.vstack([sds, np.vstack(of_residuals) * np.sqrt(self._slopes.mean_weight)])
        return sds, np.clip(np.vstack([*correlations, *between_visits]), -1, 1)

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        slopes, names, residuals = self._slopes, self._slopes.names, self.residuals
        groupings = [self.names[term.grouping] for term in slopes.terms for _ in term.names]
        effects = [*map("|".join, zip(names, groupings, strict=True))]
        pairs = [f"{names[first]}, {effects[second]}" for first, second, _ in self.effects.pairs]
        coords = {
            "sd_of": [*effects, *residuals.sd_labels],
            "corr_of": [*pairs, *residuals.correlation_labels],
        }
        return {dim: labels for dim, labels in coords.items() if labels}

    def quantities(self, group_size: float) -> list[Quantity]:
        def row(kind: int, index: int, points: np.ndarray) -> np.ndarray:
            return self._reported(points)[kind][index].reshape(points.shape[:-1])

        coords, pairs = self.coords, self.effects.pairs
        sds = [
            Quantity(f"sd[{label}]", partial(row, 0, index), power=0.5, is_positive=True)
            for index, label in enumerate(coords["sd_of"])
        ]
        correlations = [
            Quantity(f"corr[{label}]", partial(row, 1, index))
            for index, label in enumerate(coords.get("corr_of", ()))
        ]
        ordered = []
        for span in self._slopes.spans:
            of_term = [correlations[index] for index, pair in enumerate(pairs) if pair[2] == span]
            ordered += [*sds[span], *of_term]
        return [*ordered, *sds[self.effects.n_sds :], *correlations[len(pairs) :]]

    def residual_entries(self, visits: Visits, scaled: bool) -> tuple[list[Quantity], np.ndarray]:
        def entry(arm: int, first: int, second: int, at: int, points: np.ndarray) -> np.ndarray:
            sds, correlations = self._by_arm(points)[arm]
            scale = sds[first] * sds[second] * self._slopes.mean_weight
            return (correlations[at] * (1 if scaled else scale)).reshape(points.shape[:-1])

        kind, n_arms = self.residuals.arms[0], len(self.residuals.arms)
        arm, row, column = np.indices((n_arms, kind.n_visits, kind.n_visits)).reshape(3, -1)
        sds = np.sort(kind.sd_of[[row, column]], axis=0) * (not scaled)
        # The diagonal of a correlation matrix is left to the caller.
        places = np.maximum(kind.correlation_of[row, column], scaled)
        cases = np.column_stack([arm, *sds, places])
        firsts, which = distinct_rows(cases)
        entries = [
            Quantity(f"entry {scaled} {case}", partial(entry, *case), power=1 - scaled)
            for case in cases[firsts].tolist()
        ]
        return entries, which.reshape(-1, kind.n_visits)

    def icc(self, term: int) -> Quantity:
        names = [name for term in self._slopes.terms for name in term.names if name != INTERCEPT]
        cause = f"their covariates, here {names[0]!r}" if names else "their residual variances"
        raise ValueError(
            "This model has no one ICC: the correlation of two rows depends on "
            f"{'their visits' if self.rows.visits else cause}. `summary()` has the sds and the "
            "correlations."
        )

    def require_signed(self) -> None:
        raise ValueError(
            "With slopes, weights, `residual_by` or a structure over visits, there is no one "
            "correlation to ask about. `summary()` has the interval of each sd and correlation."
        )

    def describe_prior(self, numbers: str) -> str:
        notes = {
            "scaled down for the quietest visit": self.residuals.is_rescaled,
            "sds flat near zero": self.effects.n_sds,
            "LKJ(1) correlations": self.effects.pairs,
        }
        return "; ".join([numbers, *filter(notes.get, notes)])

    def draw_variables(self, points: np.ndarray, within: np.ndarray) -> dict[str, tuple]:
        (_, tails, of_residuals), residuals = self._split(points), self.residuals
        sds, correlations = self._reported(points)
        free = self.effects.free_variables(tails) | {
            "within_variance": residuals.variances(of_residuals) * within * residuals.mean_weight,
            residuals.arms[0].parameter_name: residuals.parameters(of_residuals),
        }
        variables = {"sd": (sds * np.sqrt(within), "sd_of"), "corr": (correlations, "corr_of")}
        variables |= {name: (values, "") for name, values in free.items()}
        return {name: (x.T, dim or None) for name, (x, dim) in variables.items() if len(x)}

    def pymc_variables(self, typical_within: float) -> dict[str, tuple]:
        import pytensor.tensor as pt

        variables: dict[str, tuple] = {}
        within, by_arm = self.residuals.pymc_variables()
        sds, correlations = (pt.concatenate(x)[:, 0] for x in self.residuals.reported(by_arm))
        sds *= np.sqrt(self._slopes.mean_weight)
        if self.effects.n_sds:
            root = self.effects.pymc_root() * pt.sqrt(within)
            norms = pt.sqrt(pt.sum(root**2, axis=1))
            variables["cholesky"], sds = (root, None), pt.concatenate([norms, sds])
        if self.effects.pairs:
            first, second = np.transpose([pair[:2] for pair in self.effects.pairs])
            products = pt.sum(root[first] * root[second], axis=1)
            correlations = pt.concatenate([products / (norms[first] * norms[second]), correlations])
        variables["sd"] = (sds, "sd_of")
        if "corr_of" in self.coords:
            variables["corr"] = (correlations, "corr_of")
        if self.rows.visits:
            pairs = zip(self.residuals.arms, by_arm, strict=True)
            matrices = pt.stack([arm.matrix(*values)[..., 0] for arm, values in pairs])
            variables["residual_covariance"] = (matrices * self._slopes.mean_weight, None)
        return variables

    def pymc_observe(
        self, name: str, mu: Any, variables: dict[str, Any], groups: list[Any], response: np.ndarray
    ) -> None:
        import pymc as pm

        slopes, columns, of_effects = self._slopes, self._slopes.columns, None
        for index, (term, places) in enumerate(zip(self.rows.terms, slopes.places, strict=True)):
            if not len(places):
                continue
            root = variables["cholesky"][places][:, places]
            if (by_visit := self._columns_by_visit(index)) is not None:
                of_effects = (loadings := by_visit @ root) @ loadings.T
            else:
                shape = (int(term.codes.max()) + 1, len(places))
                effects = pm.Normal(f"standard_effect_{index + 1}", shape=shape) @ root.T
                mu = mu + (effects[term.codes] * columns[:, places]).sum(axis=1)
        assert slopes.weights is not None
        weights = slopes.weights * slopes.mean_weight
        if self.rows.visits is None:
            sd = (variables["within_variance"][slopes.rows.arms] / weights) ** 0.5
            pm.Normal(name, mu, sd, observed=response)
            return
        mu = mu + np.zeros(len(response))
        for index, (arm, visits, rows) in enumerate(self.rows.visit_columns.rows_by_pattern()):
            covariance = variables["residual_covariance"][arm][visits][:, visits]
            if np.any(weights != 1):
                covariance /= np.sqrt(weights[rows][:, :, None] * weights[rows][:, None])
            if of_effects is not None:
                covariance += of_effects[visits][:, visits]
            title = f"{name}_{index + 1}" if index else name
            pm.MvNormal(title, mu[rows], covariance, observed=response[rows])

    def _columns_by_visit(self, grouping: int) -> np.ndarray | None:
        """Visits × effects, if the groups are the subjects and share their columns and weights.

        Their effects can then be integrated out of the PyMC model, into one covariance matrix.
        """
        visits, slopes = self.rows.visits, self._slopes
        assert slopes.weights is not None
        if visits is None or grouping != visits.subjects or np.ptp(slopes.weights):
            return None
        columns = slopes.columns[:, slopes.places[grouping]]
        by_visit = np.zeros((len(visits.labels), columns.shape[1]))
        by_visit[visits.codes] = columns
        return by_visit if np.array_equal(by_visit[visits.codes], columns) else None
