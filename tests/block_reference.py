"""Block compound symmetry by dense Kronecker matrices. Nothing here imports the package."""

import numpy as np
from scipy import stats


def kronecker(pair, size):
    """The covariance of one group's members × outcomes, flattened."""
    return np.kron(np.eye(size), pair[..., 0, :, :]) + np.kron(1 - np.eye(size), pair[..., 1, :, :])


def pair_of(between, within, d):
    return np.stack([between + (d - 1) * within, between - within], axis=-3) / d


def random_covariance(rng, q):
    root = rng.normal(size=(q + 2, q))
    return root.T @ root / (q + 2) + 0.05 * np.eye(q)


def random_pair(rng, q, d):
    return pair_of(3 * random_covariance(rng, q), random_covariance(rng, q), d)


def group_logpdf(residuals, pair):
    """Of members × outcomes, without the members that are NaN."""
    present = residuals[~np.isnan(residuals).all(axis=1)]
    if not len(present):
        return 0.0
    return stats.multivariate_normal(cov=kronecker(pair, len(present))).logpdf(present.ravel())


def long_logpdf(residuals, groups, pair):
    return sum(group_logpdf(residuals[groups == group], pair) for group in np.unique(groups))


def simulate(rng, sizes, pair):
    """Errors, rows × outcomes, and their groups."""
    sizes, q = np.asarray(sizes), pair.shape[-1]
    groups = np.repeat(np.arange(len(sizes)), sizes)
    errors = np.empty((len(groups), q))
    for size in np.unique(sizes):
        root, rows = np.linalg.cholesky(kronecker(pair, size)), sizes[groups] == size
        errors[rows] = (rng.normal(size=(rows.sum() // size, size * q)) @ root.T).reshape(-1, q)
    return errors, groups


def integrated(X, Y, groups, pair):
    """The log likelihood with flat coefficients integrated out, and their mean and covariance.

    ``pair`` may be a batch.
    """
    z = np.column_stack([np.kron(X, np.eye(Y.shape[1])), Y.ravel()]).reshape(*Y.shape, -1)
    sizes, gram, log_determinant = np.bincount(groups), 0, 0
    for size in np.unique(sizes):
        covariance = kronecker(pair, size)
        chosen = [z[groups == g].reshape(-1, z.shape[-1]) for g in np.flatnonzero(sizes == size)]
        products = np.einsum("gia,gjb->ijab", chosen, chosen)
        gram = gram + np.tensordot(np.linalg.inv(covariance), products)
        log_determinant = log_determinant + len(chosen) * np.linalg.slogdet(covariance)[1]
    spread, cross = np.linalg.inv(gram[..., :-1, :-1]), gram[..., -1, :-1]
    beta = np.einsum("...ij,...j->...i", spread, cross)
    distance = gram[..., -1, -1] - np.sum(beta * cross, axis=-1)
    constant = (Y.size - beta.shape[-1]) * np.log(2 * np.pi) - np.linalg.slogdet(spread)[1]
    return -(constant + log_determinant + distance) / 2, beta, spread


def correlation(covariance, a=0, b=1):
    return covariance[..., a, b] / np.sqrt(covariance[..., a, a] * covariance[..., b, b])
