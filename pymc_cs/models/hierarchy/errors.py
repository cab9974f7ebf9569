"""Blocks of rows that are independent given θ and the coefficients, by the kind of their errors.

Each takes orthonormal columns Q for its rows. At points × scalars it gives log |Σ|, and a root U
with UᵀU = QᵀΣ⁻¹Q. What is not valid at a point is NaN there.
"""

from typing import NamedTuple

import numpy as np

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.data.sums import GroupSums
from pymc_cs.engine.solver.absorption import Absorption
from pymc_cs.engine.solver.effects import draw_effects
from pymc_cs.models.hierarchy import matrices
from pymc_cs.models.reading.forms import Multiples

# Nothing is left of a scatter's digits by here, so the density is cut off. If it has mass at the
# cut, the integral finds an edge and refuses.
_LARGEST_RATIO = 1e30
# The same for crossed groupings, of a ratio times the weight of all the rows.
_LARGEST_CROSSED = 1e14


class Effects(NamedTuple):
    """Innovations, one for each group, that reach the rows as ``scale`` × a group's indicator.

    If they add up to zero, ``zero_sum`` has all their variable's slots, seen in the rows or not.
    """

    slots: np.ndarray
    codes: np.ndarray
    scale: Multiples
    zero_sum: np.ndarray | None


def _root(scatter: np.ndarray) -> np.ndarray:
    """Rounding may have left the scatter just short of positive definite."""
    diagonal = np.arange(scatter.shape[-1])
    scatter[:, diagonal, diagonal] *= 1 + 4e-16 * len(diagonal)
    return matrices.cholesky(scatter).mT


class GroupedErrors:
    """Rows with the variance w / weight, and effects that are integrated out with them.

    ``unit`` is √w; or for compound-symmetric groups w itself, beside their codes and covariance.
    ``ones`` is the combination of the columns that is all ones.
    """

    def __init__(
        self,
        columns: np.ndarray,
        ones: np.ndarray,
        weights: np.ndarray,
        unit: Multiples,
        effects: list[Effects],
        groups: tuple[np.ndarray, Multiples] | None,
    ) -> None:
        self._ones, self._unit, self.effects, self._groups = ones, unit, effects, groups
        self._n_rows, self._log_weights = len(columns), np.log(weights).sum()
        codes = [item.codes for item in effects]
        if groups is not None:
            codes.insert(0, groups[0])
        self._likelihood, self._largest = None, _LARGEST_RATIO
        if codes:
            sums = GroupSums.of(list(columns.T.copy()), Groupings(codes), weights)
            self._likelihood = Absorption(sums)
            if sums.groupings.crossed:
                self._largest = _LARGEST_CROSSED / weights.sum()
        else:
            self._fixed = np.asarray(np.linalg.qr(columns * np.sqrt(weights)[:, None], mode="r"))

    def _variances(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """w, and each grouping's ratio."""
        w = self._unit.at(values) ** (2 if self._groups is None else 1)
        variances = [item.scale.at(values) ** 2 for item in self.effects]
        if self._groups is not None:
            variances.insert(0, self._groups[1].at(values))
        return w, np.reshape(variances, (len(variances), len(w))).T / w[:, None]

    def whitened(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        w, ratios = self._variances(values)
        log_determinant = self._n_rows * np.log(w) - self._log_weights
        if self._likelihood is None:
            return log_determinant, self._fixed / np.sqrt(w)[:, None, None]
        valid = np.asarray((ratios < self._largest).all(axis=1))
        # Points that share a ratio but for rounding can then share their work.
        fractions, exponents = np.frexp(np.where(valid[:, None], ratios, 1.0))
        ratios = np.ldexp(np.round(fractions, 13), exponents)
        own, scatter = self._likelihood.cross_products(ratios)
        # Effects that add up to zero take a multiple of 11ᵀ out of the covariance.
        counts = [np.inf if item.zero_sum is None else len(item.zero_sum) for item in self.effects]
        if np.isfinite(counts).any():
            taken, crossed = (
                ratios[:, -len(counts) :] @ (1 / np.array(counts)),
                scatter @ self._ones,
            )
            left = 1 - taken * (crossed @ self._ones)
            valid &= left > 1e-14
            own += np.log(left)
            scatter += (taken / left)[:, None, None] * crossed[:, :, None] * crossed[:, None]
        scatter[~valid] = np.eye(scatter.shape[-1])
        root = _root(scatter) / np.sqrt(w)[:, None, None]
        return np.where(valid, log_determinant + own, np.nan), root

    def draw(
        self, values: np.ndarray, residuals: np.ndarray, out: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Put the effects' innovations in ``out`` (points × slots), given the rows' residuals.

        The slots that no row sees must hold standard normals already.
        """
        if not self.effects or self._likelihood is None:
            return
        likelihood, (w, ratios) = self._likelihood, self._variances(values)
        scales = [item.scale.at(values)[:, None] for item in self.effects]

        def innovations(residuals: np.ndarray, sd: np.ndarray) -> list[np.ndarray]:
            # Compound-symmetric groups come first and are finest: nothing depends on their draws.
            drawn = draw_effects(likelihood, ratios, residuals, sd, rng)[-len(scales) :]
            return [effect / scale for effect, scale in zip(drawn, scales, strict=True)]

        for item, drawn in zip(self.effects, innovations(residuals, np.sqrt(w)), strict=True):
            out[:, item.slots] = drawn
        summed = {
            at: item.zero_sum for at, item in enumerate(self.effects) if item.zero_sum is not None
        }
        if not summed:
            return
        # Condition on the sums. An innovation's covariance with one is 1 if it is in that sum, less
        # the sum's scale times the mean that the innovation would have if every residual were 1.
        pulls = innovations(np.broadcast_to(self._ones, residuals.shape), np.zeros(len(w)))
        own = np.hstack([scales[at] for at in summed])
        totals = np.column_stack([pulls[at].sum(axis=1) for at in summed])
        covariance = np.diag([*map(len, summed.values())]) - totals[:, :, None] * own[:, None]
        sums = np.column_stack([out[:, slots].sum(axis=1) for slots in summed.values()])
        shifts = np.linalg.solve(covariance, sums[..., None])[..., 0]
        for item, pull in zip(self.effects, pulls, strict=True):
            out[:, item.slots] += pull * np.sum(own * shifts, axis=1, keepdims=True)
        for slots, shift in zip(summed.values(), shifts.T, strict=True):
            out[:, slots] -= shift[:, None]


class LooseErrors:
    """Independent rows whose sds are many different functions of θ."""

    def __init__(self, columns: np.ndarray, sds: Multiples) -> None:
        self._columns, self._sds = columns, sds

    def whitened(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sds = self._sds.at(values)
        return np.log(sds**2).sum(axis=1), self._columns / sds[..., None]


class MatrixErrors:
    """Groups of consecutive rows that share one covariance matrix, of any form."""

    def __init__(self, columns: np.ndarray, covariance: Multiples) -> None:
        d, m = len(covariance.numbers), columns.shape[1]
        self._covariance, self._n_groups = covariance, len(columns) // d
        # Any rotation of the groups leaves their scatter, and one leaves at most d·m of them.
        groups = np.asarray(np.linalg.qr(columns.reshape(self._n_groups, d * m), mode="r"))
        self._columns = groups.reshape(-1, d, m).transpose(1, 0, 2).reshape(d, -1)
        self._m = m

    def whitened(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower = matrices.cholesky(self._covariance.at(values))
        log_determinant = 2 * self._n_groups * np.log(np.diagonal(lower, 0, 1, 2)).sum(axis=1)
        rows = matrices.inverse(lower) @ self._columns
        return log_determinant, rows.reshape(len(values), -1, self._m)


Errors = GroupedErrors | LooseErrors | MatrixErrors
