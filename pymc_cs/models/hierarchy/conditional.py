"""One part of a model given θ: a linear model, whose innovations integrate out and can be drawn."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymc.distributions.continuous import FlatRV
from scipy.linalg import solve_triangular

from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.models.hierarchy.blocks import Block, blocks_of
from pymc_cs.models.hierarchy.equations import Innovations, Observed
from pymc_cs.models.hierarchy.errors import Effects, Errors, GroupedErrors
from pymc_cs.models.reading.forms import CONSTANT
from pymc_cs.models.reading.variables import NotUnderstood, op_type, quoted

# By the number of parameters: the most coefficients, with a crossed effect counting as half of one.
MOST_COEFFICIENTS = (2000, 300, 200, 100, 30)
_MOST_NUMBERS = 200_000_000
_COLLINEAR = 1e-11


class Layout:
    """Which innovations are effects that a block absorbs, and which are ``coefficients``."""

    def __init__(self, observed: list[Observed], innovations: list[Innovations], k: int) -> None:
        seen = np.unique(np.concatenate([item.residuals.trimmed().slots for item in observed]))
        self.innovations = [item for item in innovations if np.isin(item.slots, seen).any()]
        normal = [item for item in self.innovations if op_type(item.variable) is not FlatRV]
        blocks = blocks_of(
            observed, [item for item in normal if item.slots.ndim == 1 or not item.zero_sum]
        )
        # A sum of zero ties all its terms, so they are absorbed together or not at all.
        self.blocks = [
            replace(block, effects=[own for own in block.effects if _is_whole(own, seen)])
            for block in blocks
        ]
        effects = [own for block in self.blocks for own in block.effects]
        absorbed = [own.slots if own.zero_sum is None else own.zero_sum for own in effects]
        tied = [item.slots.ravel() for item in self.innovations if item.zero_sum]
        self.coefficients = np.setdiff1d(
            np.concatenate([seen, *tied]), np.concatenate([[CONSTANT], *absorbed])
        )
        self.is_flat = ~np.isin(
            self.coefficients, np.concatenate([[], *(item.slots.ravel() for item in normal)])
        )
        self.is_fixed = k == 0
        self.offset = min(item.offset for item in observed)
        self._require_small(k, sum(item.residuals.size for item in observed))

    def _require_small(self, k: int, n_rows: int) -> None:
        costly = [self.coefficients]
        for block in self.blocks:
            if block.groups is None and len(block.effects) > 1:
                costly += [block.effects[at].slots for at in block.groupings.crossed]
        slots, p = np.concatenate(costly), len(self.coefficients)
        self.width = len(slots) + 2
        if (len(slots) + p) / 2 > MOST_COEFFICIENTS[k] or n_rows * p > _MOST_NUMBERS:
            counts = [np.isin(item.slots, slots).sum() for item in self.innovations]
            largest = self.innovations[int(np.argmax(counts))].variable
            raise NotUnderstood(
                f"{largest.name!r} has {max(counts)} values that are not nested intercepts with "
                f"one scale, which is too many for an exact posterior beside {k} parameter(s) and "
                f"{n_rows} rows."
            )


def _is_whole(effects: Effects, seen: np.ndarray) -> bool:
    return effects.zero_sum is None or np.isin(effects.zero_sum, seen).sum() == len(effects.slots)


class _Reduced(NamedTuple):
    """A block's residuals are Q·triangle·diag(scalars)·assignment·(coefficients, 1)."""

    errors: Errors
    triangle: np.ndarray
    scalars: np.ndarray
    assignment: np.ndarray

    def design(self, values: np.ndarray) -> np.ndarray:
        return (self.triangle * values[:, None, self.scalars]) @ self.assignment


class Conditional:
    """All is solved by QR, so that a covariate or a response may have any offset."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._p = layout, len(layout.coefficients)
        self._blocks = [self._reduced(block) for block in layout.blocks]
        n_rows = sum(block.rows.size for block in layout.blocks)
        self._constant = sum(block.log_jacobian for block in layout.blocks)
        self._constant += (layout.is_flat.sum() - n_rows) * LOG_2PI / 2
        self._prior = np.diag(np.append(~layout.is_flat, 0).astype(float))
        self._only: tuple[np.ndarray, np.ndarray] | None = None
        n_roots = sum(block.n_roots(layout.width) for block in layout.blocks)
        #: About how many numbers one point needs.
        self.width = layout.width * (1 if layout.is_fixed else layout.width + n_roots)

    def _reduced(self, block: Block) -> _Reduced:
        rows, targets = block.rows.trimmed(), np.append(self._layout.coefficients, CONSTANT)
        kept = np.flatnonzero(np.isin(rows.slots, targets))
        ones = np.ones((rows.size, 1))
        columns, triangle = np.linalg.qr(np.hstack([ones, rows.matrix[:, kept].toarray()]))
        assignment = (rows.slots[kept, None] == targets).astype(float)
        for item in self._layout.innovations:
            if item.zero_sum and item.slots.flat[0] in targets:
                at = np.searchsorted(targets[:-1], item.slots)
                assignment[:, at] = centred(assignment[:, at], item.zero_sum)
        errors = block.errors(columns, triangle[:, 0])
        return _Reduced(errors, triangle[:, 1:], rows.scalars[kept], assignment)

    def require_determined(self, values: np.ndarray) -> None:
        """Refuse flat coefficients that the rows do not determine, at one typical point."""
        if not (flat := np.flatnonzero(self._layout.is_flat)).size:
            return
        design = np.vstack([block.design(values)[0][:, flat] for block in self._blocks])
        design = np.vstack([design / np.linalg.norm(design, axis=0), np.zeros((len(flat),) * 2)])
        _, singular, directions = np.linalg.svd(np.nan_to_num(design), full_matrices=False)
        if singular[-1] < _COLLINEAR:
            slots = self._layout.coefficients[flat[np.abs(directions[-1]) > 1e-6]]
            raise undetermined(
                [item for item in self._layout.innovations if np.isin(item.slots, slots).any()]
            )

    def _solved(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log |Σ|, and the triangle of the whitened rows and priors: one, if nothing moves them."""
        if not self._layout.is_fixed:
            return self._decomposed(values)
        self._only = self._only or self._decomposed(values[:1])
        return self._only

    def _decomposed(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = np.zeros(len(values))
        rows = [np.broadcast_to(self._prior, (len(values), *self._prior.shape))]
        for block in self._blocks:
            log_determinant, root = block.errors.whitened(values)
            total += log_determinant
            rows.insert(0, root @ block.design(values))
        return total, np.asarray(np.linalg.qr(np.concatenate(rows, axis=1), mode="r"))

    def log_likelihood(self, values: np.ndarray) -> np.ndarray:
        """The log density of the rows, given θ alone."""
        log_determinant, triangle = self._solved(values)
        diagonal = np.abs(np.diagonal(triangle, 0, 1, 2))
        result = self._constant - (log_determinant + diagonal[:, -1] ** 2) / 2
        return result - np.log(diagonal[:, :-1]).sum(axis=1)

    def lost_to_rounding(self, values: np.ndarray) -> np.ndarray:
        """Whether the errors are so small, at each point, that rounding may pass for residuals."""
        p, (log_determinant, cholesky) = self._p, self._solved(values)
        lost, eps = np.isnan(log_determinant), np.finfo(float).eps
        best = np.ones((len(values), p + 1))
        for at in reversed(range(p)):
            later = np.sum(cholesky[:, at, at + 1 :] * best[:, at + 1 :], axis=1)
            best[:, at] = -later / cholesky[:, at, at]
        for block, reduced in zip(self._layout.blocks, self._blocks, strict=True):
            # A residual is a difference of terms, and has the rounding of the largest.
            terms = np.abs(values[:, reduced.scalars]) * (
                np.abs(best) @ np.abs(reduced.assignment.T)
            )
            n, norms = block.rows.size, np.linalg.norm(reduced.triangle, axis=0)
            floor = eps * (100 + n / 20) * (terms @ norms) / np.sqrt(n)
            floor += 10 * eps * self._layout.offset + 1e-100
            # Effects are integrated out of cross products, which keep only half the digits.
            residuals = reduced.design(values) @ best[..., None]
            squares = np.sum((reduced.errors.whitened(values)[1] * residuals.mT) ** 2, axis=(1, 2))
            lost = (
                lost | ~(block.smallest_sd(values) > floor) | ~(eps * len(norms) * squares < 1e-3)
            )
        return lost

    def draw(self, values: np.ndarray, out: np.ndarray, rng: np.random.Generator) -> None:
        """Put draws in ``out`` (points × slots), whose unseen slots hold standard normals."""
        p, triangle = self._p, self._solved(values)[1]
        scores = rng.standard_normal((len(values), p)) - triangle[:, :p, p]
        drawn = np.ones((len(values), p + 1))
        if len(triangle) == 1 and p:
            drawn[:, :p] = solve_triangular(triangle[0, :p, :p], scores.T).T
        else:
            for at in reversed(range(p)):
                later = np.sum(triangle[:, at, at + 1 : p] * drawn[:, at + 1 : p], axis=1)
                drawn[:, at] = (scores[:, at] - later) / triangle[:, at, at]
        out[:, self._layout.coefficients] = drawn[:, :p]
        for block in self._blocks:
            if isinstance(block.errors, GroupedErrors) and block.errors.effects:
                residuals = (
                    drawn @ block.assignment.T * values[:, block.scalars]
                ) @ block.triangle.T
                block.errors.draw(values, residuals, out, rng)


def centred(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    for axis in axes:
        values = values - values.mean(axis=axis, keepdims=True)
    return values


def undetermined(innovations: list[Innovations]) -> NotUnderstood:
    return NotUnderstood(
        "The posterior is improper: the data do not determine "
        f"{quoted(item.variable for item in innovations)}, whose prior is flat. Drop what is "
        "collinear or unused, or give it a proper prior."
    )
