"""A density in many dimensions, with the interface of a lattice's, from importance sampling."""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_expit, log_ndtr, ndtri_exp, softmax

from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.accuracy import (
    LEVELS,
    MOST_FOR_MIXTURES,
    QUANTILE_ERROR,
    accurate_sample,
)
from pymc_cs.engine.integration.importance import ImportanceSampler, Sample
from pymc_cs.engine.integration.modes import LogDensity
from pymc_cs.engine.integration.weighted import WeightedValues
from pymc_cs.engine.normal import LOG_2PI


class SampledDensity:
    """It raises ``UnresolvedError`` unless every coordinate's quantiles are accurate.

    Coordinates that ``has_ends`` marks have exponential tails, as the log of an sd has towards
    zero. Each is read as a logit about the first start, and sampled as the matching probit.
    """

    def __init__(self, log_density: LogDensity, starts: np.ndarray, has_ends: np.ndarray) -> None:
        self._log_density, self._centre, self._has_ends = log_density, starts[0], has_ends
        self.k, logits = starts.shape[1], (starts - starts[0])[:, has_ends]
        starts = starts.copy()
        starts[:, has_ends] = np.copysign(ndtri_exp(log_expit(-np.abs(logits))), logits)
        self._sampler = ImportanceSampler(
            self._of_probits, starts, False, self.k > MOST_FOR_MIXTURES
        )
        self._source, sample = accurate_sample(self._sampler, _influences, 4096)
        self._sample = sample
        self.mode = self._points(self._sampler.mode[None])[0][0]
        self.effective_size = sample.effective_size
        self.log_mass, self.log_mass_error = sample.log_mass, sample.log_mass_error
        self._require_every_mode()
        self._require_no_cut()

    def _points(self, probits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the density's own coordinates, and the log Jacobians."""
        points, scores = probits.copy(), probits[:, self._has_ends]
        below, above = log_ndtr(scores), log_ndtr(-scores)
        points[:, self._has_ends] = self._centre[self._has_ends] + below - above
        return points, -np.sum((scores**2 + LOG_2PI) / 2 + below + above, axis=1)

    def _of_probits(self, probits: np.ndarray, _: bool) -> np.ndarray:
        points, log_jacobian = self._points(probits)
        return (self._log_density(points) + log_jacobian)[:, None]

    def _require_every_mode(self) -> None:
        """A refitted proposal can lose a small mode, and the weights would not show that."""
        modes, points = self._sampler.modes, self._sample.points
        expected = softmax([mode.log_mass for mode in modes])
        distances = [
            np.sum((points - x.point) @ np.linalg.inv(x.covariance) * (points - x.point), axis=1)
            for x in modes
        ]
        found = np.bincount(
            np.argmin(distances, axis=0), softmax(self._sample.log_weights), len(modes)
        )
        if np.any((expected > 2e-3) & (found < expected / 10)):
            raise UnresolvedError("the density has several modes, and the sample misses one")

    def _require_no_cut(self) -> None:
        """Far along an axis, the density must have fallen before it can no longer be computed."""
        weights, points = softmax(self._sample.log_weights), self._points(self._sample.points)[0]
        if weights @ np.any(np.abs(points[:, self._has_ends]) > 300, axis=1) > 1e-4:
            raise UnresolvedError("there is mass beyond the range of floating-point numbers")

    def quantiles(self, coordinate: int, levels: np.ndarray) -> np.ndarray:
        values = self._points(self._sample.points)[0][:, coordinate]
        return WeightedValues(values, softmax(self._sample.log_weights)).quantiles(levels)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A Markov chain, thinned until its draws are nearly independent."""
        return self._points(self._source.chain(self._sample, count, True, rng)[0])[0]


def _influences(sample: Sample) -> Iterator[np.ndarray]:
    weights = softmax(sample.log_weights)
    for values in sample.points.T:
        yield WeightedValues(values, weights).influences(LEVELS) / QUANTILE_ERROR
