"""The agreement of raters, in the two cases that are no quantity of a covariance structure.

Fixed raters add the spread of their own levels, which are coefficients, to the error. And ratings
with no residual give a prior no scale: in the limit each target's and rater's effect is known, the
two components are independent inverse gammas, and their ratio has an F distribution.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr
from scipy.special import fdtri, gammaincinv, ndtr, softmax

from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.mixed_model import RelativeStructure
from pymc_cs.engine.solutions.solution import Solution

# A residual variance this far below the targets' moves no coefficient by more than as much.
_NEGLIGIBLE = 1e-4
_MOST_NUMBERS = 2**24
_SCORES = np.linspace(-7, 7, 561)


def with_fixed_raters(
    solution: Solution, structure: RelativeStructure, sizes: list[float], levels: np.ndarray
) -> np.ndarray:
    """For the mean of each size: the posterior mean, sd, quantiles and P(> 0) of the agreement.

    The coefficients are an intercept and every other rater's difference from the first. The draws
    behind the result have a fixed seed, and are enough for 0.5% of an interval's width.
    """
    n_raters, rng = solution.data.n_coefficients, np.random.default_rng(0)
    pieces = []
    for block in blocks(int(np.clip(_MOST_NUMBERS // n_raters, 2**15, 2**18)), n_raters, 2**22):
        beta, points, within = solution.draw(block.stop - block.start, rng)
        beta[:, 0] = 0
        pieces.append(structure.ratios(points)[:, 0] / (1 + beta.var(axis=1, ddof=1) / within))
    # The targets' component, over what one rating's error adds to it.
    ratio, rows = np.concatenate(pieces), []
    for size in sizes:
        # As for consistency, a negative correlation counts as none for more ratings than any has.
        signal = size * (ratio if size <= solution.data.sizes.max() else np.maximum(ratio, 0))
        values = signal / (1 + signal)
        rows.append([values.mean(), values.std(), *np.quantile(values, levels)])
    return np.column_stack([rows, np.full(len(sizes), solution.prob_positive())])


def without_residual(
    rating: np.ndarray,
    target: np.ndarray,
    rater: np.ndarray,
    model: str,
    sizes: list[float],
    levels: np.ndarray,
    prior_shape: float,
) -> np.ndarray | None:
    """As :func:`with_fixed_raters`, from the ratings and their codes.

    ``model`` is "1", "A", "C" or "fixed". It returns None unless the design leaves room for a
    residual, and the ratings have none to speak of.
    """
    rating = rating - rating[0]
    if not 0 < (unit := np.abs(rating).max()) < np.inf:
        return None
    rating, ones = rating / unit, np.tile([1.0, 0.0, *np.ones(len(levels) + 1)], (len(sizes), 1))
    if model == "1":
        return ones if _effects(rating, [target]) else None
    if not (effects := _effects(rating, [target, rater])):
        return None
    if model == "C" or _effects(rating, [target], _NEGLIGIBLE**2):
        return ones
    if len(effects) < 2:
        return None

    shapes = [prior_shape + (len(effect) - 1) / 2 for effect in effects]
    target_scale, rater_scale = (len(e) * e.var() / a for e, a in zip(effects, shapes, strict=True))

    def quantiles(at: np.ndarray) -> np.ndarray:
        if model == "fixed":
            ratio = 2 * effects[1].var(ddof=1) * gammaincinv(shapes[0], 1 - at) / shapes[0]
        else:
            ratio = rater_scale * fdtri(2 * shapes[0], 2 * shapes[1], 1 - at)
        ratio /= target_scale
        return 1 / (1 + ratio / np.reshape(sizes, (-1, 1)))

    values, weights = quantiles(ndtr(_SCORES)), softmax(-(_SCORES**2) / 2)
    mean = values @ weights
    sd = np.sqrt((values - mean[:, None]) ** 2 @ weights)
    return np.column_stack([mean, sd, quantiles(levels), ones[:, -1]])


def _effects(
    rating: np.ndarray, codes: list[np.ndarray], negligible: float = _NEGLIGIBLE
) -> list[np.ndarray]:
    """The least-squares effects of targets and then of raters, or none if they leave a residual.

    Raters who share no target cannot be compared. Then only the targets' effects are returned,
    about the mean of those that they can be compared with.
    """
    rows, counts = np.arange(len(rating)), [np.bincount(code) for code in codes]
    dummies = sparse.hstack([sparse.csr_array((np.ones(len(rows)), (rows, c))) for c in codes])
    scaling = np.concatenate(counts) ** -0.5
    scaled = dummies @ sparse.diags(scaling)
    effects = scaling * lsqr(scaled, rating, atol=1e-13, btol=1e-13, iter_lim=5000)[0]
    n_targets, n_parts = len(counts[0]), 0
    targets, raters = np.split(effects, [n_targets])
    part = np.zeros(len(effects), dtype=int)
    if len(raters):
        n_parts, part = connected_components(dummies.T @ dummies, directed=False)
    part = part[:n_targets]
    targets = targets - (np.bincount(part, targets) / np.bincount(part))[part]
    dof, residual = len(rows) - len(effects) + n_parts, rating - dummies @ effects
    if dof <= 0 or residual @ residual / dof + 1e-24 >= negligible * targets.var():
        return []
    return [targets, raters] if n_parts == 1 and len(raters) > 1 else [targets]
