"""Means, effects and observations of rows whose groups are known at some levels or all.

At a point, the crossed effects and the coefficients are one normal vector, and the chain's effects
are normal given that. Only the first needs a decomposition.
"""

import numpy as np
from scipy.linalg import solve_triangular

from pymc_cs.exact.data.statistics import blocks
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.solutions.solution import Mixture
from pymc_cs.exact.summaries.student import student_marginals


def predict_grouped(
    solution: Several, design: np.ndarray, codes: np.ndarray, observation: bool, levels: np.ndarray
) -> np.ndarray:
    """The mean and quantiles of design·β plus the effects in ``codes``: rows × (1 + levels).

    ``codes`` is rows × groupings, with −1 for none. In the chain, a row has either the effects of
    all the levels above its finest, or just one effect.
    """
    whitened = design @ solution.data.to_coefficients

    def given(mixture: Mixture, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = _Rows(solution, whitened[chosen], codes[chosen], observation)
        centres, spreads = np.empty((2, len(mixture.points), len(chosen)))
        ratios, likelihood = solution.profile.ratios(mixture.points), solution.grouped.likelihood
        for at, _, joints in likelihood.with_dummies(ratios):
            for index, joint in zip(at, joints, strict=True):
                centres[index], spreads[index] = rows.at(ratios[index], joint)
        centres = design[chosen] @ solution.data.ols + solution.data.residual_norm * centres
        return centres.T, spreads.T * mixture.scales

    mixtures = solution.mixtures(len(design), kinked=True)
    found = student_marginals(mixtures, given, len(design), solution.shape, levels)
    return np.column_stack([found.mean, found.quantiles])


class _ChainPlaces:
    """Where each row is in a stack of the chain's effects: own ones, their running sums, and 0.

    ``ratios`` give the rows' covariance. A level whose ``effective`` ratio is 0 has no effects.
    """

    def __init__(self, solution: Several, codes: np.ndarray) -> None:
        groupings = solution.grouped.groupings
        self._chain, self.order = solution.grouped.likelihood.chain, list(groupings.chain)
        starts = np.cumsum([0, *(groupings.counts[index] for index in self.order)])
        known = codes[:, self.order] >= 0
        level = known.argmax(axis=1)
        places = starts[level] + codes[:, self.order][np.arange(len(codes)), level]
        places += starts[-1] * known[:, -1]
        self.places = np.where(known.any(axis=1), places, -1)

    def effects(self, ratios: np.ndarray, effective: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The stack of the effects' means, for values with these sums in the finest groups."""
        own = self._chain.downward(effective, self._chain.upward(ratios, sums))
        totals = [own[-1]]
        for effect, parents in zip(own[-2::-1], self._chain.parents[::-1], strict=True):
            totals.insert(0, effect + totals[0][parents])
        return np.vstack([*own, *totals, np.zeros(sums.shape[1])])

    def variances(self, ratios: np.ndarray, effective: np.ndarray) -> np.ndarray:
        """Of each row's effect, given all else: rows × the last axis of ``ratios``."""
        levels = self._chain.upward(ratios, np.zeros((len(self._chain.weights), 1)))
        own, totals = self._chain.variances(effective, levels)
        return np.vstack([*own, *totals, np.zeros(ratios.shape[1])])[self.places]


class _Rows:
    """Rows to predict, in the whitened coordinates."""

    def __init__(
        self, solution: Several, design: np.ndarray, codes: np.ndarray, observation: bool
    ) -> None:
        self._likelihood, self._design = solution.grouped.likelihood, design
        self._chain, self._observation = _ChainPlaces(solution, codes), observation
        crossed = codes[:, list(solution.grouped.groupings.crossed)]
        self._dummies = np.where(crossed >= 0, crossed + self._likelihood.starts[:-1], -1).T
        self._unknown = codes < 0

    def at(self, ratios: np.ndarray, joint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's centre, and its variance over w."""
        sums, size = self._likelihood.sums, len(joint) - 1
        # The columns are a root of the normal vector's covariance, and then y less its mean.
        directions = np.eye(size + 1)
        lower = np.linalg.cholesky(joint[:-1, :-1])
        root = solve_triangular(lower, np.eye(size), lower=True, check_finite=False).T
        directions[:-1, :-1], directions[:-1, -1] = root, -root @ (joint[-1, :-1] @ root)
        padded = np.vstack([directions, np.zeros(size + 1)])

        own = effective = ratios[self._chain.order, None]
        if not self._observation:
            # A negative component has no effects. Below all positive ones it is part of the noise.
            effective = np.maximum(own, 0)
            own = np.where(np.logical_and.accumulate(own < 0), own, effective)
        spread = self._chain.variances(own, effective)[:, 0]
        if self._observation:
            spread = np.maximum(spread + 1 + self._unknown @ ratios, 0)
        for part in blocks(size + 1, len(self._design) + len(sums.weights), 2**21):
            loaded = self._design @ directions[sums.n_dummies : -1, part]
            loaded -= self._chain.effects(own, effective, sums.times(directions[:, part]))[
                self._chain.places
            ]
            for dummies in self._dummies:
                loaded += padded[:, part][dummies]
            varying = loaded[:, : size - part.start]
            spread += np.einsum("ij,ij->i", varying, varying)
        return -loaded[:, -1], spread


def prob_no_room(solution: Several, codes: np.ndarray) -> np.ndarray:
    """For each row, the probability that the components are too negative for it to be added."""
    result = np.zeros(len(codes))
    if solution.positive:
        return result
    count = 2**14
    ratios = solution.profile.ratios(solution.draw_points(count, np.random.default_rng(0)))
    ratios = ratios[(ratios < 0).any(axis=1)]
    distinct, which = np.unique(codes, axis=0, return_inverse=True)
    chain, found = _ChainPlaces(solution, distinct), np.zeros(len(distinct))
    for part in blocks(len(ratios), len(distinct) + len(solution.data.sizes), 2**20):
        own = ratios[part][:, chain.order].T
        spread = 1 + chain.variances(own, own) + (distinct < 0) @ ratios[part].T
        found += np.sum(spread <= 0, axis=1) / count
    return found[which.ravel()]
