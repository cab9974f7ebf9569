"""Sorting rows into blocks by their residuals, and finding the effects that a block can absorb.

Absorbing effects only saves time. Whatever is not absorbed is an ordinary coefficient.
"""

from dataclasses import replace

import numpy as np
from pytensor.tensor.random.basic import LogNormalRV, MvNormalRV, NormalRV
from scipy import sparse

from pymc_cs.engine.linalg import cholesky_or_nan, distinct_rows, inverse_or_nan, to_digits
from pymc_cs.models.hierarchy.equations import Innovations, ObservedRows
from pymc_cs.models.hierarchy.intercepts import with_intercepts
from pymc_cs.models.hierarchy.row_block import RowBlock
from pymc_cs.models.hierarchy.slopes import slopes_of
from pymc_cs.models.reading.forms import LARGEST_MATRIX, Form, Multiples, distinct
from pymc_cs.models.reading.scalars import ONE
from pymc_cs.models.reading.variables import NotUnderstood, op_type

# The most residual sds for which each has a block; and the most arms × rows of one with slopes.
_MOST_BLOCKS = 16
_MOST_IN_ARMS = 2**21
_MOST_COVARIANCES = 50
# Slopes are absorbed where that leaves this many coefficients fewer.
_WORTH_ABSORBING = 8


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
        are_few = len(units) <= _MOST_BLOCKS
        sets = [sds.scalars == unit for unit in units] if are_few else [slice(None)]
        by_sd = [RowBlock(rows[chosen].trimmed(), sds.take(chosen)) for chosen in sets]
        by_sd[-1] = replace(by_sd[-1], log_jacobian=log_jacobian)
        if are_few or (len(units) <= rows.size / 2 and len(units) * rows.size <= _MOST_IN_ARMS):
            together = RowBlock(rows.trimmed(), sds, log_jacobian=log_jacobian)
    every = np.concatenate([block.rows.slots for block in (*blocks, *by_sd)])
    slots, counts = np.unique(every, return_counts=True)
    others, plain = (
        [part for block in some for part in with_intercepts(block, slots[counts == 1], innovations)]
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
    entries = np.hstack([x.reshape(-1, d * d) for x in (to_digits(numbers, 12), scalars)])
    firsts, which = distinct_rows(entries)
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
