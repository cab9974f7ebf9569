"""A density in many dimensions, with the interface of a lattice's, from importance sampling."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.accuracy import (
    LEVELS,
    MOST_FOR_MIXTURES,
    QUANTILE_ERROR,
    accurate_sample,
)
from pymc_cs.engine.integration.importance import ImportanceSampler, Sample
from pymc_cs.engine.integration.modes import LogDensity, Mode
from pymc_cs.engine.integration.probits import Probits
from pymc_cs.engine.integration.weighted import WeightedValues


class SampledDensity:
    """It raises ``UnresolvedError`` unless every coordinate's quantiles are accurate."""

    def __init__(
        self, log_density: LogDensity, starts: np.ndarray, probits: Probits, regions: list[Mode]
    ) -> None:
        self._log_density, self._probits, self._points = log_density, probits, probits.to_points
        self.k, regions = starts.shape[1], [*map(self._in_probits, regions)]
        self._sampler = ImportanceSampler(
            self._of_probits, probits.of(starts), False, self.k > MOST_FOR_MIXTURES, regions
        )
        self._source, sample = accurate_sample(self._sampler, _influences, 4096)
        self._sample = sample
        self.mode = self._points(self._sampler.mode[None])[0][0]
        self.effective_size = sample.effective_size
        self.log_mass, self.log_mass_error = sample.log_mass, sample.log_mass_error
        self._sampler.require_every_mode(sample)
        self._require_no_cut()

    def _in_probits(self, region: Mode) -> Mode:
        low, point, high = self._probits.of(region.point + np.outer([-1, 0, 1], region.sd))
        slopes = np.maximum(high - low, 1e-3 * region.sd) / (2 * region.sd)
        height = region.height - np.log(slopes).sum()
        return Mode(point, height, region.covariance * np.outer(slopes, slopes))

    def _of_probits(self, probits: np.ndarray, _: bool) -> np.ndarray:
        points, log_jacobian = self._points(probits)
        return (self._log_density(points) + log_jacobian)[:, None]

    def _require_no_cut(self) -> None:
        """Far along an axis, the density must have fallen before it can no longer be computed."""
        weights, points = softmax(self._sample.log_weights), self._points(self._sample.points)[0]
        if weights @ np.any(np.abs(points[:, self._probits.axes]) > 300, axis=1) > 1e-4:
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
