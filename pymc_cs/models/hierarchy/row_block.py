"""Rows with one kind of residual, and the effects that the solver absorbs in them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.data.rows import RandomTerm, Residual, Rows
from pymc_cs.engine.data.slopes import Slopes, SlopeTerm, WeightedRows
from pymc_cs.engine.linalg import distinct_rows, to_digits
from pymc_cs.models.hierarchy.slopes import GroupSlopes
from pymc_cs.models.reading.forms import Form, Multiples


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
        return n_rows * (n_columns + n_own) + (self.matrix.numbers.size if self.matrix else 0)

    @property
    def scratch_per_point(self) -> int:
        """About how many more numbers it needs, until the next block's turn."""
        if self.matrix is None or self.seen is None:
            return 0
        return 8 * self.matrix.numbers.size * min(len(distinct_rows(self.seen)[0]), 50)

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
        return to_digits(np.reshape(components, (-1, len(within))) / within, 13).T, within
