"""Coordinates of the cone of positive definite compound-symmetric matrices.

A d×d matrix with one diagonal and one off-diagonal value has two eigenvalues: ``between``, once,
along the vector of ones, and ``within``, d − 1 times. Their ratio is written t. Functions typed
``Any`` use arithmetic alone, so they serve NumPy arrays and PyTensor tensors alike.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def eigenvalues(diagonal: Any, off_diagonal: Any, d: Any) -> tuple[Any, Any]:
    """The (between, within) eigenvalues of the matrix with these entries."""
    return diagonal + (d - 1) * off_diagonal, diagonal - off_diagonal


def entries(between: Any, within: Any, d: Any) -> tuple[Any, Any]:
    """The (diagonal, off-diagonal) entries of the matrix with these eigenvalues."""
    return (between + (d - 1) * within) / d, (between - within) / d


def inverse_entries(diagonal: Any, off_diagonal: Any, d: Any) -> tuple[Any, Any]:
    """The entries of the inverse, in a form that keeps a small off-diagonal accurate."""
    between, within = eigenvalues(diagonal, off_diagonal, d)
    inverse_off_diagonal = -off_diagonal / between / within
    return 1 / within + inverse_off_diagonal, inverse_off_diagonal


def between_of_size(size: Any, between: Any, within: Any, d: Any) -> Any:
    """The between eigenvalue of a group that has only ``size`` of the d members."""
    return ((d - size) * within + size * between) / d


def reliability(log_ratio: ArrayLike, size: float, d: int) -> np.ndarray:
    """The reliability of the mean of ``size`` members (Spearman–Brown), given log t."""
    # Beyond this the answer no longer changes, and the exponential would overflow.
    log_ratio = np.clip(np.asarray(log_ratio), -700 + np.log(d), 700 - np.log(d))
    return size * np.expm1(log_ratio) / d / between_of_size(size, np.exp(log_ratio), 1.0, d)


def icc(log_ratio: ArrayLike, d: int) -> np.ndarray:
    """The intraclass correlation, given log t."""
    return reliability(log_ratio, 1, d)


def log_ratio_of_icc(correlation: ArrayLike, d: int) -> np.ndarray:
    """The inverse of :func:`icc`; infinite at and beyond the ends of the valid range."""
    between, within = eigenvalues(1.0, np.asarray(correlation, dtype=float), d)
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(between, 0)) - np.log(np.maximum(within, 0))


def require_in_cone(name: str, pair: ArrayLike, d: int) -> None:
    """Refuse (diagonal, off-diagonal) pairs that are not positive definite at size d."""
    pairs = np.reshape(np.asarray(pair, dtype=float), (-1, 2))
    between, within = eigenvalues(pairs[:, 0], pairs[:, 1], d)
    outside = ~((between > 0) & (within > 0) & np.isfinite(between))
    if not outside.any():
        return
    diagonal, off_diagonal = pairs[outside][0]
    problem = f"`{name}` = ({diagonal:g}, {off_diagonal:g}) is not positive definite"
    if not 0 < diagonal < np.inf:
        raise ValueError(f"{problem}: its diagonal must be positive and finite.")
    raise ValueError(
        f"{problem}: with d={d} the correlation (off-diagonal / diagonal) must lie strictly "
        f"between {-1 / max(d - 1, 1):g} and 1, but it is {off_diagonal / diagonal:g}."
    )
