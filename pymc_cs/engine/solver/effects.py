"""The random effects given θ: draws of them, and the normal of a prediction that includes them.

The crossed effects and the coefficients are one normal vector, and the chain's effects are normal
given that. A term whose ratio is negative has no effects.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg.lapack import dpotrs, dtrtri

from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.solver.absorption import Absorber, Absorption, Progress
from pymc_cs.engine.solver.chain import Chain


def _with_effects(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The chain's ratios as they count in the rows' covariance, and as variances of effects.

    A negative ratio below all the positive ones is part of the noise. Any other counts as zero.
    """
    variances = np.maximum(ratios, 0)
    return np.where(np.logical_and.accumulate(ratios < 0), ratios, variances), variances


def draw_crossed_effects(
    absorption: Absorber,
    ratios: np.ndarray,
    residuals: np.ndarray,
    sd: np.ndarray,
    rng: np.random.Generator,
    progress: Progress | None,
) -> np.ndarray:
    """n × dummies, for one Cholesky decomposition a draw. See :func:`draw_effects`."""
    q = absorption.n_dummies
    crossed = np.empty((len(ratios), q))
    for at, _, joint in absorption.mixed_model_equations(ratios) if q else ():
        lowers = np.linalg.cholesky(joint[:, :q, :q])
        scores = np.einsum("nij,nj->ni", joint[:, :q, q:], residuals[at])
        scores += np.einsum("nij,nj->ni", lowers, sd[at, None] * rng.standard_normal((len(at), q)))
        for index, lower, score in zip(at, lowers, scores, strict=True):
            crossed[index] = dpotrs(lower.T, score)[0]
        if progress is not None:
            progress(len(at))
    return crossed


def draw_effects(
    absorption: Absorption,
    ratios: np.ndarray,
    residuals: np.ndarray,
    sd: np.ndarray,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> list[np.ndarray]:
    """Each term's effects, n × groups.

    ``residuals`` (n × columns) is the combination of the columns that is y − Xβ, and ``sd`` is the
    residual one.
    """
    sums, groupings, chain = absorption.sums, absorption.groupings, absorption.chain
    crossed = draw_crossed_effects(absorption, ratios, residuals, sd, rng, progress)
    by_term = np.split(crossed, absorption.dummy_starts[1:-1], axis=1)
    effects = dict(zip(groupings.crossed, by_term, strict=False))
    effects |= {term: np.empty((len(ratios), groupings.counts[term])) for term in groupings.chain}
    for part in blocks(len(ratios), len(sums.weights)):
        in_rows, variances = _with_effects(ratios[part][:, groupings.chain].T)
        levels = chain.upward(in_rows, sums.times(np.hstack([-crossed[part], residuals[part]]).T))
        noise = [sd[part] * rng.standard_normal(level.inflation.shape) for level in levels]
        drawn = chain.downward(variances, levels, noise)
        for term, values in zip(groupings.chain, drawn, strict=True):
            effects[term][part] = values.T
    return [effects[term] for term in range(len(groupings))]


def condition_on_zero_sums(
    effects: list[np.ndarray], pulls: Sequence[np.ndarray], summed: Sequence[int]
) -> None:
    """Turn draws of free effects, in place, into draws whose ``summed`` terms add up to zero.

    ``pulls`` are the means that the effects would have if every residual were 1. An effect's
    covariance with a term's sum is that term's variance times (1 if it is in the sum) − its pull.
    """
    totals = np.column_stack([effects[term].sum(axis=1) for term in summed])
    pulled = np.column_stack([pulls[term].sum(axis=1) for term in summed])
    covariance = np.diag([effects[term].shape[1] for term in summed]) - pulled[:, :, None]
    shifts = np.linalg.solve(covariance, totals[..., None])[..., 0]
    for drawn, pull in zip(effects, pulls, strict=True):
        drawn[:, : pull.shape[1]] += pull * shifts.sum(axis=1, keepdims=True)
    for term, shift in zip(summed, shifts.T, strict=True):
        effects[term] -= shift[:, None]


def joint_normals(
    absorption: Absorber, ratios: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """In blocks of points: their positions, and the mean and a root of the covariance, over the
    residual variance, of the crossed effects followed by the coefficients."""
    for at, _, joint in absorption.mixed_model_equations(ratios):
        lowers = np.linalg.cholesky(joint[:, :-1, :-1])
        roots = np.array([dtrtri(lower.T)[0] for lower in lowers])
        yield at, (joint[:, -1:, :-1] @ roots @ roots.mT)[:, 0], roots


class Predictor:
    """Rows to predict: design·β, plus the effects of the groups that ``codes`` names.

    ``codes`` is rows × terms, with −1 for none. Of the chain, a row has either the effects of all
    the levels above its finest, or just one effect. An ``observation`` adds its residual, and a new
    effect for each term that has no code.
    """

    def __init__(
        self, absorption: Absorption, design: np.ndarray, codes: np.ndarray, observation: bool
    ) -> None:
        self._sums, self._design, self._observation = absorption.sums, design, observation
        self._order, self._is_new = list(absorption.groupings.chain), codes < 0
        crossed = codes[:, absorption.groupings.crossed]
        self._dummies = np.where(crossed >= 0, crossed + absorption.dummy_starts[:-1], -1).T
        self._chain, kept = absorption.chain.around(codes[:, self._order].T)
        self._finest = kept[0]
        self._places = _places_in_stack(codes[:, self._order], kept)

    def _chain_ratios(self, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        in_chain = ratios[:, self._order].T
        return (in_chain, in_chain) if self._observation else _with_effects(in_chain)

    def variances_given_the_rest(self, ratios: np.ndarray) -> np.ndarray:
        """Rows × n, given the coefficients and crossed effects, over the residual variance.

        For an observation it is negative where the ratios leave its group no room for it.
        """
        in_rows, variances = self._chain_ratios(ratios)
        levels = self._chain.upward(in_rows, np.zeros((len(self._finest), 1)))
        alone, totals = self._chain.variances(variances, levels)
        result = np.vstack([*alone, *totals, np.zeros(len(ratios))]).take(self._places, axis=0)
        if self._observation:
            result += 1 + self._is_new @ ratios.T
        return result

    def moments(
        self, ratios: np.ndarray, means: np.ndarray, roots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean, and its variance over the residual one: rows × n, twice.

        ``means`` and ``roots`` describe the crossed effects and coefficients, as those of
        :func:`joint_normals` do.
        """
        n, size, rank = roots.shape
        # A prediction is linear in these combinations of the columns: each column of the root, and
        # last y less its fitted part. The extra row of zeros is for a group that is new.
        combinations = np.zeros((size + 2, rank + 1, n))
        combinations[:size, :rank], combinations[:size, rank] = roots.transpose(1, 2, 0), -means.T
        combinations[size, rank] = 1
        centres = np.empty((len(self._design), n))
        variances = np.maximum(self.variances_given_the_rest(ratios), 0)
        for part in blocks(rank + 1, len(self._finest) * n, 2**18):
            flat = combinations[:, part].reshape(size + 2, -1)
            in_rows, effective = np.tile(self._chain_ratios(ratios), part.stop - part.start)
            sums = self._sums.times(flat[:-1], self._finest)
            effects = _stacked_means(self._chain, in_rows, effective, sums)
            for rows in blocks(len(self._design), flat.shape[1]):
                loaded = effects.take(self._places[rows], axis=0)
                loaded -= self._design[rows] @ flat[self._sums.n_dummies : size]
                for dummies in self._dummies:
                    loaded -= flat.take(dummies[rows], axis=0)
                loaded = loaded.reshape(len(loaded), -1, n)
                random = loaded[:, : rank - part.start]
                variances[rows] += np.einsum("irn,irn->in", random, random)
                centres[rows] = loaded[:, -1]
        return centres, variances


def _places_in_stack(codes: np.ndarray, kept: list[np.ndarray]) -> np.ndarray:
    """Where each row is in a stack of every level's effects, their running sums, and a last 0."""
    starts, places = np.cumsum([0, *map(len, kept)]), np.full(len(codes), -1)
    for level in reversed(range(len(kept))):
        known = codes[:, level] >= 0
        places[known] = starts[level] + np.searchsorted(kept[level], codes[known, level])
    return places + starts[-1] * ((codes[:, -1] >= 0) & (len(kept) > 1))


def _stacked_means(
    chain: Chain, in_rows: np.ndarray, variances: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """That stack of the effects' means, for values with these sums in the finest groups."""
    alone = chain.downward(variances, chain.upward(in_rows, sums))
    totals = alone[-1:] if chain.parents else []
    for effects, parents in zip(alone[-2::-1], chain.parents[::-1], strict=True):
        totals.insert(0, effects + totals[0][parents])
    return np.vstack([*alone, *totals, np.zeros(sums.shape[1])])
