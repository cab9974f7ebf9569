"""Linear algebra on batches, in which a matrix that fails gives NaN and spares the others."""

from collections.abc import Callable

import numpy as np

#: The most rows in a covariance matrix that depends on θ.
LARGEST = 100


def cholesky(batch: np.ndarray) -> np.ndarray:
    return _each(np.linalg.cholesky, batch)


def inverse(batch: np.ndarray) -> np.ndarray:
    return _each(np.linalg.inv, batch)


def _each(function: Callable[[np.ndarray], np.ndarray], batch: np.ndarray) -> np.ndarray:
    try:
        return function(batch)
    except np.linalg.LinAlgError:
        flat = batch.reshape(-1, *batch.shape[-2:])
        if len(flat) == 1:
            return np.full(batch.shape, np.nan)
        pieces = np.array_split(flat, min(len(flat), 16))
        return np.concatenate([_each(function, piece) for piece in pieces]).reshape(batch.shape)
