"""Sorting rows into blocks by their residuals, and finding the effects that a block can absorb.

Absorbing effects only saves time. Whatever is not absorbed is an ordinary coefficient.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pytensor.tensor.random.basic import LogNormalRV, MvNormalRV, NormalRV
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.data.rows import RandomTerm, Residual, Rows
from pymc_cs.engine.data.slopes import Slopes, SlopeTerm, WeightedRows
from pymc_cs.engine.linalg import cholesky_or_nan, distinct_rows, inverse_or_nan
from pymc_cs.models.hierarchy.equations import Innovations, ObservedRows
from pymc_cs.models.hierarchy.slopes import FEWEST_FIXED_EFFECTS, GroupSlopes, slopes_of
from pymc_cs.models.reading.forms import LARGEST_MATRIX, Form, Multiples, distinct
from pymc_cs.models.reading.scalars import ONE
from pymc_cs.models.reading.variables import NotUnderstood, op_type

_MOST_SDS = 16
_MOST_COVARIANCES = 50
# Slopes are absorbed where that leaves this many coefficients fewer.
_WORTH_ABSORBING = 8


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
    """Rows with ``sds``, or with ``groups``, or with a covariance ``matrix``.

    ``groups`` has w, and then the codes and the components of each level from the finest out.
    ``log_jacobian`` is that of any rescaling of the rows. ``seen`` goes with a matrix, as in
    ``Residual``. A block with ``sds`` has ``effects`` or ``slopes``, but not both.
    """

    rows: Form
    sds: Multiples | None = None
    groups: tuple[Multiples, list[np.ndarray], Multiples] | None = None
    matrix: Multiples | None = None
    seen: np.ndarray | None = None
    log_jacobian: float = 0.0
    effects: list[Effects] = field(default_factory=list)
    slopes: list[GroupSlopes] = field(default_factory=list)

    @property
    def residual(self) -> Residual:
        if self.sds is None:
            return Residual(seen=self.seen)
        has_weights = self.has_one_variance or self.slopes
        return Residual(self.sds.numbers**-2) if has_weights else Residual(by_row=True)

    @cached_property
    def _arms(self) -> tuple[np.ndarray, np.ndarray]:
        """The scalars of the sds, and which of them each row has."""
        assert self.sds is not None
        return np.unique(self.sds.scalars, return_inverse=True)

    @property
    def absorbed(self) -> np.ndarray:
        """The slots of the effects and of the slopes."""
        slots = np.concatenate([[], *(item.slots.ravel() for item in self.effects or self.slopes)])
        return slots[slots >= 0].astype(int)

    def with_terms(self, columns: Any, loadings: np.ndarray) -> Rows:
        """The block as the solver takes it."""
        rows = Rows(columns, self.terms, self.residual, loadings)
        if not self.slopes:
            return rows
        weights = rows.residual.weights
        assert weights is not None
        plain, (units, arms) = np.hstack([item.columns for item in self.slopes]), self._arms
        terms = [
            SlopeTerm(index, ("",) * len(item.loadings), np.eye(len(item.loadings)))
            for index, item in enumerate(self.slopes)
        ]
        codes = np.column_stack([item.codes for item in self.slopes])
        weighted = WeightedRows(plain * np.sqrt(weights)[:, None], plain[:, :0], codes, arms)
        labels = tuple(map(str, units))
        return rows.with_slopes(
            Slopes(terms, weighted, plain, weights, 1, 0, labels, np.bincount(arms))
        )

    @cached_property
    def has_one_variance(self) -> bool:
        """Whether the residual variances are known multiples of one function of θ."""
        return self.groups is not None or (self.sds is not None and not np.ptp(self.sds.scalars))

    @property
    def terms(self) -> list[RandomTerm]:
        if self.slopes:
            return [RandomTerm(item.codes) for item in self.slopes]
        terms = [
            RandomTerm(item.codes, zero_sum_over=len(item.slots) if item.zero_sum else None)
            for item in self.effects
        ]
        return terms if self.groups is None else [*map(RandomTerm, self.groups[1]), *terms]

    @cached_property
    def groupings(self) -> Groupings:
        widths = [len(item.loadings) for item in self.slopes]
        return Groupings([term.codes for term in self.terms], widths=widths)

    @property
    def crossed_slots(self) -> list[np.ndarray]:
        if self.groups is not None or len(terms := self.effects or self.slopes) < 2:
            return []
        return [terms[term].slots.ravel() for term in self.groupings.crossed]

    def numbers_per_point(self, n_columns: int) -> int:
        """At most, of this block's whitened rows and of its loadings on ``n_columns``."""
        n_own = int(np.sum(~np.isin(self.rows.slots, self.absorbed)))
        n_rows = self.rows.size if self.residual.by_row else min(self.rows.size, n_own + 1)
        if self.matrix is not None:
            n_rows += 4 * self.matrix.numbers.size * min(self.rows.size, 50) // n_columns
        return n_rows * (n_columns + n_own)

    def variances(self, scalars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ratios and the residual variances at each point, as ``Covariance`` holds them."""
        if self.slopes:
            variances = scalars[:, self._arms[0]] ** 2
            within, ends = variances.min(axis=1), np.cumsum([len(x.loadings) for x in self.slopes])
            root = np.zeros((len(scalars), ends[-1], ends[-1]))
            for item, end in zip(self.slopes, ends, strict=True):
                span = slice(end - len(item.loadings), end)
                root[:, span, span] = item.root(scalars) / np.sqrt(within)[:, None, None]
            return np.hstack([root.reshape(len(root), -1), variances / within[:, None]]), within
        components = [item.scale.at(scalars) ** 2 for item in self.effects]
        if self.groups is not None:
            within = self.groups[0].at(scalars)
            components[:0] = self.groups[2].at(scalars).T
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
    blocks = [replace(block, rows=block.rows.trimmed()) for block in blocks]
    by_sd, together = [], None
    if independent := [block for block in found if block.sds is not None]:
        rows = Form.stack([block.rows for block in independent])
        sds = Multiples(*map(np.concatenate, zip(*(item.sds for item in independent), strict=True)))
        units, log_jacobian = np.unique(sds.scalars), sum(x.log_jacobian for x in independent)
        sets = [sds.scalars == unit for unit in units] if len(units) <= _MOST_SDS else [slice(None)]
        by_sd = [RowBlock(rows[chosen].trimmed(), sds.take(chosen)) for chosen in sets]
        by_sd[-1] = replace(by_sd[-1], log_jacobian=log_jacobian)
        if len(units) <= _MOST_SDS:
            together = RowBlock(rows.trimmed(), sds, log_jacobian=log_jacobian)
    every = np.concatenate([block.rows.slots for block in (*blocks, *by_sd)])
    slots, counts = np.unique(every, return_counts=True)
    others, plain = (
        [part for block in some for part in _absorbing(block, slots[counts == 1], innovations)]
        for some in (blocks, by_sd)
    )
    enough = sum(len(block.absorbed) for block in plain) + _WORTH_ABSORBING
    if together is not None and len(np.unique(together.rows.slots)) > enough:
        single = np.setdiff1d(slots, np.concatenate([[], *(block.rows.slots for block in blocks)]))
        together = replace(together, slopes=slopes_of(together.rows, single, innovations))
        plain = [together] if len(together.absorbed) >= enough else plain
    return [*others, *plain]


def _by_residuals(item: ObservedRows) -> list[RowBlock]:
    rows, scales, kind = item.residuals, item.scales, op_type(item.variable)
    if kind in (NormalRV, LogNormalRV):
        return [
            RowBlock(rows, scales.take((slice(None), 0)), log_jacobian=item.log_jacobians.sum())
        ]
    if kind is MvNormalRV:
        is_known = not scales.scalars.any() and item.present.all()
        return [_whitened(item, scales.numbers.shape[1])] if is_known else _by_matrix(item)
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
        codes = [np.unique(level, return_inverse=True)[1] for level in item.groups[chosen].T]
        groups = (Multiples(numbers[0], scalars[0]), codes, Multiples(numbers[1:], scalars[1:]))
        log_jacobian = -np.log(size[chosen]).sum() / 2
        blocks.append(RowBlock(rows[chosen], groups=groups, log_jacobian=log_jacobian))
    return blocks


def _by_matrix(item: ObservedRows) -> list[RowBlock]:
    """A block for each covariance matrix, once any known weight is divided out of its row."""
    d = item.scales.numbers.shape[1]
    numbers, scalars = (side.reshape(-1, d, d) for side in item.scales)
    roots = np.sqrt(np.abs(np.diagonal(numbers, 0, 1, 2)))
    numbers = numbers / (roots[:, :, None] * roots[:, None])
    fractions, exponents = np.frexp(numbers)
    rounded = np.ldexp(np.round(fractions, 12), exponents)
    firsts, which = distinct_rows(np.hstack([x.reshape(-1, d * d) for x in (rounded, scalars)]))
    if len(firsts) > _MOST_COVARIANCES or d > LARGEST_MATRIX:
        raise NotUnderstood(
            f"{item.variable.name!r} has {len(firsts)} different covariance matrices of {d} rows; "
            f"an exact posterior takes {_MOST_COVARIANCES} of {LARGEST_MATRIX}. CSNormal has no "
            "such limit."
        )
    rows, seen, blocks = item.residuals.scaled(1 / roots.ravel()), item.present.reshape(-1, d), []
    for at, first in enumerate(firsts):
        if (chosen := seen & (which == at)[:, None]).any():
            matrix = Multiples(numbers[first], scalars[first])
            block = RowBlock(rows[chosen.ravel()], matrix=matrix, seen=chosen[chosen.any(axis=1)])
            blocks.append(replace(block, log_jacobian=-np.log(roots[chosen]).sum()))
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
