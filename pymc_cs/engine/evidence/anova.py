"""The default evidence for equal and for free means, under compound symmetry and with gaps.

The priors are those of Rouder, Morey, Speckman and Province (2012), and so of R's ``anovaBF``: 1/w
for w, and the variance g·w for each contrast and for each subject, with a g for each of the two.
"""

import numpy as np
from scipy.special import gammaln

from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.evidence.effect_size import log_cauchy_mixing, over_effect_sizes
from pymc_cs.engine.integration.line import LineDensity
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.line.profile import Profile
from pymc_cs.engine.line.quadrature import conditional_scale, marginal_log_density
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.prior import REFERENCE, WEAK_SHAPE, CSPrior, centred_prior, log_kernel_integral

_SUBJECT_SCALE = 1 / 2
_LEAST_LOG_G = -24.0
_CLEARLY_NEGATIVE = 0.95


def default_evidence_of_means(equal: Whitened, free: Whitened) -> np.ndarray:
    """The log evidence of equal means and of free ones.

    A random intercept cannot give a negative correlation. It would take w for smaller than it is,
    and find differences where there are none. So such data keep the centred prior of both signs.
    """
    d, variance = free.n_coefficients, free.within_mean_square()
    negative = solve(free, centred_prior(variance, WEAK_SHAPE), d).cdf(0.0)
    prior = centred_prior(variance, 1 / 2) if negative > _CLEARLY_NEGATIVE else None
    return np.array([_evidence(data, d, prior) for data in (equal, free)])


def _evidence(data: Whitened, d: int, centred: CSPrior | None) -> float:
    """The log evidence: an integral over log t under ``centred``, or else over the subjects' log g.

    The grand mean, any contrasts and w integrate out.
    """
    profile, half_dof = Profile(data, d), (data.n_rows - 1) / 2
    prior = centred or REFERENCE
    (shape_b, scale_b), (shape_w, scale_w) = prior.between, prior.within
    shape = shape_b + shape_w + half_dof

    def log_density(points: np.ndarray) -> np.ndarray:
        if centred:
            log_ratio, log_prior = points, np.array(-log_kernel_integral(centred))
        else:
            log_ratio = np.log1p(d * np.exp(points))
            log_prior = log_cauchy_mixing(points, _SUBJECT_SCALE)
        log_determinant, rss = profile.log_terms(log_ratio)
        scale = conditional_scale(log_ratio, rss, scale_b, scale_w)
        logs = log_prior + marginal_log_density(log_ratio, log_determinant, scale, shape_b, shape)
        if data.n_coefficients > 1:
            for block in blocks(len(points), d * max(d, 16), 2**20):
                logs[block] += _log_shrinkage(profile, log_ratio[block], shape, scale[block])
        return logs

    # Both tails fall at least as fast as the prior's, and are empty long before the line ends.
    line = LineDensity(log_density, (0.5, 0.5), (-np.inf if centred else _LEAST_LOG_G, np.inf))
    return float(gammaln(shape) + line.log_mass[0] - half_dof * LOG_2PI)


def _log_shrinkage(
    profile: Profile, log_ratio: np.ndarray, shape: float, scale: np.ndarray
) -> np.ndarray:
    """The log evidence under the contrasts' default prior, less that under a flat one, given t.

    Along each principal axis, their estimates are N(0, w·(g + spread)).
    """
    data, n_contrasts = profile.data, profile.d - 1
    if np.all(data.sizes == profile.d):
        spreads, squares = np.full((1, n_contrasts), 1 / len(data.sizes)), data.ols[None, 1:] ** 2
    else:
        _, estimate, root = profile.coefficients(log_ratio)
        axes, lengths, _ = np.linalg.svd(root[:, 1:], full_matrices=False)
        spreads, squares = lengths**2, np.einsum("ti,tij->tj", estimate[:, 1:], axes) ** 2

    def log_factor_at(effect_sizes: np.ndarray) -> np.ndarray:
        widths = effect_sizes[:, None, None] + spreads
        misfit = np.sum(squares / widths, axis=2) / 2
        return -np.log(widths).sum(axis=2) / 2 - shape * np.log1p(misfit / scale)

    return over_effect_sizes(log_factor_at, n_contrasts)
