"""Quantiles of a weighted sample, their errors, and fewer points that stand for it."""

import numpy as np
from scipy.special import ndtr, softmax

from pymc_cs.engine.integration.proposal import moments, resampled


class WeightedValues:
    """The distribution of one function. The weights add up to one, and are in a sample's order."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self._values, self._weights = values, weights
        order = np.argsort(values)
        order = order[weights[order] > 0]
        self._sorted, self._levels = values[order], np.cumsum(weights[order]) - weights[order] / 2

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(levels, self._levels, self._sorted)

    def influences(self, levels: np.ndarray) -> np.ndarray:
        """Levels × points: how each point moves a quantile, over the range that they span.

        A quantile has the error of the weighted mean of these.
        """
        quantiles, step = self.quantiles(levels), 0.3 * np.minimum(levels, 1 - levels)
        slopes = (self.quantiles(levels + step) - self.quantiles(levels - step)) / (2 * step)
        # A correlation may be ±1 to its last digits.
        width = max(np.ptp(quantiles), 1e-12 * np.abs(quantiles).max())
        return ((self._values <= quantiles[:, None]) - levels[:, None]) * (slopes / width)[:, None]

    def density(self) -> tuple[np.ndarray, np.ndarray]:
        """Values, and the density there, from a smoothed quantile function."""
        from scipy.ndimage import gaussian_filter1d  # slow to import

        scores = np.linspace(-3, 3, 301)
        values = self.quantiles(ndtr(scores))
        slopes = gaussian_filter1d(np.gradient(values, scores), 12, mode="nearest")
        return values, np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) / slopes


def normal_influences(centres: np.ndarray, sds: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As ``influences``, for about the 95% ends of mixtures of normals: 2·mixtures × points."""
    mean, parts = (centres @ weights)[:, None], []
    half = 2 * np.sqrt((sds @ weights) ** 2 + (centres - mean) ** 2 @ weights)[:, None]
    for side in (-1, 1):
        scores = (mean + side * half - centres) / sds
        density, below = np.exp(-(scores**2) / 2) / sds @ weights / np.sqrt(2 * np.pi), ndtr(scores)
        parts.append((below - (below @ weights)[:, None]) / (2 * half * density[:, None]))
    return np.vstack(parts)


def thinned(points: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions and weights of at most ``count`` points that stand for them all.

    They are resampled systematically. Their weights are then tilted to give back the means of the
    coordinates and of their squares, which removes most of the error that resampling adds.
    """
    if len(points) <= count:
        return np.flatnonzero(weights), weights[weights > 0]
    at, repeats = resampled(weights, count)
    centred = points - weights @ points
    standard = centred[at] / np.sqrt(weights @ centred**2)
    features = np.hstack([standard, standard**2 - 1])[:, : len(at) // 8]
    logs = np.log(repeats)
    for _ in range(4):
        gap, covariance = moments(features, softmax(logs))
        step = features @ np.linalg.solve(covariance, gap)
        logs -= step / max(1, np.abs(step).max())
    return at, softmax(logs)
