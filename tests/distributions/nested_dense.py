"""Nested covariances as dense matrices. Nothing here imports the package."""

from itertools import pairwise

import numpy as np
from scipy import stats


def full_groups(d):
    """Levels × rows: the labels of one full outermost group, which restart at every level."""
    return np.indices((1, *d)).reshape(len(d) + 1, -1)[:-1]


def nested_matrix(entries, groups):
    matrix, same = np.zeros((len(groups[0]),) * 2), True
    for labels, entry in zip(map(np.asarray, groups), entries[::-1], strict=False):
        same = same & (labels[:, None] == labels)
        matrix[same] = entry
    np.fill_diagonal(matrix, entries[0])
    return matrix


def nested_logpdf(residuals, entries, groups):
    kept = ~np.isnan(residuals)
    matrix = nested_matrix(entries, groups)[np.ix_(kept, kept)]
    return stats.multivariate_normal(cov=matrix).logpdf(residuals[kept]) if kept.any() else 0.0


def projectors(d):
    """Onto each stratum of one full group, outermost first."""
    n = np.prod(d)
    sizes = [int(np.prod(d[level:])) for level in range(len(d) + 1)]
    means = [np.kron(np.eye(n // size), np.full((size, size), 1 / size)) for size in sizes]
    return [fine - coarse for coarse, fine in pairwise([0, *means])]


def entries_of(eigenvalues, d):
    matrix = sum(value * part for value, part in zip(eigenvalues, projectors(d), strict=True))
    return matrix[0, [0, *np.cumprod([1, *d[:0:-1]])]]


def shares_of(entries, d):
    """Each stratum's part of the variance."""
    matrix = nested_matrix(entries, full_groups(d))
    return np.array([np.sum(matrix * part) / len(matrix) for part in projectors(d)])
