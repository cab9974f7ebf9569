"""Densities in many dimensions, by adaptive importance sampling.

The proposal starts as the Laplace approximation at each mode, and is refitted to pilot samples.
Points come from a Sobol sequence, in *batches* that each cover the space evenly. The spread between
batches gives the Monte Carlo error of any result. In few dimensions it is a little too large, since
they fill each other's gaps. In more they would share their gaps, so each is shifted at random.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.modes import Mode, find_modes
from pymc_cs.engine.integration.proposal import HEAVY_TAILED, Skew, StudentMixture

BATCHES = 16
_MOST_PILOTS = 8
_MOST_THINNING = 16
_GUARDED_SHARE = 0.25
_GOOD_SHARE = 0.6
_WIDEST_UNSHIFTED = 9
_log = logging.getLogger("pymc_cs")


@dataclass(frozen=True)
class Sample:
    """Weighted points. The i-th belongs to the batch i mod ``n_batches``.

    ``extras`` are the density's further columns. ``spare`` is one more standard normal for each
    point, which is independent of it.
    """

    points: np.ndarray
    log_weights: np.ndarray
    extras: np.ndarray
    spare: np.ndarray
    n_batches: ClassVar[int] = BATCHES

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.points, self.log_weights, self.extras, self.spare

    def followed_by(self, other: "Sample") -> "Sample":
        return Sample(*map(np.concatenate, zip(self.arrays, other.arrays, strict=True)))

    def one(self, position: int) -> "Sample":
        return Sample(*(part[position : position + 1] for part in self.arrays))

    @property
    def effective_size(self) -> float:
        return effective_size(self.log_weights)

    @property
    def tail_shape(self) -> float:
        """Hill's estimate of the weights' Pareto shape. Near ½, their variance is in doubt."""
        count = len(self.points) // 100
        largest = np.partition(self.log_weights, -count)[-count:]
        return float(np.mean(largest - largest[0]))

    @property
    def log_mass(self) -> float:
        return float(logsumexp(self.log_weights) - np.log(len(self.points)))

    @property
    def log_mass_error(self) -> float:
        count = len(self.points)
        over_mean = count * softmax(self.log_weights)
        return float(standard_errors(np.full(count, 1 / count), over_mean[None])[0])


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's: the number of equal weights that would be as precise."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def standard_errors(
    weights: np.ndarray, values: np.ndarray, n_batches: int = BATCHES
) -> np.ndarray:
    """Of the weighted means of ``values`` (columns × points), whose weights add up to one."""
    centred = (values - (values @ weights)[:, None]) * weights
    by_batch = centred.reshape(len(values), -1, n_batches).sum(axis=1)
    return np.sqrt(np.sum(by_batch**2, axis=1) * n_batches / (n_batches - 1))


class ImportanceSampler:
    """It repeats exactly.

    Parameters
    ----------
    log_density
        Maps n × k points, and whether extras are wanted, to n × (1 + extras). The first column is
        −∞ where there is no mass.
    start
        One point, or several, to climb to the modes from.
    is_costly
        Then the pilot samples are small.
    is_nearly_normal
        Then the proposal has light tails, and is fitted in the Laplace approximation's own axes.
        That keeps it close in hundreds of dimensions.
    regions
        Further places to visit, which need not be modes. A refitted proposal could lose them, so
        each one then draws a share of its points from the first proposal.
    """

    def __init__(
        self,
        log_density: Callable[[np.ndarray, bool], np.ndarray],
        start: np.ndarray,
        is_costly: bool = False,
        is_nearly_normal: bool = False,
        regions: Sequence[Mode] = (),
    ) -> None:
        self._log_density, self.k, starts = log_density, start.shape[-1], np.atleast_2d(start)
        pilot_size = min(1 << ((32 if is_costly else 128) * max(self.k, 4) - 1).bit_length(), 4096)
        if is_nearly_normal:
            pilot_size = int(np.clip(1 << (16 * self.k).bit_length(), 512, 2048))
        self._pilot_size, self.is_nearly_normal = pilot_size, is_nearly_normal
        self._skew, self._seed, self.has_regions = Skew.none(self.k), 0, bool(regions)
        found = find_modes(lambda points: log_density(points, False)[:, 0], starts, False)
        self.modes = [mode for mode, _ in found]
        modes = [*self.modes, *regions]
        self.mode, centres = modes[0].point, np.array([mode.point for mode in modes])
        shares = softmax([mode.log_mass / 2 for mode in modes])
        values, axes = np.linalg.eigh([mode.covariance for mode in modes])
        # A flat top has no curvature to speak of. The pilots widen what this makes too narrow.
        values = np.minimum(values * (1 if is_nearly_normal else 1.3), 4)
        covariances, self._root, self._dof = axes * values[:, None] @ axes.mT, None, HEAVY_TAILED
        if is_nearly_normal and len(modes) == 1:
            self._root, self._dof = axes[0] * np.sqrt(values) @ axes[0].T, 4 * self.k
            centres, covariances = 0 * centres, np.eye(self.k)[None]
        self._proposal = StudentMixture.with_moments(shares, centres, covariances, self._dof)
        self._guards, best = self._proposal if regions else None, 0.0
        for seed in range(1, _MOST_PILOTS + 1):
            pilot = self._pilot(seed)
            self._fit(pilot, len(modes))
            share = pilot.effective_size / pilot_size
            if share > _GOOD_SHARE or (share < 1.25 * best and (share > 0.1 or seed > 3)):
                break
            best = max(best, share)

    def _pilot(self, seed: int) -> Sample:
        scores = _sobol_scores(self.k + 3, 0, self._pilot_size, seed)
        pilot = self.weighted(scores, with_extras=False)
        if not np.isfinite(pilot.log_weights).any():
            raise UnresolvedError("the density has no mass around its mode")
        return pilot

    def refit(self, sample: Sample, n_components: int) -> None:
        """Later samples have new scores, as a proposal is too dense at those it was fitted to."""
        self._fit(sample, n_components)
        self._seed += _MOST_PILOTS + 1

    def _fit(self, sample: Sample, n_components: int) -> None:
        """Fit the proposal to a sample, whose weights are tempered if a few would hold it all."""
        power, least = 1.0, min(len(sample.points) / 8, 25 * self.k * n_components)
        while effective_size(power * sample.log_weights) < least and power > 1e-3:
            power *= 0.8
        weights = softmax(power * sample.log_weights)
        points = sample.points
        if self._root is not None:
            points = (points - self.mode) @ np.linalg.inv(self._root)
        self._skew = Skew.fitted(points, weights)
        plain = self._skew.backward(points)
        if self._root is not None and n_components == 1:
            self._proposal = StudentMixture.near_standard(plain, weights, self._dof)
        else:
            self._proposal = StudentMixture.fitted(plain, weights, n_components)
        if self._guards is not None:
            guards = self._skew.undone(self._guards)
            self._proposal = self._proposal.mixed_with(guards, _GUARDED_SHARE)

    def require_every_mode(self, sample: Sample) -> None:
        """A refitted proposal can lose a small mode, and the weights would not show that."""
        modes, points = self.modes, sample.points
        expected = softmax([mode.log_mass for mode in modes])
        distances = [
            np.sum((points - x.point) @ np.linalg.inv(x.covariance) * (points - x.point), axis=1)
            for x in modes
        ]
        found = np.bincount(np.argmin(distances, axis=0), softmax(sample.log_weights), len(modes))
        if np.any((expected > 2e-3) & (found < expected / 10)):
            raise UnresolvedError("the density has several modes, and the sample misses one")

    def _proposed(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points and their log densities, from standard normals."""
        plain, log_density = self._proposal.at(scores)
        points, log_jacobian = self._skew.forward(plain)
        if self._root is not None:
            points = self.mode + points @ self._root
            log_jacobian += np.linalg.slogdet(self._root)[1]
        return points, log_density - log_jacobian

    def sample(self, start: int, count: int) -> Sample:
        """The next ``count`` points after ``start``. The first count must be a power of two."""
        return self.weighted(_sobol_scores(self.k + 3, start, count, self._seed))

    def chain(
        self, sample: Sample, count: int, may_thin: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The points and extras of an independence Metropolis chain that starts in ``sample``.

        A point repeats only in a run, where an estimate of the effective size can see it.
        """
        most_thinning = _MOST_THINNING if may_thin else 1
        thinning = int(np.clip(len(sample.points) / sample.effective_size, 1, most_thinning))
        at = rng.choice(len(sample.points), p=softmax(sample.log_weights))
        state, points, extras = sample.one(at), [], []
        for start in range(0, count, 4096):
            size = min(4096, count - start) * thinning
            fresh = self.weighted(rng.standard_normal((size, self.k + 3)))
            offered, visited, at = state.followed_by(fresh), [], 0
            weights = offered.log_weights.tolist()
            for index, slack in enumerate(rng.standard_exponential(size).tolist(), 1):
                at = index if weights[index] + slack > weights[at] else at
                visited.append(at)
            points.append(offered.points[kept := visited[thinning - 1 :: thinning]])
            extras.append(offered.extras[kept])
            state = offered.one(at)
        _warn_if_stuck(chain := np.vstack(points))
        return chain, np.vstack(extras)

    def weighted(self, scores: np.ndarray, with_extras: bool = True) -> Sample:
        """The points for these n × (k + 3) standard normals."""
        points, log_proposal = self._proposed(scores)
        values = self._log_density(points, with_extras)
        return Sample(points, values[:, 0] - log_proposal, values[:, 1:], scores[:, -1])


def _warn_if_stuck(chain: np.ndarray) -> None:
    moves = np.flatnonzero(np.diff(chain, axis=0).any(axis=1))
    longest = np.diff([-1, *moves, len(chain) - 1]).max()
    if len(chain) >= 1000 and longest > max(len(chain) / 50, 50):
        _log.warning(
            "The chain of the variances stayed at one point for %d of its %d draws, so its tails "
            "are rough. See `az.ess`, and take more draws.",
            longest,
            len(chain),
        )


def _sobol_scores(width: int, start: int, count: int, seed: int) -> np.ndarray:
    """Normal scores of a run of a scrambled Sobol sequence, with its batches interleaved."""
    return (_few_scores if count * width <= 2**16 else _scores)(width, start, count, seed)


def _scores(width: int, start: int, count: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    sequence = qmc.Sobol(width, rng=np.random.default_rng(seed))
    levels = (sequence.fast_forward(start) if start else sequence).random(count)
    digits = (levels * 2**30).astype(int).reshape(BATCHES, -1, width)
    if width > _WIDEST_UNSHIFTED:
        digits ^= np.random.default_rng([seed, start, 1]).integers(2**30, size=(BATCHES, 1, width))
    return ndtri((digits + 0.5) / 2**30).swapaxes(0, 1).reshape(count, width)


_few_scores = lru_cache(maxsize=32)(_scores)
