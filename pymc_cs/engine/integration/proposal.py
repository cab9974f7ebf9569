"""The proposal of the importance sampler: a mixture of Student's t's, skewed along each axis."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv, gammaln, ndtr, softmax

HEAVY_TAILED = 8
_EM_POINTS, _EM_STEPS = 8192, 12
_SCORES = np.linspace(-8, 8, 1601)


class Skew(NamedTuple):
    """For each coordinate, the increasing map median + unit·(u + bend·(√(1 + u²) − 1))."""

    medians: np.ndarray
    units: np.ndarray
    bends: np.ndarray

    @classmethod
    def none(cls, k: int) -> "Skew":
        return cls(np.zeros(k), np.ones(k), np.zeros(k))

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray) -> "Skew":
        """The map that takes a standard normal to the points' median, at ±1.5 sds too."""
        low, median, high = np.quantile(
            points, ndtr([-1.5, 0, 1.5]), axis=0, weights=weights, method="inverted_cdf"
        )
        units = np.maximum(high - low, 1e-12) / 3
        bends = (high + low - 2 * median) / (2 * units * (np.hypot(1, 1.5) - 1))
        return cls(median, units, np.clip(bends, -0.7, 0.7))

    def forward(self, plain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the log Jacobians."""
        roots = np.sqrt(1 + plain**2)
        slopes = np.prod(1 + self.bends * plain / roots, axis=1)
        points = self.medians + self.units * (plain + self.bends * (roots - 1))
        return points, np.log(slopes) + np.log(self.units).sum()

    def backward(self, points: np.ndarray) -> np.ndarray:
        shifted, rest = (points - self.medians) / self.units + self.bends, 1 - self.bends**2
        return (shifted - self.bends * np.sqrt(shifted**2 + rest)) / rest

    def undone(self, mixture: "StudentMixture") -> "StudentMixture":
        """The mixture that ``forward`` takes to about this one."""
        centres = self.backward(mixture.centres)
        slopes = self.units * (1 + self.bends * centres / np.sqrt(1 + centres**2))
        return mixture._replace(centres=centres, choleskys=mixture.choleskys / slopes[..., None])


class StudentMixture(NamedTuple):
    """With probability ``shares[c]``: centres[c] + choleskys[c]·(a standard multivariate t)."""

    shares: np.ndarray
    centres: np.ndarray
    choleskys: np.ndarray
    dof: int

    @classmethod
    def with_moments(
        cls, shares: np.ndarray, means: np.ndarray, covariances: np.ndarray, dof: int
    ) -> "StudentMixture":
        scales = covariances * _widening(means.shape[1]) * (1 - 2 / dof)
        return cls(shares, means, np.linalg.cholesky(scales), dof)

    def mixed_with(self, other: "StudentMixture", share: float) -> "StudentMixture":
        """Both must have the same degrees of freedom."""
        shares = np.append((1 - share) * self.shares, share * other.shares)
        centres = np.concatenate([self.centres, other.centres])
        choleskys = np.concatenate([self.choleskys, other.choleskys])
        return StudentMixture(shares, centres, choleskys, self.dof)

    def at(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points and their log densities, from k + 2 standard normals for each."""
        k = self.centres.shape[1]
        standard = scores[:, :k] * np.interp(scores[:, k], _SCORES, _stretches(self.dof))[:, None]
        points = self.centres[0] + standard @ self.choleskys[0].T
        if len(self.shares) > 1:
            chosen = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(scores[:, k + 1]))
            for index in range(1, len(self.shares)):
                at = chosen == index
                points[at] = self.centres[index] + standard[at] @ self.choleskys[index].T
        logs = self._log_parts(points)
        top = logs.max(axis=0)
        return points, top + np.log(np.exp(logs - top).sum(axis=0))

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        """Components × points."""
        k, dof = points.shape[1], self.dof
        standard = np.linalg.inv(self.choleskys) @ (points.T - self.centres[..., None])
        kernel = np.log1p(np.einsum("ckn,ckn->cn", standard, standard) / dof)
        constant = gammaln((dof + k) / 2) - gammaln(dof / 2) - k / 2 * np.log(dof * np.pi)
        constant += np.log(self.shares) - np.log(np.diagonal(self.choleskys, 0, 1, 2)).sum(axis=1)
        return constant[:, None] - (dof + k) / 2 * kernel

    @classmethod
    def near_standard(cls, points: np.ndarray, weights: np.ndarray, dof: int) -> "StudentMixture":
        """One component, which departs from the identity only as far as the points show it to.

        In many dimensions, the noise of a covariance costs more than its fit gains.
        """
        k, (mean, covariance) = points.shape[1], moments(points, weights)
        standard = np.eye(k) * np.trace(covariance) / k
        noise = weights**2 @ np.sum((points - mean) ** 2, axis=1) ** 2
        pull = noise / max(np.sum((covariance - standard) ** 2), noise)  # Ledoit and Wolf's
        covariance += pull * (standard - covariance)
        return cls.with_moments(np.ones(1), mean[None], covariance[None], dof)

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray, count: int) -> "StudentMixture":
        """With ``count`` components, by EM. Each is shrunk to the whole where it has few points.

        The coordinates must have variances of about one.
        """
        k, (mean, whole) = points.shape[1], moments(points, weights)
        whole += (np.eye(k) - whole) * min(k * (weights @ weights), 1) / 4
        if count == 1:
            return cls.with_moments(np.ones(1), mean[None], whole[None], HEAVY_TAILED)
        at, repeats = resampled(weights, _EM_POINTS)
        points, weights = points[at], repeats / _EM_POINTS
        # Half of the components start where this proposal fell short the most.
        seeds = np.append(np.argsort(-repeats)[: count // 2], np.linspace(0, len(at) - 1, count))
        starts = (mean + points[seeds[:count].astype(int)]) / 2
        fitted = cls.with_moments(
            np.ones(count) / count, starts, np.tile(whole, (count, 1, 1)), HEAVY_TAILED
        )
        for _ in range(_EM_STEPS):
            parts = softmax(fitted._log_parts(points), axis=0) * weights + 1e-12
            shares = parts.sum(axis=1)
            pairs = [moments(points, part) for part in parts / shares[:, None]]
            means, covariances = map(np.array, zip(*pairs, strict=True))
            pull = ((k + 2) / (k + 2 + shares**2 / np.sum(parts**2, axis=1)))[:, None, None]
            fitted = cls.with_moments(
                shares, means, covariances + pull * (whole - covariances), HEAVY_TAILED
            )
        return fitted._replace(shares=0.8 * shares / shares.sum() + 0.2 / count)


def _widening(k: int) -> float:
    """A component's covariance over the one that it is fitted to.

    Extra width puts more points into the tails, where the ends of intervals are. Its price in
    effective size grows with the dimension.
    """
    return 1 + min(3 / k, 1.5)


def resampled(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions that systematic resampling picks, and how often it picks each."""
    # Shuffled, since every second point of a Sobol sequence covers only half of the space.
    order = np.random.default_rng(0).permutation(len(weights))
    chosen = np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count)
    return np.unique(order[chosen], return_counts=True)


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)


def log_gamma_quantiles(shape: float, scores: np.ndarray) -> np.ndarray:
    """The logs of a gamma variable's quantiles at these normal scores, to about four digits."""
    knots = _SCORES[:: 1 if shape < 10 else 8]
    low, high = knots[knots < 0], knots[knots >= 0]
    quantiles = np.append(gammaincinv(shape, ndtr(low)), gammainccinv(shape, ndtr(-high)))
    return np.interp(scores, knots, np.log(np.maximum(quantiles, 1e-300)))


@cache
def _stretches(dof: int) -> np.ndarray:
    """What turns a normal into a Student's t, at each of ``_SCORES``."""
    return np.sqrt(dof / 2) * np.exp(-log_gamma_quantiles(dof / 2, _SCORES) / 2)
