"""Arrays that are affine in some Gaussian unknowns, with coefficients that are functions of θ.

Each unknown has a numbered *slot*. In a trace the unknowns are the Gaussian variables' entries; in
``Equations`` they are those entries' innovations.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cs.models.reading.scalars import ONE, Scalars

#: The slot of the terms that have no unknown. Those of the unknowns count from 1.
CONSTANT = 0
#: The most rows in a covariance matrix that depends on θ.
LARGEST_MATRIX = 100
_SLOTS = 2**32
_most_terms = ContextVar("most_terms", default=30_000_000)


class TooLarge(Exception):
    def __init__(self) -> None:
        super().__init__("it ties too many values together")


def require_few_terms(count: int) -> None:
    if count > _most_terms.get():
        raise TooLarge


@contextmanager
def allowing_terms(count: int) -> Iterator[None]:
    """Change the most terms that a form may have, for work that is known to be worth them."""
    token = _most_terms.set(count)
    try:
        yield
    finally:
        _most_terms.reset(token)


class Multiples(NamedTuple):
    """An array whose every entry is a number times one scalar."""

    numbers: np.ndarray
    scalars: np.ndarray

    def at(self, values: np.ndarray) -> np.ndarray:
        return self.numbers * values[:, self.scalars]

    def take(self, index: Any) -> "Multiples":
        return Multiples(self.numbers[index], self.scalars[index])

    def broadcast(self, shape: tuple[int, ...]) -> "Multiples":
        return Multiples(*(np.broadcast_to(side, shape) for side in self))


@dataclass(frozen=True)
class Form:
    """An array whose entries are sums of terms: a number × a scalar of θ × an unknown.

    ``matrix`` has the numbers, with a row for each entry. ``keys`` codes each column's other two.
    """

    shape: tuple[int, ...]
    matrix: Any
    keys: np.ndarray

    @classmethod
    def of(cls, numbers: Any, scalars: Any = ONE, slots: Any = CONSTANT) -> "Form":
        """The form with one term in each entry: a number × a scalar × a slot."""
        keys = np.asarray(np.int64(_SLOTS) * scalars + slots)
        shape = np.broadcast_shapes(np.shape(numbers), keys.shape)
        distinct_keys = np.sort(pd.unique(keys.ravel()))  # by hashing, since there are few
        data, indices = np.empty(shape), np.empty(shape, np.int32)
        data[...], indices[...] = numbers, np.searchsorted(distinct_keys, keys)
        return cls._of_rows(shape, data.reshape(-1, 1), indices.ravel(), distinct_keys)

    @classmethod
    def of_dense(cls, shape: tuple[int, ...], table: np.ndarray, keys: np.ndarray) -> "Form":
        """The form whose matrix is ``table``, which it takes over."""
        return cls._of_rows(
            shape, table, np.tile(np.arange(len(keys), dtype=np.int32), len(table)), keys
        )

    @classmethod
    def _of_rows(cls, shape: tuple, table: np.ndarray, columns: Any, keys: np.ndarray) -> "Form":
        starts = np.arange(len(table) + 1, dtype=np.int32) * table.shape[1]
        matrix = sparse.csr_array((table.ravel(), columns, starts), (len(table), len(keys)))
        if not table.all():
            matrix.eliminate_zeros()
        return cls(tuple(shape), matrix, keys)

    @classmethod
    def stack(cls, forms: Sequence["Form"]) -> "Form":
        """A flat form of all the entries, one form after another."""
        keys = np.unique(np.concatenate([form.keys for form in forms]))
        matrix = sparse.vstack([form._with_keys(keys) for form in forms], format="csr")
        return cls(matrix.shape[:1], matrix, keys)

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def scalars(self) -> np.ndarray:
        return self.keys // _SLOTS

    @property
    def slots(self) -> np.ndarray:
        return self.keys % _SLOTS

    @property
    def rows(self) -> np.ndarray:
        """The entry that each stored term belongs to."""
        return np.repeat(np.arange(self.size), np.diff(self.matrix.indptr))

    def _with_keys(self, keys: np.ndarray) -> Any:
        if len(keys) == len(self.keys):
            return self.matrix
        matrix = self.matrix
        columns = np.searchsorted(keys, self.keys).astype(matrix.indices.dtype)[matrix.indices]
        return sparse.csr_array((matrix.data, columns, matrix.indptr), (self.size, len(keys)))

    def __add__(self, other: "Form") -> "Form":
        shape = np.broadcast_shapes(self.shape, other.shape)
        keys = np.union1d(self.keys, other.keys)
        left, right = (form.broadcast(shape)._with_keys(keys) for form in (self, other))
        return Form(shape, left + right, keys)

    def __neg__(self) -> "Form":
        return Form(self.shape, -self.matrix, self.keys)

    def __sub__(self, other: "Form") -> "Form":
        return self + -other

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.size).reshape(self.shape)

    def take(self, positions: np.ndarray) -> "Form":
        """The entries at these flat positions, in their shape."""
        flat = np.ravel(positions)
        if np.array_equal(flat, np.arange(self.size)):
            return Form(np.shape(positions), self.matrix, self.keys)
        require_few_terms(np.diff(self.matrix.indptr)[flat].sum())
        return Form(np.shape(positions), self.matrix[flat], self.keys)

    def __getitem__(self, index: Any) -> "Form":
        return self.take(self.positions[index])

    def broadcast(self, shape: tuple[int, ...]) -> "Form":
        if shape == self.shape:
            return self
        if self.size == 1:
            require_few_terms((size := np.prod(shape, dtype=int)) * self.matrix.nnz)
            terms = np.tile(self.matrix.data, (size, 1)), np.tile(self.matrix.indices, size)
            return Form._of_rows(shape, *terms, self.keys)
        return self.take(np.broadcast_to(self.positions, shape))

    def mapped(self, linear: Any, shape: tuple[int, ...]) -> "Form":
        """A sparse matrix times the flat entries."""
        linear = sparse.csr_array(linear)
        require_few_terms(np.diff(self.matrix.indptr)[linear.indices].sum())
        return Form(shape, linear @ self.matrix, self.keys)

    def sum(self, axes: tuple[int, ...]) -> "Form":
        """The sum over these axes, which are kept with length one."""
        summed = {axis % len(self.shape) for axis in axes}
        shape = tuple(1 if axis in summed else length for axis, length in enumerate(self.shape))
        size = int(np.prod(shape))
        targets = np.broadcast_to(np.arange(size).reshape(shape), self.shape).ravel()
        terms = (np.ones(self.size), (targets, np.arange(self.size)))
        return self.mapped(sparse.csr_array(terms, (size, self.size)), shape)

    def scaled(self, numbers: Any) -> "Form":
        """The elementwise product with known numbers."""
        form = self.broadcast(np.broadcast_shapes(self.shape, np.shape(numbers)))
        matrix = form.matrix.copy()
        if np.size(numbers) > 1:
            numbers = np.repeat(np.broadcast_to(numbers, form.shape), np.diff(matrix.indptr))
        matrix.data *= np.ravel(numbers)
        matrix.eliminate_zeros()
        return Form(form.shape, matrix, form.keys)

    def times(self, multiples: Multiples, scalars: Scalars) -> "Form":
        """The elementwise product with functions of θ."""
        form = self.scaled(multiples.numbers)
        if not multiples.scalars.any():
            return form
        rows, columns = form.rows, form.matrix.indices
        by_row = np.broadcast_to(multiples.scalars, form.shape).ravel()
        keys = _SLOTS * scalars.products(form.scalars[columns], by_row[rows]) + form.slots[columns]
        keys, columns = np.unique(keys, return_inverse=True)
        matrix = sparse.csr_array((form.matrix.data, (rows, columns)), (form.size, len(keys)))
        return Form(form.shape, matrix, keys)

    def trimmed(self) -> "Form":
        """The same form, without the columns that no entry uses."""
        used = np.flatnonzero(np.bincount(self.matrix.indices))
        return Form(self.shape, self.matrix[:, used], self.keys[used])

    def restricted_to(self, slots: np.ndarray) -> "Form":
        """The terms that have one of these slots."""
        form = self.trimmed()
        kept = np.flatnonzero(np.isin(form.slots, slots))
        return Form(self.shape, form.matrix[:, kept], form.keys[kept])

    def multiples(self, scalars: Scalars) -> Multiples:
        """A form in θ alone, with one term in each entry. Proportional sums share a new scalar."""
        matrix = self.matrix.sorted_indices()
        counts, starts = np.diff(matrix.indptr), matrix.indptr[:-1]
        numbers, factors = np.zeros(self.size), np.full(self.size, ONE)
        numbers[counts > 0] = matrix.data[starts[counts > 0]]
        factors[counts == 1] = self.scalars[matrix.indices[starts[counts == 1]]]
        for count in np.unique(counts[counts > 1]):
            rows = np.flatnonzero(counts == count)
            terms = starts[rows, None] + np.arange(count)
            # The last term is never the constant, so known errors do not become weights.
            numbers[rows] = matrix.data[terms[:, -1]]
            sums, inverse = distinct(
                Multiples(
                    matrix.data[terms] / numbers[rows, None], self.scalars[matrix.indices[terms]]
                )
            )
            factors[rows] = scalars.add(
                len(sums.numbers),
                lambda values, sums=sums: sums.at(values).sum(axis=-1),  # type: ignore[misc]
                (np.arange(len(sums.numbers))[:, None], sums.scalars),
            )[inverse]
        return Multiples(numbers.reshape(self.shape), factors.reshape(self.shape))

    def at(self, values: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        """The array at points × scalars and points × slots. The constant's slot must hold one."""
        terms = values.T[self.scalars] * innovations.T[self.slots]
        return (self.matrix @ terms).T.reshape(len(values), *self.shape)


def distinct(rows: Multiples) -> tuple[Multiples, np.ndarray]:
    """The different rows of a table, and which of them each row is."""
    table = np.ascontiguousarray(np.hstack([rows.numbers + 0.0, rows.scalars]))
    packed = table.view(np.dtype((np.void, table.shape[1] * table.itemsize))).ravel()
    _, first, inverse = np.unique(packed, return_index=True, return_inverse=True)
    return rows.take(first), inverse
