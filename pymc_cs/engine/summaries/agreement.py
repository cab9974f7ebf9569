"""The intraclass correlations of ratings with no residual, which ``fit`` has no scale for.

As the residual variance falls to zero, each target's and rater's effect becomes known. The two
components are then independent inverse gammas, and their ratio has an F distribution.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr
from scipy.special import fdtri, ndtr, softmax

# A residual variance this far below the targets' moves no coefficient by more than as much.
_NEGLIGIBLE = 1e-4
_SCORES = np.linspace(-7, 7, 561)


def without_residual(
    table: pd.DataFrame, model: str, sizes: list[float], levels: np.ndarray, prior_shape: float
) -> np.ndarray | None:
    """For the mean of each size: the posterior mean, sd, quantiles and P(> 0) of a coefficient.

    ``model`` is "1", "A" or "C". It returns None unless the design leaves room for a residual,
    and the ratings have none to speak of.
    """
    target, rater = (pd.factorize(table[name])[0] for name in ("target", "rater"))
    rating = table["rating"].to_numpy() - table["rating"].iloc[0]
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
        ratio = rater_scale / target_scale * fdtri(2 * shapes[0], 2 * shapes[1], 1 - at)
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
    targets = targets - pd.Series(targets).groupby(part[:n_targets]).transform("mean").to_numpy()
    dof, residual = len(rows) - len(effects) + n_parts, rating - dummies @ effects
    if dof <= 0 or residual @ residual / dof + 1e-24 >= negligible * targets.var():
        return []
    return [targets, raters] if n_parts == 1 and len(raters) > 1 else [targets]
