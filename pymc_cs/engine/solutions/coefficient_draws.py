"""Draws of w and β at drawn points, from a few decompositions in place of one for each."""

import numpy as np

from pymc_cs.engine.integration.chebyshev import interpolant
from pymc_cs.engine.linalg import blocks
from pymc_cs.engine.solutions.solution import Solution

_MOST_STORED = 2**25
_FEW_COEFFICIENTS = 20


def interpolated_draws(
    solution: Solution, points: np.ndarray, rng: np.random.Generator, tolerance: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Draws of β and w; None if no short series fits the conditionals to ``tolerance`` sds."""
    data, p, sharpness = solution.data, solution.data.n_coefficients, np.sqrt(solution.shape)
    centre = solution.conditionals(np.median(points, axis=0)[None])
    whitened = data.to_whitened @ centre.root[0]
    unit = np.asarray(np.linalg.qr(whitened.T, mode="r")).T
    to_units = np.linalg.solve(unit, data.to_whitened)
    sd = np.sqrt(centre.scale[0]) / sharpness

    def standardised(nodes: np.ndarray) -> np.ndarray:
        """The covariance as lower·diag(pivots)²·lowerᵀ, whose parts all level off in the tails."""
        scale, estimate, root = solution.conditionals(nodes)
        root = to_units @ root
        lower = np.linalg.cholesky(root @ np.swapaxes(root, 1, 2))
        pivots = np.diagonal(lower, axis1=1, axis2=2)
        parts = [
            np.log(scale / centre.scale) * sharpness,
            (estimate - centre.estimate) @ to_units.T / sd,
            np.log(pivots),
            (lower / pivots[:, None]).reshape(len(nodes), -1),
        ]
        return np.column_stack(parts)

    most = min(len(points) // 6, _MOST_STORED // (p + 1) ** 2)
    try:
        found = interpolant(standardised, points, tolerance, most)
    except np.linalg.LinAlgError:  # a corner of the box, far from every point
        return None
    if found is None:
        return None
    # A Cholesky factor for every draw is quickest while it is small.
    is_small = p < len(found.series) and p <= _FEW_COEFFICIENTS
    within = 1 / rng.standard_gamma(solution.shape, len(points))
    shifts = np.empty((len(points), p))
    for at in blocks(len(points), len(found.series) + is_small * p**2, 2**22):
        basis = None if is_small else found.basis(points[at])
        values = found(points[at]) if basis is None else basis @ found.series[:, : 2 * p + 1]
        log_scale, means, log_pivots, lowers = np.split(values, [1, p + 1, 2 * p + 1], axis=1)
        within[at] *= centre.scale * np.exp(log_scale[:, 0] / sharpness)
        noise = rng.standard_normal(means.shape) * np.exp(log_pivots) * np.sqrt(within[at, None])
        shifts[at] = sd * means
        if basis is None:
            shifts[at] += np.einsum("nij,nj->ni", lowers.reshape(len(noise), p, p), noise)
            continue
        for term, lower in zip(basis.T, found.series[:, 2 * p + 1 :], strict=True):
            if np.abs(lower).max() > tolerance / 10:
                shifts[at] += term[:, None] * (noise @ lower.reshape(p, p).T)
    return centre.estimate + shifts @ (data.to_coefficients @ unit).T, within


def direct_draws(
    solution: Solution, points: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of β and w, with one decomposition for each point."""
    beta = np.empty((len(points), solution.data.n_coefficients))
    within = 1 / rng.standard_gamma(solution.shape, len(points))
    for part in blocks(len(points), (beta.shape[1] + 1) ** 2, 2**22):
        scale, estimate, root = solution.conditionals(points[part])
        within[part] *= scale
        noise = rng.standard_normal((len(root), root.shape[2])) * np.sqrt(within[part, None])
        beta[part] = estimate + np.einsum("nij,nj->ni", root, noise)
    return beta, within
