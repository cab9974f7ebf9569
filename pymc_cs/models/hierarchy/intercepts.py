"""Finding random intercepts among the innovations, which may add up to zero."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.models.hierarchy.equations import Innovations
from pymc_cs.models.hierarchy.row_block import Effects, RowBlock
from pymc_cs.models.hierarchy.slopes import FEWEST_FIXED_EFFECTS
from pymc_cs.models.reading.forms import Form, Multiples, distinct
from pymc_cs.models.reading.scalars import ONE

_MOST_PIECES = 16


def with_intercepts(
    block: RowBlock, single: np.ndarray, innovations: list[Innovations]
) -> list[RowBlock]:
    """The block with its effects, cut in pieces if they keep to different rows."""
    if not block.has_one_variance:
        return [block]
    found = _indicators(block.rows, single, innovations)
    seen = np.array([item.codes >= 0 for item in found]).reshape(len(found), block.rows.size)
    pieces = np.zeros(block.rows.size, dtype=int)
    if block.sds is not None and not seen.all(axis=1).any() and 0 < len(found) <= _MOST_PIECES:
        labels = connected_components(sparse.csr_array(seen @ seen.T), directed=False)[1]
        pieces = (seen * (labels[:, None] + 1)).max(axis=0)
    result: list[RowBlock] = []
    for piece in np.unique(pieces):
        chosen = pieces == piece
        current = replace(
            block,
            rows=block.rows[chosen],
            sds=None if block.sds is None else block.sds.take(chosen),
            log_jacobian=0.0 if result else block.log_jacobian,
        )
        for item, covered in zip(found, seen, strict=True):
            if np.array_equal(covered, chosen):
                effects = [*current.effects, item._replace(codes=item.codes[chosen])]
                wider = replace(current, effects=effects)
                # A covariance that may be negative has to be the finest level of a chain.
                if block.groups is None or _is_chain_from_first(wider.groupings):
                    current = wider
        result.append(current)
    return result


def _is_chain_from_first(groupings: Groupings) -> bool:
    return not groupings.crossed and groupings.chain[0] == 0


def _indicators(rows: Form, single: np.ndarray, innovations: list[Innovations]) -> list[Effects]:
    """Sets of columns that are one multiple of disjoint indicators. Other rows get the code −1.

    ``single`` has the slots that are in one column of one block.
    """
    columns, found = rows.matrix.tocsc(), []
    if not columns.nnz:
        return []
    starts, slots, scalars = columns.indptr[:-1], rows.slots, rows.scalars
    low, high = (side.reduceat(columns.data, starts) for side in (np.minimum, np.maximum))
    eligible = (low == high) & np.isin(slots, single)
    for item in innovations:
        candidates = np.flatnonzero(np.isin(slots, item.slots) & eligible)
        cases, which = distinct(Multiples(low[candidates, None], scalars[candidates, None]))
        counts = np.bincount(which, minlength=len(cases.numbers))
        fewest = np.where(cases.scalars[:, 0] == ONE, FEWEST_FIXED_EFFECTS, 2)
        for at in np.flatnonzero(counts >= fewest):
            chosen = candidates[which == at]
            part = columns[:, chosen]
            codes = np.full(rows.size, -1)
            codes[part.indices] = np.repeat(np.arange(len(chosen)), np.diff(part.indptr))
            if np.count_nonzero(codes >= 0) == part.nnz:
                # The rows are the data less their means.
                scale = Multiples(-cases.numbers[at, 0], cases.scalars[at, 0])
                unseen = np.setdiff1d(item.slots, slots[chosen]) if item.zero_sum else slots[:0]
                all_slots = np.append(slots[chosen], unseen)
                found.append(Effects(all_slots, codes, scale, bool(item.zero_sum)))
    return found
