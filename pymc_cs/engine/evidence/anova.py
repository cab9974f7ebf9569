"""The default evidence for equal and for free means, under compound symmetry and with gaps.

The priors are those of Rouder, Morey, Speckman and Province (2012), and so of R's ``anovaBF``: 1/w
for w, and the variance g·w for each contrast and for each subject, with a g for each of the two.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.evidence.effect_size import log_cauchy_mixing, over_effect_sizes
from pymc_cs.engine.evidence.means import without_contrasts
from pymc_cs.engine.integration.line import LineDensity
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.line.profile import Profile
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.prior import WEAK_SHAPE, CSPrior, centred_prior, log_kernel_integral

_SUBJECT_SCALE = 1 / 2
_LEAST_LOG_G = -24.0
_CLEARLY_NEGATIVE = 0.95


class _Prior(NamedTuple):
    """Along a line: log t, and the density exp(log_weight)·w^(−shape−1)·exp(−scale/w)."""

    log_ratio: np.ndarray
    log_weight: np.ndarray
    shape: float
    scale: np.ndarray | float


def default_evidence_of_means(statistics: Statistics) -> np.ndarray:
    """The log evidence of equal means and of free ones.

    A random intercept cannot give a negative correlation. It would take w for smaller than it is,
    and find differences where there are none. So such data keep the centred prior of both signs.
    """
    d, free = statistics.n_coefficients, Whitened(statistics)
    variance = free.within_mean_square()
    negative = solve(free, centred_prior(variance, WEAK_SHAPE), d).cdf(0.0)
    prior = centred_prior(variance, 1 / 2) if negative > _CLEARLY_NEGATIVE else None
    return np.array([_evidence(data, d, prior) for data in (without_contrasts(statistics), free)])


def _of_random_intercept(log_g: np.ndarray, d: int) -> _Prior:
    return _Prior(np.log1p(d * np.exp(log_g)), log_cauchy_mixing(log_g, _SUBJECT_SCALE), 0, 0)


def _of_either_sign(log_ratio: np.ndarray, prior: CSPrior) -> _Prior:
    (shape_b, scale_b), (shape_w, scale_w) = prior.between, prior.within
    log_weight = -shape_b * log_ratio - log_kernel_integral(prior)
    return _Prior(log_ratio, log_weight, shape_b + shape_w, scale_b * np.exp(-log_ratio) + scale_w)


def _evidence(data: Whitened, d: int, centred: CSPrior | None) -> float:
    """The grand mean, the contrasts if there are any, and w integrate out. That leaves a line."""
    profile, half_dof = Profile(data, d), (data.n_rows - 1) / 2

    def log_density(points: np.ndarray) -> np.ndarray:
        prior = _of_either_sign(points, centred) if centred else _of_random_intercept(points, d)
        log_determinant, rss = profile.log_terms(prior.log_ratio)
        shape, scale = prior.shape + half_dof, prior.scale + rss / 2
        logs = prior.log_weight - log_determinant / 2 + gammaln(shape) - shape * np.log(scale)
        if data.n_coefficients > 1:
            for block in blocks(len(points), d * max(d, 16), 2**20):
                logs[block] += _log_shrinkage(profile, prior.log_ratio[block], shape, scale[block])
        return logs

    # Both tails fall at least as fast as the prior's, and are empty long before the line ends.
    line = LineDensity(log_density, (0.5, 0.5), (-np.inf if centred else _LEAST_LOG_G, np.inf))
    return float(line.log_mass[0] - half_dof * LOG_2PI)


def _log_shrinkage(
    profile: Profile, log_ratio: np.ndarray, shape: float, scale: np.ndarray
) -> np.ndarray:
    """What the contrasts' prior adds: their estimates are N(0, w·(g + spread)) along each axis."""
    data, n_contrasts = profile.data, profile.d - 1
    if np.all(data.sizes == profile.d):
        spreads, squares = np.full((1, n_contrasts), 1 / len(data.sizes)), data.ols[None, 1:] ** 2
    else:
        _, estimate, root = profile.coefficients(log_ratio)
        axes, lengths, _ = np.linalg.svd(root[:, 1:], full_matrices=False)
        spreads, squares = lengths**2, np.einsum("ti,tij->tj", estimate[:, 1:], axes) ** 2

    def given(effect_sizes: np.ndarray) -> np.ndarray:
        widths = effect_sizes[:, None, None] + spreads
        misfit = np.sum(squares / widths, axis=2) / 2
        return -np.log(widths).sum(axis=2) / 2 - shape * np.log1p(misfit / scale)

    return over_effect_sizes(given, n_contrasts)
