"""The covariances that a model's conjugate priors describe, and how to spot them in a form.

Each prior, or each item of a batch, has one *base*: the pair, nested covariance or pair of blocks
that is its value. The inverse of a base at a given size is a base too. A base's entries are
consecutive scalars, so whatever linear maps and inverses make of a prior stays linear in one base.
"""

from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np

from pymc_cs.engine import cone
from pymc_cs.engine.outcomes import block_cone
from pymc_cs.models.reading.forms import Form
from pymc_cs.models.reading.scalars import ONE, Scalars

_ROUNDING = 1e-13
NOT_A_MULTIPLE = "is not a constant multiple of the prior's matrix, with all entries scaled alike"


class Mismatch(Exception):
    """The message completes the phrase "the covariance ..."."""


class Match(NamedTuple):
    """A batch whose items are ``multiples`` of ``bases``, or of their matrices.

    For a matrix, ``size`` is the number of members that it is for. From a pair it has that many
    rows, and from a pair of blocks (S0, S1) it is S0 + (size − 1)·S1.
    """

    bases: np.ndarray
    multiples: np.ndarray
    size: int | None


class Bases:
    """A numbered list that starts with the priors, and gains inverses as they are met.

    Attributes
    ----------
    offsets
        In the shape of one base: each entry's scalar, counted from the first.
    origins, inverted_at
        For each base, the prior that it comes from, and the size of the inverse, or else 0.
    d
        For each prior, its d; the outermost, if it is nested.
    """

    def __init__(
        self, scalars: Scalars, shape: tuple[int, ...], starts: np.ndarray, d: np.ndarray
    ) -> None:
        self._scalars, self._starts, self.d = scalars, starts, d
        self.offsets = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self._is_block = len(shape) == 3
        if self._is_block:  # symmetric, so an entry and its mirror image are one scalar
            self.offsets = np.minimum(self.offsets, self.offsets.mT)
        self.origins, self.inverted_at = np.arange(len(starts)), np.zeros(len(starts), dtype=int)

    def _patterns(self, size: int | None) -> list[tuple[np.ndarray, int]]:
        """A base, or its matrix of this size, as a sum of terms: their offsets and weights."""
        if size is None:
            return [(self.offsets, 1)]
        if not self._is_block:
            return [(1 - np.eye(size, dtype=int), 1)]
        return [(self.offsets[0], 1), (self.offsets[1], size - 1)][: 1 if size == 1 else 2]

    def form(self, match: Match) -> Form:
        """The array that a match describes."""
        starts, terms = self._starts[match.bases], []
        for offsets, weight in self._patterns(match.size):
            core = (..., *[None] * offsets.ndim)
            terms.append(Form.of(weight * match.multiples[core], starts[core] + offsets))
        return reduce(Form.__add__, terms)

    def match(self, form: Form, is_matrix: bool) -> Match:
        """Describe a form as positive multiples of bases, or raise ``Mismatch``."""
        shape, terms = self.offsets.shape, form.matrix
        if is_matrix:
            shape = shape[1:] if self._is_block else form.shape[-1:] * 2
        is_matrix_of_nested = is_matrix and not self._is_block and self.offsets.size != 2
        if form.shape[-len(shape) :] != shape or is_matrix_of_nested or not len(self._starts):
            raise Mismatch(NOT_A_MULTIPLE)
        scalars = form.scalars[terms.indices]
        owners = np.searchsorted(self._starts, scalars, side="right") - 1
        offsets = scalars - self._starts[owners]
        if (scalars == ONE).any():
            raise Mismatch("adds a constant, such as a jitter, to the prior's matrix")
        if ((owners < 0) | (offsets >= self.offsets.size)).any():
            raise Mismatch("is not linear in the prior")

        # The first entry of each item tells which multiple of which base it would have to be.
        batch, step = form.shape[: -len(shape)], prod(shape)
        (items, entries), ends = np.divmod(form.rows, step), terms.indptr[::step]

        def first_entries(offset: int) -> np.ndarray:
            chosen = (entries == 0) & (offsets == offset)
            return np.bincount(items[chosen], terms.data[chosen], prod(batch))

        multiples = first_entries(0)
        if not np.all((multiples > 0) & np.isfinite(multiples)):
            is_negative = (multiples < 0).any() or (np.diff(ends) == 0).any()
            cause = "multiplies the prior's matrix by a number that is not positive"
            raise Mismatch(cause if is_negative else NOT_A_MULTIPLE)
        bases = owners[ends[:-1]]
        if np.any(owners != bases[items]):
            is_one_prior = not np.ptp(self.origins[owners])
            mixed = "the prior's matrix with its inverse" if is_one_prior else "several pairs"
            raise Mismatch(f"mixes {mixed} in one group")
        size, cause = shape[0] if is_matrix else None, NOT_A_MULTIPLE
        if is_matrix and self._is_block:
            second = first_entries(self.offsets[1, 0, 0])
            size = int(np.clip(np.round(1 + second[0] / multiples[0]), 0, d := self.d[0]))
            cause = (
                f"is not a multiple of the diagonal block + (k − 1) × the other, for a k in 0..{d}"
            )
        patterns = self._patterns(size)
        expected = sum(weight * (wanted.take(entries) == offsets) for wanted, weight in patterns)
        is_complete = np.count_nonzero(expected) == len(patterns) * form.size
        errors = np.abs(terms.data / multiples[items] - expected)
        tolerance = _ROUNDING * (10 * self.d[0] if self._is_block else 1)
        if not (is_complete and np.all(errors <= tolerance)):
            raise Mismatch(cause)
        return Match(bases.reshape(batch), multiples.reshape(batch), size)

    def inverse(self, form: Form, size: int | None) -> Form:
        """The inverse of bases at this size or, without a size, of their matrices."""
        match = self.match(form, is_matrix=size is None)
        is_block_matrix = size is None and self._is_block
        # Only an eigenblock's inverse is a combination of the inverse's blocks.
        if is_block_matrix and match.size not in (0, size := int(self.d[0])):
            raise Mismatch(f"inverts the prior's blocks at size {match.size}, not at its d={size}")
        size = size or match.size or 0
        inverted_at = self.inverted_at[match.bases]
        if np.any((inverted_at != 0) & (inverted_at != size)):
            raise Mismatch("inverts the prior's matrix at two different sizes")
        origins = self.origins[match.bases]
        inverses = self._inverses(origins[inverted_at == 0], size)
        bases = np.where(inverted_at == 0, inverses[origins], origins)
        return self.form(Match(bases, np.asarray(1 / match.multiples), match.size))

    def _inverses(self, wanted: np.ndarray, size: int) -> np.ndarray:
        """For each prior, the base of its inverse. Those ``wanted`` are made if need be."""
        if len(new := np.setdiff1d(wanted, self.origins[self.inverted_at == size])):
            sources = np.add.outer(self._starts[new], self.offsets)
            invert = block_cone.inverse_blocks if self._is_block else _inverse_pairs
            made = self._scalars.add(
                sources.size,
                lambda values: invert(values[:, sources], size).reshape(len(values), -1),
                (np.arange(sources.size), sources.ravel()),
            )
            self._starts = np.append(self._starts, made[:: self.offsets.size])
            self.origins = np.append(self.origins, new)
            self.inverted_at = np.append(self.inverted_at, np.full(len(new), size))
        inverses, chosen = np.zeros_like(self.d), np.flatnonzero(self.inverted_at == size)
        inverses[self.origins[chosen]] = chosen
        return inverses


def _inverse_pairs(pairs: np.ndarray, d: int) -> np.ndarray:
    return np.stack(cone.inverse_entries(pairs[..., 0], pairs[..., 1], d), axis=-1)
