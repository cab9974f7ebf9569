"""Arrays that are affine in the innovations ε, with coefficients that are functions of θ.

Every Gaussian variable is written as its mean plus its scale times innovations, which are standard
normal or flat. So centred and non-centred models come out the same.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_cs.models.hierarchy.scalars import ONE, Scalars

#: The slot of the terms that have no innovation. Those of the innovations count from 1.
CONSTANT = 0
_SLOTS = 2**32
MOST_TERMS = 30_000_000


class TooLarge(Exception):
    def __init__(self) -> None:
        super().__init__("it ties too many values together")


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
    """``matrix`` has a row for each entry of the array, and a column for each scalar × slot."""

    shape: tuple[int, ...]
    matrix: Any
    keys: np.ndarray

    @classmethod
    def of(cls, numbers: Any, scalars: Any = ONE, slots: Any = CONSTANT) -> "Form":
        """With one term in each entry."""
        numbers, keys = np.broadcast_arrays(numbers, np.int64(_SLOTS) * scalars + slots)
        size = numbers.size
        return cls._of_terms(numbers.shape, np.arange(size), keys.ravel(), numbers.ravel())

    @classmethod
    def _of_terms(cls, shape: tuple, rows: Any, keys: np.ndarray, numbers: np.ndarray) -> "Form":
        kept = numbers != 0
        keys, columns = np.unique(keys[kept], return_inverse=True)
        layout = (int(np.prod(shape)), len(keys))
        terms = (numbers[kept].astype(float), (rows[kept], columns))
        return cls(tuple(shape), sparse.csr_array(terms, layout), keys)

    @classmethod
    def stack(cls, forms: Sequence["Form"]) -> "Form":
        """All the entries, one form after another."""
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
        own = self.matrix
        columns = np.searchsorted(keys, self.keys)[own.indices]
        return sparse.csr_array((own.data, columns, own.indptr), (self.size, len(keys)))

    def __add__(self, other: "Form") -> "Form":
        shape, keys = (
            np.broadcast_shapes(self.shape, other.shape),
            np.union1d(self.keys, other.keys),
        )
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
        if np.diff(self.matrix.indptr)[flat].sum() > MOST_TERMS:
            raise TooLarge
        return Form(np.shape(positions), self.matrix[flat], self.keys)

    def __getitem__(self, index: Any) -> "Form":
        return self.take(self.positions[index])

    def broadcast(self, shape: tuple[int, ...]) -> "Form":
        return self if shape == self.shape else self.take(np.broadcast_to(self.positions, shape))

    def mapped(self, linear: Any, shape: tuple[int, ...]) -> "Form":
        """A sparse matrix times the flat entries."""
        linear = sparse.csr_array(linear)
        if np.diff(self.matrix.indptr)[linear.indices].sum() > MOST_TERMS:
            raise TooLarge
        return Form(shape, linear @ self.matrix, self.keys)

    def sum(self, axes: tuple[int, ...]) -> "Form":
        """The axes are kept, with length one."""
        summed = {axis % len(self.shape) for axis in axes}
        shape = tuple(1 if axis in summed else length for axis, length in enumerate(self.shape))
        size = int(np.prod(shape))
        targets = np.broadcast_to(np.arange(size).reshape(shape), self.shape).ravel()
        terms = (np.ones(self.size), (targets, np.arange(self.size)))
        return self.mapped(sparse.csr_array(terms, (size, self.size)), shape)

    def scaled(self, numbers: Any) -> "Form":
        form = self.broadcast(np.broadcast_shapes(self.shape, np.shape(numbers)))
        matrix = form.matrix.copy()
        matrix.data *= np.broadcast_to(numbers, form.shape).ravel()[form.rows]
        matrix.eliminate_zeros()
        return Form(form.shape, matrix, form.keys)

    def times(self, multiples: Multiples, scalars: Scalars) -> "Form":
        form = self.scaled(multiples.numbers)
        if not multiples.scalars.any():
            return form
        rows, columns = form.rows, form.matrix.indices
        by_row = np.broadcast_to(multiples.scalars, form.shape).ravel()
        keys = _SLOTS * scalars.products(form.scalars[columns], by_row[rows]) + form.slots[columns]
        return Form._of_terms(form.shape, rows, keys, form.matrix.data)

    def trimmed(self) -> "Form":
        """Without the columns that no entry uses."""
        used = np.flatnonzero(np.bincount(self.matrix.indices))
        return Form(self.shape, self.matrix[:, used], self.keys[used])

    def multiples(self, scalars: Scalars) -> Multiples:
        """Of a form with no innovation. Sums become scalars, one for all that are proportional."""
        matrix = self.matrix.sorted_indices()
        counts, starts = np.diff(matrix.indptr), matrix.indptr[:-1]
        numbers, own = np.zeros(self.size), np.full(self.size, ONE)
        numbers[counts > 0] = matrix.data[starts[counts > 0]]
        own[counts == 1] = self.scalars[matrix.indices[starts[counts == 1]]]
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
            own[rows] = scalars.add(
                len(sums.numbers),
                lambda values, sums=sums: sums.at(values).sum(axis=-1),  # type: ignore[misc]
                (np.arange(len(sums.numbers))[:, None], sums.scalars),
            )[inverse]
        return Multiples(numbers.reshape(self.shape), own.reshape(self.shape))

    def at(self, values: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        """For points × scalars and points × slots, where the constant's slot holds one."""
        terms = values.T[self.scalars] * innovations.T[self.slots]
        return (self.matrix @ terms).T.reshape(len(values), *self.shape)


def distinct(rows: Multiples) -> tuple[Multiples, np.ndarray]:
    """The different rows of a table, and which of them each row is."""
    table = np.ascontiguousarray(np.hstack([rows.numbers + 0.0, rows.scalars]))
    packed = table.view(np.dtype((np.void, table.shape[1] * table.itemsize))).ravel()
    _, first, inverse = np.unique(packed, return_index=True, return_inverse=True)
    return rows.take(first), inverse
