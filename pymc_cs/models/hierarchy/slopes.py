"""Finding random slopes among the innovations, however the model wrote them.

A *strand* is a line of one variable's innovations of which no row has two, such as ``z[:, 0]``.
Strands that cut the rows alike belong to one grouping. A row's mean then has z·Λ(θ)·u, where u
holds its group's innovation in each strand, and z spans the numbers that multiply them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_cs.engine.solver.slopes import LEAST_CROSSED_SD
from pymc_cs.models.hierarchy.equations import Innovations
from pymc_cs.models.reading.forms import Form
from pymc_cs.models.reading.scalars import ONE

# Effects with a fixed scale tend to have a vast one, which coefficients bear better.
FEWEST_FIXED_EFFECTS = 50
_FEWEST_GROUPS = 3
_MOST_COLUMNS = 12
_MOST_TERMS = 64


class _Strand(NamedTuple):
    """Each row's slot, or −1; and its numbers (rows × terms) for each of ``scalars``."""

    slots: np.ndarray
    scalars: np.ndarray
    numbers: np.ndarray


class GroupSlopes(NamedTuple):
    """One grouping's effects.

    Attributes
    ----------
    codes, slots
        Each row's group; and groups × strands, with −1 where a group lacks one.
    columns
        Rows × q, with cross products of G·I for G groups, but for any columns of zeros.
    loadings, scalars
        Λ is ``loadings`` (q × q × terms) times the values of these scalars.
    """

    codes: np.ndarray
    slots: np.ndarray
    columns: np.ndarray
    loadings: np.ndarray
    scalars: np.ndarray

    def root(self, scalars: np.ndarray) -> np.ndarray:
        """n × q × q."""
        return np.tensordot(scalars[:, self.scalars], self.loadings, (1, 2))

    def innovations(
        self, effects: np.ndarray, root: np.ndarray, is_crossed: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws of u, n × groups × strands, given Λu. Both are over the residual sd.

        Where Λ is singular, that leaves some of u to its prior.
        """
        left, singular, right = np.linalg.svd(root)
        floor = LEAST_CROSSED_SD if is_crossed else 1e-10 * singular[:, :1] + 1e-100
        total = np.hypot(singular, floor)
        rotated = effects @ left * (singular / total**2)[:, None]
        if np.any(floor > 1e-6 * total):
            rotated += rng.standard_normal(rotated.shape) * (floor / total)[:, None]
        return (rotated @ right)[..., : self.slots.shape[1]]


def slopes_of(rows: Form, single: np.ndarray, innovations: list[Innovations]) -> list[GroupSlopes]:
    """Of the slots in ``single``, which no other rows have."""
    terms, strands = rows.matrix.tocoo(), []
    slots, scalars = rows.slots[terms.col], rows.scalars[terms.col]
    for item in (item for item in innovations if not item.zero_sum):
        own = (slots >= item.slots.min()) & (slots <= item.slots.max()) & np.isin(slots, single)
        # The rows are the data less their means.
        entries = terms.row[own], slots[own], scalars[own], -terms.data[own]
        choices = [
            _strands(item.slots, axis, rows.size, *entries) for axis in range(item.slots.ndim)
        ]
        strands += max(choices, key=lambda found: sum(map(_count_groups, found)), default=[])
    groupings: list[list[_Strand]] = []
    for strand in sorted(strands, key=lambda item: -np.count_nonzero(item.slots >= 0)):
        for members in groupings:
            if len(members) < _MOST_COLUMNS and _shared_groups([*members, strand]) is not None:
                members.append(strand)
                break
        else:
            groupings.append([strand])
    found = map(_as_slopes, groupings)
    return [item for item in found if item.columns.shape[1] <= _MOST_COLUMNS]


def _count_groups(strand: _Strand) -> int:
    return len(np.unique(strand.slots[strand.slots >= 0]))


def _strands(
    layout: np.ndarray,
    axis: int,
    n_rows: int,
    rows: np.ndarray,
    slots: np.ndarray,
    scalars: np.ndarray,
    numbers: np.ndarray,
) -> list[_Strand]:
    """Those along one axis of a variable, given each of its terms in the rows."""
    lines = np.moveaxis(layout, axis, -1).reshape(-1, layout.shape[axis])
    if len(lines) > _MOST_COLUMNS:
        return []
    found = []
    for line in lines:
        at, of_row = np.isin(slots, line), np.full(n_rows, -1)
        of_row[rows[at]] = slots[at]
        used, which = np.unique(scalars[at], return_inverse=True)
        if len(used) > _MOST_TERMS or np.any(of_row[rows[at]] != slots[at]):
            continue
        table = np.zeros((n_rows, len(used)))
        table[rows[at], which] = numbers[at]
        fewest = FEWEST_FIXED_EFFECTS if np.all(used == ONE) else _FEWEST_GROUPS
        if _count_groups(strand := _Strand(of_row, used, table)) >= fewest:
            found.append(strand)
    return found


def _shared_groups(strands: list[_Strand]) -> tuple[np.ndarray, np.ndarray] | None:
    """``codes`` and ``slots``; None if some group would have two innovations of one strand."""
    table = np.column_stack([strand.slots for strand in strands])
    rows, columns = np.nonzero(table >= 0)
    # Rows that have none of them make one more group, through the slot 0.
    anchors, size = np.maximum(table.max(axis=1), 0), table.max() + 1
    links = sparse.coo_array(
        (np.ones(len(rows)), (anchors[rows], table[rows, columns])), (size, size)
    )
    _, linked = connected_components(links, directed=False)
    _, codes = np.unique(linked[anchors], return_inverse=True)
    slots = np.full((codes.max() + 1, len(strands)), -1)
    slots[codes[rows], columns] = table[rows, columns]
    return (codes, slots) if np.all(slots[codes[rows], columns] == table[rows, columns]) else None


def _as_slopes(strands: list[_Strand]) -> GroupSlopes:
    shared = _shared_groups(strands)
    assert shared is not None
    (codes, slots), numbers = shared, np.hstack([strand.numbers for strand in strands])
    norms, scale = np.linalg.norm(numbers, axis=0), np.sqrt(len(slots))
    basis, singular, axes = np.linalg.svd(numbers / norms, full_matrices=False)
    rank = int(np.sum(singular > 1e-13 * singular[0]))
    size, count = max(rank, len(strands)), numbers.shape[1]
    columns, loadings = np.zeros((len(codes), size)), np.zeros((size, size, count))
    columns[:, :rank] = basis[:, :rank] * scale
    owners = np.repeat(range(len(strands)), [len(strand.scalars) for strand in strands])
    loadings[:rank, owners, range(count)] = (singular[:, None] * axes)[:rank] * norms / scale
    scalars = np.concatenate([strand.scalars for strand in strands])
    return GroupSlopes(codes, slots, columns, loadings, scalars)
