"""Rows that have no random terms, whitened by the covariance of their residuals."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_cs.engine.data.rows import Residual
from pymc_cs.engine.linalg import cholesky_or_nan
from pymc_cs.engine.solver.visit_products import quickest_products

#: From a structure's residual variances at n points to log |V|, leaving out the row weights' part,
#: and n matrices U with UᵀU = QᵀV⁻¹Q.
Whitener = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def residual_whitener(basis: np.ndarray, residual: Residual) -> Whitener:
    """For the columns Q of ``basis``. What does not depend on the point is done now."""
    n_rows, width = basis.shape
    if residual.by_row:
        return partial(_by_row, basis)
    if residual.seen is not None:
        columns = np.zeros((*residual.seen.shape, width))
        columns[residual.seen] = basis
        return partial(_by_visit, quickest_products(columns, residual.seen, 0))
    weighted = basis if residual.weights is None else basis * np.sqrt(residual.weights)[:, None]
    return partial(_shared, np.asarray(np.linalg.qr(weighted, mode="r")), n_rows)


def smallest_sd(residual: Residual, variances: Any) -> np.ndarray:
    """At each point, the least sd of any row's residual, given the rows before it."""
    if residual.seen is not None:
        return np.diagonal(cholesky_or_nan(variances), 0, 1, 2).min(axis=1)
    if residual.by_row:
        return np.sqrt(variances.min(axis=1))
    return np.sqrt(variances / (1 if residual.weights is None else residual.weights.max()))


def _shared(root: np.ndarray, n_rows: int, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return n_rows * np.log(variance), root / np.sqrt(variance)[:, None, None]


def _by_row(basis: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.log(variances).sum(axis=1), basis / np.sqrt(variances)[..., None]


def _by_visit(products: Callable, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lower = cholesky_or_nan(covariance)
    log_determinant, totals, _ = products(covariance, lower)
    return log_determinant, cholesky_or_nan(totals).mT
