"""Sorting rows into blocks by their residuals, and finding the effects that a block can absorb.

Absorbing effects only saves time. Whatever is not absorbed is an ordinary coefficient.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.data.rows import RandomTerm, Residual
from pymc_cs.engine.linalg import cholesky_or_nan, inverse_or_nan
from pymc_cs.models.hierarchy.equations import Innovations, ObservedRows
from pymc_cs.models.reading.forms import LARGEST_MATRIX, Form, Multiples, distinct
from pymc_cs.models.reading.scalars import ONE
from pymc_cs.models.reading.variables import NotUnderstood, op_type

_MOST_SDS = 16
_MOST_COVARIANCES = 50
# Effects with a fixed scale tend to have a vast one, which coefficients bear better.
_FEWEST_FIXED_EFFECTS = 50


class Effects(NamedTuple):
    """Innovations, one for each group, that reach the rows as ``scale`` × a group's indicator.

    If they add up to zero, ``slots`` goes on with those of the same variable that no row has.
    """

    slots: np.ndarray
    codes: np.ndarray
    scale: Multiples
    zero_sum: bool


@dataclass(frozen=True)
class RowBlock:
    """Rows with ``sds``, or ``groups`` (w, codes, covariance), or a covariance ``matrix``.

    ``log_jacobian`` is that of any rescaling of the rows.
    """

    rows: Form
    sds: Multiples | None = None
    groups: tuple[Multiples, np.ndarray, Multiples] | None = None
    matrix: Multiples | None = None
    log_jacobian: float = 0.0
    effects: list[Effects] = field(default_factory=list)

    @property
    def residual(self) -> Residual:
        if self.sds is None:
            return Residual(n_visits=0 if self.matrix is None else len(self.matrix.numbers))
        return Residual(self.sds.numbers**-2) if self.has_one_variance else Residual(by_row=True)

    @cached_property
    def has_one_variance(self) -> bool:
        """Whether the residual variances are known multiples of one function of θ."""
        return self.groups is not None or (self.sds is not None and not np.ptp(self.sds.scalars))

    @property
    def terms(self) -> list[RandomTerm]:
        terms = [
            RandomTerm(item.codes, zero_sum_over=len(item.slots) if item.zero_sum else None)
            for item in self.effects
        ]
        return terms if self.groups is None else [RandomTerm(self.groups[1]), *terms]

    @property
    def groupings(self) -> Groupings:
        return Groupings([term.codes for term in self.terms])

    @property
    def crossed_slots(self) -> list[np.ndarray]:
        if self.groups is not None or len(self.effects) < 2:
            return []
        return [self.effects[term].slots for term in self.groupings.crossed]

    def n_whitened_rows(self, n_columns: int) -> int:
        """At most how many rows the solver keeps of this block's, at each point."""
        if self.matrix is not None:
            return min(self.rows.size, self.matrix.numbers.size * n_columns)
        return n_columns if self.has_one_variance else self.rows.size

    def variances(self, scalars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ratios and the residual variances at each point, as ``Covariance`` holds them."""
        components = [item.scale.at(scalars) ** 2 for item in self.effects]
        if self.groups is not None:
            within = self.groups[0].at(scalars)
            components.insert(0, self.groups[2].at(scalars))
        elif self.sds is None:
            assert self.matrix is not None
            return np.empty((len(scalars), 0)), self.matrix.at(scalars)
        elif self.has_one_variance:
            within = scalars[:, self.sds.scalars[0]] ** 2
        else:
            return np.empty((len(scalars), 0)), self.sds.at(scalars) ** 2
        # Rounded, so that points that have the same ratio can share the solver's work.
        fractions, exponents = np.frexp(np.reshape(components, (-1, len(within))) / within)
        return np.ldexp(np.round(fractions, 13), exponents).T, within


def blocks_of(observed: list[ObservedRows], innovations: list[Innovations]) -> list[RowBlock]:
    """The rows in blocks of one kind of residual, each with the ``innovations`` that it absorbs."""
    found = [block for item in observed for block in _by_residuals(item)]
    blocks = [block for block in found if block.sds is None]
    if independent := [block for block in found if block.sds is not None]:
        rows = Form.stack([block.rows for block in independent])
        sds = Multiples(*map(np.concatenate, zip(*(item.sds for item in independent), strict=True)))
        units = np.unique(sds.scalars)
        sets = [sds.scalars == unit for unit in units] if len(units) <= _MOST_SDS else [slice(None)]
        blocks += [RowBlock(rows[chosen], sds.take(chosen)) for chosen in sets]
        blocks[-1] = replace(blocks[-1], log_jacobian=sum(b.log_jacobian for b in independent))
    blocks = [replace(block, rows=block.rows.trimmed()) for block in blocks]
    slots, counts = np.unique(np.concatenate([b.rows.slots for b in blocks]), return_counts=True)
    return [part for block in blocks for part in _absorbing(block, slots[counts == 1], innovations)]


def _by_residuals(item: ObservedRows) -> list[RowBlock]:
    rows, scales, kind = item.residuals, item.scales, op_type(item.variable)
    if kind is NormalRV:
        return [RowBlock(rows, scales.take((slice(None), 0)))]
    if kind is MvNormalRV:
        d = scales.numbers.shape[1]
        if not scales.scalars.any():
            return [_whitened(item, d)]
        cases, which = distinct(Multiples(*(side.reshape(-1, d * d) for side in scales)))
        if len(cases.numbers) > _MOST_COVARIANCES or d > LARGEST_MATRIX:
            raise NotUnderstood(
                f"{item.variable.name!r} has {len(cases.numbers)} different covariance matrices of "
                f"{d} rows; an exact posterior takes {_MOST_COVARIANCES} of {LARGEST_MATRIX}. "
                "CSNormal has no such limit."
            )
        return [
            RowBlock(
                rows[np.repeat(which == at, d)], matrix=Multiples(a.reshape(d, d), b.reshape(d, d))
            )
            for at, (a, b) in enumerate(zip(*cases, strict=True))
        ]
    # A positive constant that multiplies a group's whole covariance is divided out of its rows.
    size = np.abs(scales.numbers[:, 0])
    cases, which = distinct(Multiples(scales.numbers / size[:, None], scales.scalars))
    if len(cases.numbers) > _MOST_COVARIANCES:
        raise NotUnderstood(
            f"{item.variable.name!r} has {len(cases.numbers)} different pairs; an exact posterior "
            f"takes at most {_MOST_COVARIANCES} that share a parameter."
        )
    rows, blocks = rows.scaled(size**-0.5), []
    for at, (numbers, scalars) in enumerate(zip(*cases, strict=True)):
        chosen = which == at
        codes = np.unique(item.groups[chosen], return_inverse=True)[1]
        groups = (Multiples(numbers[0], scalars[0]), codes, Multiples(numbers[1], scalars[1]))
        log_jacobian = -np.log(size[chosen]).sum() / 2
        blocks.append(RowBlock(rows[chosen], groups=groups, log_jacobian=log_jacobian))
    return blocks


def _whitened(item: ObservedRows, d: int) -> RowBlock:
    """Rows with known covariance matrices, as independent ones."""
    inverses = inverse_or_nan(cholesky_or_nan(item.scales.numbers.reshape(-1, d, d)))
    if not np.isfinite(inverses).all():
        raise NotUnderstood(f"The covariance of {item.variable.name!r} is not positive definite.")
    n, layout = item.residuals.size, np.arange(len(inverses) + 1)
    rows = item.residuals.mapped(sparse.bsr_array((inverses, layout[:-1], layout), (n, n)), (n,))
    log_jacobian = np.log(np.diagonal(inverses, 0, 1, 2)).sum()
    return RowBlock(rows, Multiples(np.ones(n), np.full(n, ONE)), log_jacobian=log_jacobian)


def _absorbing(
    block: RowBlock, single: np.ndarray, innovations: list[Innovations]
) -> list[RowBlock]:
    """The block with its effects, cut in pieces if they keep to different rows."""
    if not block.has_one_variance:
        return [block]
    found = _indicators(block.rows, single, innovations)
    seen = np.array([item.codes >= 0 for item in found]).reshape(len(found), block.rows.size)
    pieces = np.zeros(block.rows.size, dtype=int)
    if block.sds is not None and not seen.all(axis=1).any() and 0 < len(found) <= _MOST_SDS:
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
        fewest = np.where(cases.scalars[:, 0] == ONE, _FEWEST_FIXED_EFFECTS, 2)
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
