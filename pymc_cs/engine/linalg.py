"""Linear algebra on tall matrices and on batches of small ones."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.lapack import dgeqrf, dpotrf

# Numbers per block: small enough to stay in cache, large enough to hide Python's overhead.
BLOCK = 2**16


def blocks(length: int, width: int, numbers: int = BLOCK) -> Iterator[slice]:
    """Cut ``length`` items of ``width`` numbers each into slices of about ``numbers`` numbers."""
    step = max(1, numbers // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def cholesky_of_rows(*parts: np.ndarray) -> np.ndarray:
    """The square, upper triangular R with RᵀR = Σ partᵀ·part: by QR, so that nothing is squared."""
    width = parts[0].shape[1]
    cholesky = np.zeros((width, width))
    for part in parts:
        for rows in blocks(len(part), width, max(BLOCK, 8 * width**2)):
            stacked = np.empty((width + rows.stop - rows.start, width), order="F")
            stacked[:width], stacked[width:] = cholesky, part[rows]
            cholesky = np.triu(dgeqrf(stacked, lwork=64 * width, overwrite_a=True)[0][:width])
    return cholesky


def overwriting_cholesky(batch: np.ndarray) -> np.ndarray:
    """Lower Cholesky factors, with anything above the diagonal. ``batch`` may be lost."""
    if batch.shape[-1] < 40 or not batch.flags.c_contiguous:
        return np.linalg.cholesky(batch)
    for matrix in batch.mT:  # NumPy's copies would take almost as long as the factors
        if dpotrf(matrix, lower=True, clean=False, overwrite_a=True)[1]:
            raise np.linalg.LinAlgError("Matrix is not positive definite")
    return batch.mT


def inverse_of_upper(batch: np.ndarray) -> np.ndarray:
    """The inverses of upper triangular matrices. LAPACK is slow for many tiny ones."""
    if (size := batch.shape[-1]) > 12:  # by halves, so that most of the work is matrix products
        result, half = np.zeros(batch.shape), size // 2
        result[:, :half, :half] = first = inverse_of_upper(batch[:, :half, :half])
        result[:, half:, half:] = second = inverse_of_upper(batch[:, half:, half:])
        result[:, :half, half:] = -(first @ batch[:, :half, half:]) @ second
        return result
    upper = np.ascontiguousarray(np.moveaxis(batch, 0, -1))
    inverse = np.zeros(upper.shape)
    for row in reversed(range(size)):
        inverse[row] = -np.einsum("kn,kjn->jn", upper[row, row + 1 :], inverse[row + 1 :])
        inverse[row, row] = 1
        inverse[row] /= upper[row, row]
    return np.ascontiguousarray(np.moveaxis(inverse, -1, 0))


def distinct_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of one row of each kind, and each row's kind. ``np.unique`` is far slower."""
    order = np.lexsort(matrix.T[::-1])
    is_first = np.ones(len(order), dtype=bool)
    is_first[1:] = np.any(np.diff(matrix[order], axis=0), axis=1)
    kinds = np.empty(len(order), dtype=np.intp)
    kinds[order] = np.cumsum(is_first) - 1
    return order[is_first], kinds


def to_digits(values: np.ndarray, digits: int) -> np.ndarray:
    """Rounded to about this many significant digits, so that near copies become equal."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.round(fractions, digits), exponents)


def cholesky_or_nan(batch: np.ndarray) -> np.ndarray:
    """Lower Cholesky factors; NaN for each matrix that is not positive definite."""
    return _sparing_the_rest(np.linalg.cholesky, batch)


def inverse_or_nan(batch: np.ndarray) -> np.ndarray:
    """Inverses; NaN for each matrix that is singular."""
    return _sparing_the_rest(np.linalg.inv, batch)


def _sparing_the_rest(
    function: Callable[[np.ndarray], np.ndarray], batch: np.ndarray
) -> np.ndarray:
    try:
        return function(batch)
    except np.linalg.LinAlgError:
        flat = batch.reshape(-1, *batch.shape[-2:])
        if len(flat) == 1:
            return np.full(batch.shape, np.nan)
        pieces = np.array_split(flat, min(len(flat), 16))
        results = [_sparing_the_rest(function, piece) for piece in pieces]
        return np.concatenate(results).reshape(batch.shape)
