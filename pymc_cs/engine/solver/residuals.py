"""Rows that have no random terms, whitened by the covariance of their residuals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_cs.engine.data.rows import Residual
from pymc_cs.engine.linalg import cholesky_or_nan, inverse_or_nan

#: From a structure's residual variances at n points to log |V|, leaving out the row weights' part,
#: and n matrices U with UᵀU = QᵀV⁻¹Q.
Whitener = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def residual_whitener(basis: np.ndarray, residual: Residual) -> Whitener:
    """For the columns Q of ``basis``. What does not depend on the point is done now."""
    n_rows, width = basis.shape
    if residual.by_row:
        return partial(_by_row, basis)
    if n_visits := residual.n_visits:
        # Any rotation of the subjects keeps their cross products, and one leaves few of them.
        subjects = np.asarray(np.linalg.qr(basis.reshape(-1, n_visits * width), mode="r"))
        by_visit = subjects.reshape(-1, n_visits, width).swapaxes(0, 1)
        return partial(_by_visit, np.ascontiguousarray(by_visit), n_rows // n_visits)
    weighted = basis if residual.weights is None else basis * np.sqrt(residual.weights)[:, None]
    return partial(_shared, np.asarray(np.linalg.qr(weighted, mode="r")), n_rows)


def smallest_sd(residual: Residual, variances: Any) -> np.ndarray:
    """At each point, the least sd of any row's residual, given the rows before it."""
    if residual.n_visits:
        return np.diagonal(cholesky_or_nan(variances), 0, 1, 2).min(axis=1)
    if residual.by_row:
        return np.sqrt(variances.min(axis=1))
    return np.sqrt(variances / (1 if residual.weights is None else residual.weights.max()))


def _shared(root: np.ndarray, n_rows: int, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return n_rows * np.log(variance), root / np.sqrt(variance)[:, None, None]


def _by_row(basis: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.log(variances).sum(axis=1), basis / np.sqrt(variances)[..., None]


def _by_visit(
    by_visit: np.ndarray, n_subjects: int, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    lower = cholesky_or_nan(covariance)
    log_determinant = 2 * n_subjects * np.log(np.diagonal(lower, 0, 1, 2)).sum(axis=1)
    rows = inverse_or_nan(lower) @ by_visit.reshape(len(by_visit), -1)
    return log_determinant, rows.reshape(len(lower), -1, by_visit.shape[2])
