"""The posterior mass of several linear functions where their density is lower than at zero.

Along a line through the posterior's centre, the share of the mass that is outside the contour is a
one-dimensional integral. The answer is the mean of that share over lines through points of the
posterior. One line is enough for a single quantity or for elliptical contours, as in the F test.
Otherwise there are as many, from a fixed Sobol sequence, as the shares' spread calls for.
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import betaincinv, exprel, gammaincinv, ndtri

from pymc_cs.engine.integration.pushforward import even_levels
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.engine.summaries.joint import JointStudent

_FEWEST_LINES, _MOST_LINES = 32, 2**13
_N_BATCHES = 16
# Of the standard error that independent batches of lines would leave. Sobol's leave less.
_ABSOLUTE, _RELATIVE, _NEGLIGIBLE = 1e-3, 0.05, 1e-6
# The mass that each part of the mixture may have nearer than the first radius, and beyond the last.
_TOO_NEAR, _TOO_FAR = 1e-8, 1e-20
# How many interpolated radii stand for each at which the density is computed.
_REFINEMENT = 24


def contour_tail_probs(solution: Solution, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """For each matrix, the probability that matrix·β has a lower posterior density than 0 has.

    The rows of each must be linearly independent.
    """
    mixture = solution.mixture_for_joint_statements()
    joints = (JointStudent.of(mixture, matrix, solution.shape) for matrix in matrices)
    return np.array([_tail_prob(joint) for joint in joints])


def _tail_prob(joint: JointStudent) -> float:
    contour, size = _Contour(joint), joint.centres.shape[1]
    if size == 1:
        return float(contour.shares_outside(np.ones((1, 1)))[0])
    shares, count = np.zeros(0), _FEWEST_LINES
    while True:
        levels = even_levels(size + 2, count)[len(shares) :]
        parts = np.searchsorted(np.cumsum(joint.weights)[:-1], levels[:, 0])
        noise = ndtri(levels[:, 2:]) / np.sqrt(gammaincinv(joint.shape, levels[:, 1:2]))
        directions = joint.values(parts, noise) - contour.centre
        shares = np.append(shares, contour.shares_outside(directions))
        allowed = min(_ABSOLUTE, _RELATIVE * shares.mean() + _NEGLIGIBLE)
        batches = shares.reshape(_N_BATCHES, -1).mean(axis=1)
        if count >= _MOST_LINES or batches.std(ddof=1) <= allowed * np.sqrt(_N_BATCHES):
            return float(shares.mean())
        count *= 2


class _Contour:
    """A part's density is its height × (1 + distance²/2)^(−power), in its own metric."""

    def __init__(self, joint: JointStudent) -> None:
        kept = joint.weights > _TOO_FAR
        weights, centres, choleskys = (item[kept] for item in joint[:3])
        self._size = size = centres.shape[1]
        self.centre, self._power = weights @ centres, joint.shape + size / 2
        self._typical, self._inverses = np.argmax(weights), np.linalg.inv(choleskys)
        log_volumes = np.log(np.diagonal(choleskys, axis1=1, axis2=2)).sum(axis=1)
        self._log_heights = np.log(weights) - log_volumes
        self._shifts = np.einsum("kij,kj->ki", self._inverses, self.centre - centres)
        self._squared_shifts = np.sum(self._shifts**2, axis=1)
        to_zero = np.einsum("kij,kj->ki", self._inverses, centres)
        self._log_level = self._log_density(np.sum(to_zero**2, axis=1))

        # Half the squared distance is a ratio of two gammas.
        near = betaincinv(size / 2, joint.shape, np.minimum(_TOO_NEAR / weights, 0.5))
        far = betaincinv(joint.shape, size / 2, np.minimum(_TOO_FAR / weights, 0.5))
        self._nearest = np.sqrt(2 * near / (1 - near))
        self._farthest = np.sqrt(2 * (1 - far) / far) + np.sqrt(self._squared_shifts)
        # The curvature of a part's log density in the log radius sets the step.
        curvature = 2 * size * joint.shape / self._power
        self._step = 0.7 / np.sqrt(8 + curvature + 4 * joint.shape * weights @ self._squared_shifts)

    def _log_density(self, squared_distances: np.ndarray) -> np.ndarray:
        """Up to a constant, from the squared distances to the parts along the last axis."""
        logs = self._log_heights - self._power * np.log1p(squared_distances / 2)
        top = logs.max(axis=-1, keepdims=True)
        return top[..., 0] + np.log(np.exp(np.maximum(logs - top, -50)).sum(axis=-1))

    def shares_outside(self, directions: np.ndarray) -> np.ndarray:
        """For the line through the centre in each direction, the share of its mass outside."""
        shares = np.empty(len(directions))
        for block in blocks(len(directions), max(self._shifts.size, 2**15), 2**22):
            steps = self._inverses @ directions[block].T
            steps /= np.linalg.norm(steps[self._typical], axis=0)
            squares, products = np.sum(steps**2, axis=1), np.sum(steps * self._shifts[..., None], 1)
            shares[block] = self._shares(squares.T, products.T)
        return shares

    def _shares(self, squares: np.ndarray, products: np.ndarray) -> np.ndarray:
        """At radius r, a part's squared distance is r²·squares + 2r·products + its shift's."""
        first = np.log(np.min(self._nearest / np.sqrt(squares)))
        last = np.log(np.max(self._farthest / np.sqrt(squares)))
        count = max(int((last - first) / self._step), 8)
        log_radii = np.linspace(first, last, count + 1)
        radii = np.exp(log_radii)[:, None] * np.array([-1, 1])[:, None, None]
        log_density = np.array(
            [
                self._log_density((radii * square + 2 * product) * radii + self._squared_shifts)
                for square, product in zip(squares, products, strict=True)
            ]
        )
        finer = np.linspace(first, last, _REFINEMENT * count + 1)
        excess = make_interp_spline(log_radii, log_density - self._log_level, 5, axis=2)(finer)
        return _share_below_zero(excess, excess + self._size * finer)


def _share_below_zero(excess: np.ndarray, log_mass: np.ndarray) -> np.ndarray:
    """Of the integral of exp(log_mass), the share where excess < 0; both lines × sides × radii.

    Each is taken to be linear between neighbouring radii.
    """
    log_mass = np.maximum(log_mass - log_mass.max(axis=(1, 2), keepdims=True), -600)
    start, rise = np.exp(log_mass[..., :-1]), np.diff(log_mass)
    masses, is_below = start * exprel(rise), excess < 0
    below = masses * is_below[..., 1:]
    crosses = is_below[..., :-1] != is_below[..., 1:]
    before, after = excess[..., :-1][crosses], excess[..., 1:][crosses]
    fraction = before / (before - after)
    leading = start[crosses] * fraction * exprel(rise[crosses] * fraction)
    below[crosses] = np.where(before < 0, leading, masses[crosses] - leading)
    return below.sum(axis=(1, 2)) / masses.sum(axis=(1, 2))
