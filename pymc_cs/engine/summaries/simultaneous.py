"""Intervals that hold several linear functions of the coefficients all at once.

Each is equal-tailed, and all leave out the same mass. For one multivariate t these are Tukey's
intervals for all pairs, and Dunnett's against a control.

The probability that some interval misses is the sum of each one's, times the mean of 1/(the number
that miss) given that one chosen in proportion does. That mean is of a bounded function however rare
a miss is, so a fixed set of Sobol points finds it to a small relative error.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaincinv, ndtri, stdtrit

from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.integration.pushforward import even_levels
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.solutions.solution import Mixture, Solution
from pymc_cs.engine.summaries.joint import JointStudent, spanning_rows
from pymc_cs.engine.summaries.student import linear_marginals, student

_N_POINTS = 2**15
# Of the logarithm of the mass that each interval leaves out.
_TOLERANCE = 1e-3


def simultaneous_intervals(
    solution: Solution, families: Sequence[np.ndarray], prob: float
) -> list[np.ndarray]:
    """For each matrix, the ends (rows × 2) that hold all of matrix·β with probability ``prob``.

    No row may be zero.
    """
    mixture = solution.mixture_for_joint_statements()
    return [_intervals(solution, mixture, matrix, 1 - prob) for matrix in families]


def _intervals(solution: Solution, mixture: Mixture, matrix: np.ndarray, miss: float) -> np.ndarray:
    def ends(log_each: float) -> np.ndarray:
        tail = np.exp(log_each) / 2
        return linear_marginals(solution, matrix, np.array([tail, 1 - tail])).quantiles

    basis, loadings = spanning_rows(solution, matrix)
    if len(basis) == 1:
        return ends(np.log(miss))
    require_memory(
        12 * len(matrix) * len(mixture.weights) + 6 * _N_POINTS * len(basis),
        f"Simultaneous intervals for {len(matrix):,} rows",
        "Use `by=`, or a `kind` with fewer rows.",
    )
    family = _Family(JointStudent.of(mixture, basis, solution.shape), loadings)
    # The answer lies between Bonferroni's intervals and those that are not adjusted.
    least, most = np.log(miss / len(matrix) / 1.01), np.log(min(1.01 * miss, (1 + miss) / 2))
    return ends(
        brentq(lambda x: np.log(family.prob_outside(ends(x)) / miss), least, most, xtol=_TOLERANCE)
    )


class _Family:
    """The quantities loadings·γ, where γ has the ``joint`` posterior."""

    def __init__(self, joint: JointStudent, loadings: np.ndarray) -> None:
        self._joint, self._loadings = joint, loadings
        self._centres = joint.centres @ loadings.T
        norms = [np.linalg.norm(loadings @ cholesky, axis=1) for cholesky in joint.choleskys]
        self._norms = np.array(norms)
        levels = even_levels(loadings.shape[1] + 3, _N_POINTS)
        self._which, self._how_far = levels[:, 0], levels[:, 1]
        self._gammas = gammaincinv(joint.shape + 0.5, levels[:, 2])
        self._normals = ndtri(levels[:, 3:])

    def prob_outside(self, ends: np.ndarray) -> float:
        """The probability that any quantity is outside its ends."""
        joint, (low, high) = self._joint, ends.T
        gaps = np.array([low - self._centres, self._centres - high])
        tails = student(gaps / self._norms * np.sqrt(joint.shape), 2 * joint.shape)[0]
        cumulative = np.cumsum(tails * joint.weights[:, None])
        chosen = np.searchsorted(cumulative, self._which * cumulative[-1])
        is_high, parts, rows = np.unravel_index(chosen, tails.shape)
        scores = stdtrit(2 * joint.shape, self._how_far * tails.flat[chosen])
        values = self._values_given(parts, rows, np.where(is_high, -scores, scores))
        n_outside = np.empty(len(values))
        for block in blocks(len(values), len(ends), 2**18):
            quantities = values[block] @ self._loadings.T
            n_outside[block] = np.count_nonzero((quantities < low) | (quantities > high), axis=1)
        return float(cumulative[-1] * np.mean(1 / np.maximum(n_outside, 1)))

    def _values_given(self, parts: np.ndarray, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Points of γ in those parts of the mixture, given that those rows have these t scores."""
        joint = self._joint
        noise = self._normals * np.sqrt((1 + scores**2 / (2 * joint.shape)) / self._gammas)[:, None]
        axes = self._loadings[rows] / self._norms[parts, rows, None]
        for part in np.unique(parts):
            axes[parts == part] @= joint.choleskys[part]
        noise += axes * (scores / np.sqrt(joint.shape) - np.sum(axes * noise, axis=1))[:, None]
        return joint.values(parts, noise)
