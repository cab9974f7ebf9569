"""Random slopes, each term with an unstructured covariance; and a residual variance for each arm.

In a term's whitened basis the effects have the covariance w·diag(s)·C·diag(s). Each s has the
density ∝ (1 + s²)^(−0.6), and C is LKJ(1), written as independent partial correlations (a C-vine).
θ holds the probit of each s/(1 + s) and of each (1 + partial correlation)/2, in which every tail
is about normal; and then the log variances over w of all the arms but one. w is their geometric
mean.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
from scipy.special import betaln, ndtr, ndtri

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.mixed_model import REACH
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.prior import log_inverse_gamma_integral
from pymc_cs.engine.quantities import Quantity
from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.structures.base import CovarianceStructure, Specification

#: The density of an sd falls as the power −(1 + this), as the weak prior's does.
_TAIL = 0.2
_FURTHEST_PROBIT = 7.5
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
        self._slopes = slopes = self.rows.slopes
        self._n_sds, self._n_arms = len(slopes.names), max(len(slopes.arm_labels), 1)
        self._pairs = [
            (first, second, span)
            for span in slopes.spans
            for first, second in combinations(range(span.start, span.stop), 2)
        ]
        #: Of the symmetric beta prior of each partial correlation.
        self._betas = np.array([(span.stop - first) / 2 for first, _, span in self._pairs])
        self._n_probits = self._n_sds + len(self._pairs)
        self.n_parameters = self._n_probits + self._n_arms - 1
        shape, scale = specification.prior.within
        self._arm_scales = scale * (
            self.rows.slope_sums.quiet_arms() if slopes.arm_labels else np.ones(1)
        )
        self.shape = self._n_arms * shape
        self.log_prior_mass = (
            log_inverse_gamma_integral(np.full(self._n_arms, shape), self._arm_scales)
            - np.log(self._n_arms)
            + self._n_sds * (betaln(0.5, _TAIL / 2) - np.log(2))
            + betaln(self._betas, self._betas).sum()
            + self._n_probits * LOG_2PI / 2
        )
        self.latest: dict[str, tuple[np.ndarray, Any]] = {}

    @classmethod
    def suits(cls, specification: Specification) -> bool:
        return specification.rows.slopes is not None

    def solve(self, progress: Progress | None = None) -> Solution:
        return self.sampled(progress)

    @_remembering_the_latest
    def _split(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Φ and 1 − Φ of the probits, and the arms' variances over w, with the points last."""
        probits, logs = np.split(np.ascontiguousarray(points.T), [self._n_probits])
        tail = ndtr(-np.abs(probits))
        below, above = np.where(probits < 0, tail, 1 - tail), np.where(probits < 0, 1 - tail, tail)
        return below, above, np.exp(np.vstack([logs, -logs.sum(axis=0)]))

    def _root(self, sds: Any, below: Any, above: Any) -> dict[tuple[int, int], Any]:
        """The entries of Λ. ``below`` and ``above`` are (1 ± each partial correlation)/2."""
        entries, left = {}, [sds[index] for index in range(self._n_sds)]
        for index, (first, second, _) in enumerate(self._pairs):
            entries[second, first] = left[second] * (below[index] - above[index])
            left[second] = left[second] * 2 * (below[index] * above[index]) ** 0.5
        return entries | {(index, index): value for index, value in enumerate(left)}

    def ratios(self, points: np.ndarray) -> np.ndarray:
        (below, above, arms), q = self._split(points), self._n_sds
        result = np.zeros((q * q + self._n_arms, len(points)))
        for (row, column), values in self._root(
            below[:q] / above[:q], below[q:], above[q:]
        ).items():
            result[row * q + column] = values
        result[q * q :] = arms
        return result.T

    def log_prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (below, above, arms), q = self._split(points), self._n_sds
        of_sds = (_TAIL - 1) * np.log(above[:q])
        of_sds -= (1 + _TAIL) / 2 * np.log(below[:q] ** 2 + above[:q] ** 2)
        kernel = of_sds.sum(axis=0) + (self._betas - 1) @ np.log(below[q:] * above[q:])
        kernel -= np.sum(points[:, : self._n_probits] ** 2, axis=1) / 2
        return kernel, self._arm_scales @ (1 / arms)

    def at_log_sd(self, log_sd: float) -> tuple[np.ndarray, float]:
        above = 1 / (1 + np.exp(log_sd))
        probit = -ndtri(above)
        values = np.where(np.arange(self.n_parameters) < self._n_sds, probit, np.inf)
        return values, float(np.log(above * (1 - above)) + probit**2 / 2)

    def within_reach(self, points: np.ndarray) -> np.ndarray:
        limits = np.where(
            np.arange(self.n_parameters) < self._n_probits, _FURTHEST_PROBIT, REACH / 2
        )
        return np.clip(points, -limits, np.minimum(limits, self.at_log_sd(REACH / 2)[0]))

    def starting_point(self, rows: Rows) -> np.ndarray:
        return np.where(np.arange(self.n_parameters) < self._n_sds, 0.4, 0.0)

    @_remembering_the_latest
    def _reported(self, points: np.ndarray) -> np.ndarray:
        """The sds over that of w, and then the correlations, with the points last."""
        ratios, q = self.ratios(points).T, self._n_sds
        root = np.tensordot(self._slopes.whitening, ratios[: q * q].reshape(q, q, -1), 1)
        sds = np.sqrt(np.einsum("ijn,ijn->in", root, root))
        correlations = [
            np.einsum("jn,jn->n", root[a, span], root[b, span]) / (sds[a] * sds[b])
            for a, b, span in self._pairs
        ]
        residual = np.sqrt(ratios[q * q :] * self._slopes.mean_weight)
        return np.vstack([sds, residual, *np.clip(correlations, -1, 1)])

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        slopes, names = self._slopes, self._slopes.names
        groupings = [self.names[term.grouping] for term in slopes.terms for _ in term.names]
        effects = [*map("|".join, zip(names, groupings, strict=True))]
        residuals = [f"residual, {label}" for label in slopes.arm_labels] or ["residual"]
        coords = {
            "sd_of": [*effects, *residuals],
            "corr_of": [f"{names[first]}, {effects[second]}" for first, second, _ in self._pairs],
        }
        return {dim: labels for dim, labels in coords.items() if labels}

    def quantities(self, group_size: float) -> list[Quantity]:
        def row(index: int, points: np.ndarray) -> np.ndarray:
            return self._reported(points)[index]

        coords = self.coords
        sds = [
            Quantity(f"sd[{label}]", partial(row, index), power=0.5, is_positive=True)
            for index, label in enumerate(coords["sd_of"])
        ]
        correlations = [
            Quantity(f"corr[{label}]", partial(row, index))
            for index, label in enumerate(coords.get("corr_of", ()), len(sds))
        ]
        ordered = []
        for span in self._slopes.spans:
            pairs = zip(correlations, self._pairs, strict=True)
            ordered += [*sds[span], *(item for item, pair in pairs if pair[2] == span)]
        return [*ordered, *sds[self._n_sds :]]

    def icc(self, term: int) -> Quantity:
        slopes = self._slopes
        causes = [repr(name) for t in slopes.terms for name in t.names if name != "Intercept"]
        cause = f"their covariates, here {causes[0]}" if causes else "their residual variances"
        raise ValueError(
            f"This model has no one ICC: the correlation of two rows depends on {cause}. "
            "`summary()` has the sds and the correlations of the effects."
        )

    def require_signed(self) -> None:
        raise ValueError(
            "With slopes, weights or `residual_by`, every variance is positive by construction, "
            "so there is no sign to ask about. `summary()` has the interval of each sd."
        )

    def describe_prior(self, numbers: str) -> str:
        return f"{numbers}; sds flat near zero" + "; LKJ(1) correlations" * bool(self._pairs)

    def draw_variables(self, points: np.ndarray, within: np.ndarray) -> dict[str, tuple]:
        (below, above, arms), q = self._split(points), self._n_sds
        reported = self._reported(points).T
        variables = {
            "sd": (reported[:, : q + self._n_arms] * np.sqrt(within)[:, None], "sd_of"),
            "corr": (reported[:, q + self._n_arms :], "corr_of"),
            "relative_sd": ((below[:q] / above[:q]).T, None),
            "unit_partial_corr": (below[q:].T, None),
            "within_variance": ((arms * within).T * self._slopes.mean_weight, None),
        }
        return {name: item for name, item in variables.items() if item[0].shape[1]}

    def pymc_variables(self, typical_within: float) -> dict[str, tuple]:
        import pymc as pm
        import pytensor.tensor as pt

        q, slopes = self._n_sds, self._slopes
        scales = self._arm_scales * slopes.mean_weight
        variances = pm.InverseGamma("within_variance", self.shape / self._n_arms, scales)
        sds = pm.HalfStudentT("relative_sd", nu=_TAIL, sigma=_TAIL**-0.5, shape=q)
        halves = pm.Beta("unit_partial_corr", self._betas, self._betas) if self._pairs else 0
        entries = self._root(sds, halves, 1 - halves)
        rows, columns = map(np.array, zip(*entries, strict=True))
        root = pt.set_subtensor(pt.zeros((q, q))[rows, columns], pt.stack([*entries.values()]))
        root = pt.dot(slopes.whitening, root) * pt.exp(
            pt.log(variances / slopes.mean_weight).mean() / 2
        )
        norms = pt.sqrt(pt.sum(root**2, axis=1))
        variables = {
            "cholesky": (root, None),
            "sd": (pt.concatenate([norms, pt.sqrt(variances)]), "sd_of"),
        }
        if self._pairs:
            first, second = np.transpose([pair[:2] for pair in self._pairs])
            products = pt.sum(root[first] * root[second], axis=1)
            variables["corr"] = (products / (norms[first] * norms[second]), "corr_of")
        return variables

    def pymc_observe(
        self, name: str, mu: Any, variables: dict[str, Any], groups: list[Any], response: np.ndarray
    ) -> None:
        import pymc as pm

        slopes, columns = self._slopes, self._slopes.columns
        for index, (term, places) in enumerate(zip(self.rows.terms, slopes.places, strict=True)):
            shape = (int(term.codes.max()) + 1, len(places))
            standard = pm.Normal(f"standard_effect_{index + 1}", shape=shape)
            effects = standard @ variables["cholesky"][places][:, places].T
            mu = mu + (effects[term.codes] * columns[:, places]).sum(axis=1)
        assert slopes.weights is not None
        weights = slopes.weights * slopes.mean_weight
        sd = (variables["within_variance"][slopes.rows.arms] / weights) ** 0.5
        pm.Normal(name, mu, sd, observed=response)
