"""Markov chains for a density that no proposal is close enough to.

A point is a function of some standard normal *scores*, which a Crank–Nicolson move changes a little
while keeping them standard normal. The move is accepted by the ratio of the two importance weights,
so the better the proposal, the longer the moves can be.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import softmax

from pymc_cs.engine.integration.importance import ImportanceSampler, Sample, standard_errors
from pymc_cs.engine.integration.proposal import resampled

_CHAINS = 256
_FIRST_POINTS = 8192
_WARM_UP = 48
# From one point that is kept to the next.
_MOVES = 4


@dataclass(frozen=True)
class ChainSample(Sample):
    """Points of equal weight, in which each batch has its own chains.

    With w the importance weight, the density's integral is the proposal's mean of √w over the
    density's mean of 1/√w (a geometric bridge). ``roots`` and ``inverse_roots`` have those.
    """

    roots: Sample
    inverse_roots: Sample
    # Among hundreds of results, fewer would make the worst error a matter of luck.
    n_batches: ClassVar[int] = 64

    def followed_by(self, other: Sample) -> "ChainSample":
        assert isinstance(other, ChainSample)
        inverse_roots = self.inverse_roots.followed_by(other.inverse_roots)
        return ChainSample(*Sample.followed_by(self, other).arrays, self.roots, inverse_roots)

    @property
    def effective_size(self) -> float:
        """From the spread between batches, on average over the coordinates."""
        errors = standard_errors(softmax(self.log_weights), self.points.T, self.n_batches)
        return min(1 / float(np.mean(errors**2 / self.points.var(axis=0))), len(self.points))

    @property
    def log_mass(self) -> float:
        return self.roots.log_mass - self.inverse_roots.log_mass

    @property
    def log_mass_error(self) -> float:
        return float(np.hypot(self.roots.log_mass_error, self.inverse_roots.log_mass_error))


class MovingSampler:
    """It starts from an importance sample, and repeats exactly."""

    def __init__(self, sampler: ImportanceSampler) -> None:
        self._sampler, self.k, self._reach = sampler, sampler.k, 0.5
        self._rng = rng = np.random.default_rng(0)
        scores = rng.standard_normal((_FIRST_POINTS, self.k + 3))
        log_weights = sampler.weighted(scores, with_extras=False).log_weights
        self._roots = _of_weights(log_weights / 2)
        # Copies of one point go to one batch, so that chains which stay together are noticed.
        chosen = np.repeat(*resampled(softmax(log_weights), _CHAINS))
        at = chosen.reshape(ChainSample.n_batches, -1).T.ravel()
        self._state = scores[at], log_weights[at]
        for _ in range(_WARM_UP):
            before, self._state = self._state[1], self._moved(self._state, 1, rng)
            accepted = np.mean(self._state[1] != before)
            self._reach = min(self._reach * np.exp(accepted - 0.3), 1.0)

    def _moved(
        self, state: tuple[np.ndarray, np.ndarray], n_moves: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chains' scores and log weights."""
        scores, current = state
        for _ in range(n_moves):
            noise = self._reach * rng.standard_normal(scores.shape)
            moved = np.sqrt(1 - self._reach**2) * scores + noise
            offered = self._sampler.weighted(moved, with_extras=False).log_weights
            accepted = offered + rng.standard_exponential(len(scores)) > current
            scores = np.where(accepted[:, None], moved, scores)
            current = np.where(accepted, offered, current)
        return scores, current

    def sample(self, start: int, count: int) -> ChainSample:
        """The next ``count`` points, which is a multiple of the number of chains."""
        kept = []
        for _ in range(count // _CHAINS):
            self._state = self._moved(self._state, _MOVES, self._rng)
            kept.append(self._state[0])
        found = self._sampler.weighted(np.vstack(kept))
        equal = replace(found, log_weights=np.zeros(count), spare=self._rng.standard_normal(count))
        return ChainSample(*equal.arrays, self._roots, _of_weights(-found.log_weights / 2))

    def chain(
        self, sample: Sample, count: int, may_thin: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points and extras of the chains' further runs, one run after another."""
        n_moves = int(min(_MOVES * len(sample.points) / sample.effective_size, 32))
        state, kept = self._state, []
        for _ in range(-(-count // _CHAINS)):
            state = self._moved(state, n_moves if may_thin else n_moves // 2, rng)
            kept.append(state[0])
        found = self._sampler.weighted(np.stack(kept, axis=1).reshape(-1, self.k + 3)[:count])
        return found.points, found.extras


def _of_weights(log_weights: np.ndarray) -> Sample:
    nothing = np.zeros((len(log_weights), 0))
    return Sample(nothing, log_weights, nothing, nothing)
