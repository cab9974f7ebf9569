"""Cross products through the inverse of each subject's residual covariance, at many points.

A subject has the rows and columns of Σ for the visits that they attended, their *pattern*. Each
class here takes one arm's subjects × visits × columns, and is called with n × visits × visits and
its lower Cholesky factors.
"""

from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import numpy as np

from pymc_cs.engine.linalg import cholesky_or_nan, distinct_rows, inverse_of_upper

# The most numbers to keep in the sums by pair of visits.
_MOST_STORED = 2**23


class Products(NamedTuple):
    """log |R| and the totals of CᵀR⁻¹C; and n × subjects × the first few rows of each one's."""

    log_determinant: np.ndarray
    totals: np.ndarray
    by_subject: np.ndarray


class _Patterns(NamedTuple):
    """Sets of equally many ``visits``, the ``subjects`` that have one, and ``which`` they have."""

    visits: np.ndarray
    subjects: np.ndarray
    which: np.ndarray

    def whiteners(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The subjects' total log determinant, and each submatrix's inverse Cholesky factor."""
        lower = cholesky_or_nan(matrices[:, self.visits[:, :, None], self.visits[:, None]])
        logs = np.log(np.diagonal(lower, 0, 2, 3)).sum(axis=2)
        return 2 * logs @ np.bincount(self.which), inverse_of_lower(lower)


def inverse_of_lower(lower: np.ndarray) -> np.ndarray:
    return inverse_of_upper(lower.reshape(-1, *lower.shape[-2:]).mT).mT.reshape(lower.shape)


def _by_length(masks: np.ndarray) -> Iterator[_Patterns]:
    """The distinct rows of subjects × visits, but for an empty one."""
    firsts, kinds = distinct_rows(masks)
    lengths = masks[firsts].sum(axis=1)
    for length in np.unique(lengths[lengths > 0]):
        chosen = np.flatnonzero(lengths == length)
        subjects = np.flatnonzero(lengths[kinds] == length)
        visits = np.nonzero(masks[firsts[chosen]])[1].reshape(-1, length)
        yield _Patterns(visits, subjects, np.searchsorted(chosen, kinds[subjects]))


class SummedByPattern:
    """The subjects of a pattern are summed once, so the cost does not grow with their number.

    Those who miss no visit until they drop out all share the Cholesky factor of Σ.
    """

    def __init__(self, columns: np.ndarray, seen: np.ndarray) -> None:
        self._width, has_gaps = columns.shape[2], _has_gaps(seen)
        attending = seen & ~has_gaps[:, None]
        self._attendance = attending.sum(axis=0)
        self._patterns = list(_by_length(seen & has_gaps[:, None]))
        sums = [_by_pair(columns[at, : visit + 1]) for visit, at in enumerate(attending.T)]
        for visits, subjects, which in self._patterns:
            for index, pattern in enumerate(visits):
                sums.append(_by_pair(columns[subjects[which == index, None], pattern]))
        self._sums = np.concatenate(sums).reshape(-1, self._width**2)
        self.width, self.cost = 3 * len(self._sums), self.cost_of(seen, self._width)

    @staticmethod
    def cost_of(seen: np.ndarray, width: int) -> float:
        with_gaps, n_visits = seen[_has_gaps(seen)], seen.shape[1]
        lengths = with_gaps[distinct_rows(with_gaps)[0]].sum(axis=1)
        n_pairs = lengths @ (lengths + 1) / 2 + comb(n_visits + 2, 3)
        cost = n_pairs * (width**2 + 50) + _inversions(np.append(lengths, n_visits))
        return cost if n_pairs * width**2 <= _MOST_STORED else np.inf

    def __call__(self, covariance: np.ndarray, lower: np.ndarray) -> Products:
        n, whitener = len(lower), np.moveaxis(inverse_of_lower(lower), 0, -1).copy()
        log_determinant = 2 * np.log(np.diagonal(lower, 0, 1, 2)) @ self._attendance
        entries = [
            row[first] * row[: first + 1]
            for visit, row in enumerate(whitener)
            for first in range(visit + 1)
        ]
        for patterns in self._patterns:
            logs, whiteners = patterns.whiteners(covariance)
            first, second = np.tril_indices(patterns.visits.shape[1])
            entries.append((whiteners.mT @ whiteners)[..., first, second].reshape(n, -1).T)
            log_determinant += logs
        totals = (np.vstack(entries).T @ self._sums).reshape(n, self._width, self._width)
        return Products(log_determinant, totals, np.zeros(0))


def _has_gaps(seen: np.ndarray) -> np.ndarray:
    return np.asarray((seen[:, 1:] > seen[:, :-1]).any(axis=1))


def _by_pair(columns: np.ndarray) -> np.ndarray:
    """What each entry in the lower triangle of a precision multiplies, in the cross products."""
    _, length, width = columns.shape
    flat, (first, second) = columns.reshape(-1, length * width), np.tril_indices(length)
    pairs = (flat.T @ flat).reshape(length, width, length, width)[first, :, second]
    return pairs + (first != second)[:, None, None] * pairs.mT


class SubjectBySubject:
    """For many visits, and for random effects, which need each subject's first ``n_rows`` rows.

    A subject with few gaps takes the whole of Σ⁻¹, with a free coefficient for each gap. So the
    matrix to invert has the size of the gaps or of the visits, whichever are fewer.
    """

    def __init__(self, columns: np.ndarray, seen: np.ndarray, n_rows: int) -> None:
        self._columns, self._n_rows = columns, n_rows
        is_full = 2 * seen.sum(axis=1) > seen.shape[1]
        self._full = np.flatnonzero(is_full)
        self._by_visit = np.ascontiguousarray(columns[is_full].swapaxes(0, 1))
        self._gaps = list(_by_length(~seen[is_full])) if is_full.any() else []
        self._sparse = list(_by_length(seen & ~is_full[:, None]))
        self.width, self.cost = 2 * columns.size, self.cost_of(seen, columns.shape[2])
        self.width += sum(item.subjects.size * item.visits.shape[1] ** 2 for item in self._gaps)
        self.width += sum(item.subjects.size * item.visits.shape[1] ** 2 for item in self._sparse)

    @staticmethod
    def cost_of(seen: np.ndarray, width: int) -> float:
        n_visits, lengths = seen.shape[1], seen.sum(axis=1)
        inverted = np.append(np.minimum(lengths, n_visits - lengths), n_visits)
        return seen.size * width * (n_visits + width + 20) + _inversions(inverted)

    def __call__(self, covariance: np.ndarray, lower: np.ndarray) -> Products:
        n, (n_subjects, n_visits, width), q = len(lower), self._columns.shape, self._n_rows
        log_determinant = 2 * len(self._full) * np.log(np.diagonal(lower, 0, 1, 2)).sum(axis=1)
        totals, by_subject = np.zeros((n, width, width)), np.zeros((n, n_subjects, q, width))

        def add(sign: int, subjects: np.ndarray, whitened: np.ndarray) -> None:
            flat = whitened.reshape(n, -1, width)
            np.add(totals, sign * (flat.mT @ flat), out=totals)
            if q:
                by_subject[:, subjects] += sign * (whitened[..., :q].mT @ whitened)

        if len(self._full):
            inverse = inverse_of_lower(lower)
            precision = inverse.mT @ inverse
            solved = precision.reshape(-1, n_visits) @ self._by_visit.reshape(n_visits, -1)
            totals += self._by_visit.reshape(-1, width).T @ solved.reshape(n, -1, width)
            solved = solved.reshape(n, n_visits, -1, width)
            if q:
                first_rows = self._columns[self._full, :, :q].mT
                by_subject[:, self._full] = first_rows @ solved.swapaxes(1, 2)
            for gaps in self._gaps:
                logs, whiteners = gaps.whiteners(precision)
                in_gaps = solved[:, gaps.visits[gaps.which], gaps.subjects[:, None]]
                add(-1, self._full[gaps.subjects], whiteners[:, gaps.which] @ in_gaps)
                log_determinant += logs
        for patterns in self._sparse:
            logs, whiteners = patterns.whiteners(covariance)
            rows = self._columns[patterns.subjects[:, None], patterns.visits[patterns.which]]
            add(1, patterns.subjects, whiteners[:, patterns.which] @ rows)
            log_determinant += logs
        return Products(log_determinant, totals, by_subject)


def _inversions(lengths: np.ndarray) -> float:
    """The cost of inverting matrices of these sizes, in the multiplications of a large product."""
    return float(np.sum(3 * lengths**3 + 300 * lengths**2))


def quickest_products(
    columns: np.ndarray, seen: np.ndarray, n_rows: int
) -> SummedByPattern | SubjectBySubject:
    width = columns.shape[2]
    if not n_rows and SummedByPattern.cost_of(seen, width) < SubjectBySubject.cost_of(seen, width):
        return SummedByPattern(columns, seen)
    return SubjectBySubject(columns, seen, n_rows)
