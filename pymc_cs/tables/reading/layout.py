"""Which factors of each term get contrasts, and which a column for every level.

A term spans one *piece* for each subset of its factors: their contrasts times its other variables.
It gets columns for the pieces that no earlier term has spanned.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from pymc_cs.tables.reading import limits
from pymc_cs.tables.reading.algebra import Term
from pymc_cs.tables.reading.coding import Coding, Factor
from pymc_cs.tables.reading.nesting import Cells, Nest, possible_cells

#: Variables by position, each with whether it is reduced to contrasts.
Parts = dict[int, bool]


class ColumnBlock(NamedTuple):
    """Adjacent columns of a design: products of one column from each part."""

    term: Term
    parts: Parts
    #: Where nesting leaves only some products: for each, which column it takes from each part.
    chosen: tuple[tuple[int, ...], ...] | None = None

    def choices(self, by_part: Sequence[Sequence]) -> list[tuple]:
        """For each of the block's columns, its item from each part, the first varying fastest."""
        if self.chosen is None:
            return [choice[::-1] for choice in product(*reversed(by_part))]
        return [
            tuple(items[k] for items, k in zip(by_part, choice, strict=True))
            for choice in self.chosen
        ]

    def width(self, codings: Sequence[Coding]) -> int:
        if self.chosen is not None:
            return len(self.chosen)
        return prod(codings[index].size - reduced for index, reduced in self.parts.items())


def term_name(term: Term, codings: Sequence[Coding]) -> str:
    return ":".join(codings[index].variable.name for index in term.variables) or "Intercept"


def term_cells(term: Term, codings: Sequence[Coding], nests: Mapping[int, Nest]) -> Cells:
    """The combinations of a term's levels, and of its numbers' columns, that nesting allows."""

    def require_few(count: int) -> None:
        if count > limits.MOST_COEFFICIENTS:
            raise limits.too_wide_error(term_name(term, codings), count)

    levels = {index: np.arange(codings[index].size) for index in term.variables}
    return possible_cells(levels, nests, require_few)[0]


def lay_out(
    terms: Sequence[Term], codings: Sequence[Coding], nests: Mapping[int, Nest], n_rows: int
) -> list[ColumnBlock]:
    cells = {term: term_cells(term, codings, nests) for term in terms}
    spanning = {index for index, coding in enumerate(codings) if coding.spans_intercept}
    blocks, spanned = _blocks(terms, spanning, spanning)
    flags = {i for i, item in enumerate(codings) if isinstance(item, Factor) and item.is_flag}
    if flags:  # a boolean is one 0/1 column wherever that makes the same model
        simpler, also_spanned = _blocks(terms, spanning, spanning - flags)
        blocks = simpler if also_spanned == spanned else blocks
    blocks = [
        _within_nests(block, codings, cells[block.term]) if nests.keys() & block.parts else block
        for block in blocks
    ]
    widths: dict[str, int] = {}
    for block in blocks:
        name = term_name(block.term, codings)
        widths[name] = widths.get(name, 0) + block.width(codings)
    limits.require_few_coefficients(widths, n_rows)
    return blocks


def _within_nests(block: ColumnBlock, codings: Sequence[Coding], cells: Cells) -> ColumnBlock:
    """The block without the columns that are zero in all of these cells."""
    nonzero = []
    for index, reduced in block.parts.items():
        coding, codes = codings[index], cells[index]
        if isinstance(coding, Factor):
            coded = np.reshape(coding.columns(codes, reduced), (-1, len(codes)))
        else:
            coded = np.eye(coding.size)[reduced:, codes]
        nonzero.append([np.flatnonzero(cell).tolist() for cell in coded.T])
    chosen: set[tuple[int, ...]] = set()
    for by_part in zip(*nonzero, strict=True):
        if max(len(chosen), prod(map(len, by_part))) > limits.MOST_COEFFICIENTS:
            raise limits.too_wide_error(term_name(block.term, codings), block.width(codings))
        chosen.update(product(*by_part))
    return block._replace(chosen=tuple(sorted(chosen, key=lambda choice: choice[::-1])))


def pieces_of(term: Term, optional: set[int]) -> Iterator[tuple[int, ...]]:
    """The term's variables, with each subset of the ``optional`` ones left out."""
    choices = [(index, None) if index in optional else (index,) for index in term.variables]
    return (tuple(i for i in choice if i is not None) for choice in product(*choices))


def _blocks(
    terms: Sequence[Term], reducible: set[int], optional: set[int]
) -> tuple[list[ColumnBlock], set[frozenset]]:
    blocks, spanned = list[ColumnBlock](), set[frozenset]()
    for term in terms:
        new = [piece for piece in pieces_of(term, optional) if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        pieces = [{index: index in reducible for index in piece} for piece in new]
        blocks += [ColumnBlock(term, parts) for parts in _merged(pieces, optional)]
    return blocks, spanned


def _merged(pieces: list[Parts], optional: set[int]) -> list[Parts]:
    """Fewer pieces: one, and the same times a factor's contrasts, become one with all levels."""
    done: list[Parts] = []
    for piece in sorted(pieces, key=len):
        for other in done:
            if len(other) + 1 == len(piece) and other.items() <= piece.items():
                (extra,) = piece.keys() - other.keys()
                if piece[extra] and extra in optional:
                    done.remove(other)
                    done = _merged([*done, piece | {extra: False}], optional)
                    break
        else:
            done.append(piece)
    return done


def where_r_differs(terms: Sequence[Term], codings: Sequence[Coding]) -> list[str]:
    """Warnings for terms that R codes otherwise, as ``x:f`` after ``x:z`` with no ``x``."""
    factors = {index for index, coding in enumerate(codings) if isinstance(coding, Factor)}
    doubts, spanned = [], set[frozenset]()
    for position, term in enumerate(terms):
        for index in factors.intersection(term.variables):
            rest = frozenset(term.variables) - {index}
            if not rest or rest in spanned:
                continue
            if any(rest.issubset(earlier.variables) for earlier in terms[:position]):
                margin = Term(tuple(i for i in term.variables if i != index))
                doubts.append(
                    f"The term {term_name(term, codings)!r} is fitted for every level of "
                    f"{codings[index].variable.name!r}, where R would leave the first out. Add the "
                    f"term {term_name(margin, codings)!r}, and the two agree."
                )
        spanned.update(map(frozenset, pieces_of(term, factors)))
    return doubts
