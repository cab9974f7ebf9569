"""Subjects whose residuals are correlated over visits, and their columns by subject and visit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.data.slopes import EffectLayout, Slopes
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.linalg import distinct_rows


@dataclass(frozen=True, eq=False)
class Visits:
    """The term ``structure(visit|subject)``.

    Attributes
    ----------
    subjects
        Which of the groupings they are.
    codes, labels
        Each row's visit, and the names of the visits that some row has, in order of time.
    steps
        Each of those visits' distance from the first. A visit that nobody has is a step too.
    """

    structure: str
    subjects: int
    codes: np.ndarray
    labels: tuple[str, ...]
    steps: np.ndarray


class ArmVisits(NamedTuple):
    """The subjects that share one covariance matrix, as least squares sees them.

    ``seen`` and ``residuals`` are subjects × visits, and the latter are zero in a gap. ``dofs`` has
    each visit's share of the residual degrees of freedom.
    """

    labels: tuple[str, ...]
    steps: np.ndarray
    seen: np.ndarray
    residuals: np.ndarray
    dofs: np.ndarray


#: What independent residuals have.
ONE_VISIT = ArmVisits(("",), np.zeros(1, int), np.ones((1, 1), bool), np.ones((1, 1)), np.ones(1))


class VisitColumns(EffectLayout):
    """The weighted, whitened columns. The subjects are the finest grouping of the chain.

    Attributes
    ----------
    columns
        Subjects × visits × (the chain's columns, then the top ones). They are zero in a gap.
    seen, arms
        Which visits each subject has, and each subject's arm.
    """

    def __init__(
        self, slopes: Slopes, visits: Visits, groupings: Groupings, data: Whitened
    ) -> None:
        super().__init__(slopes, groupings, data.transform)
        self.visits, rows = visits, slopes.rows
        effects, z = self.whitened_rows()
        parts = [effects[:, self.chain_places], z]
        if self.n_dummies:
            parts.insert(1, self.dummies(effects, rows.codes).toarray())
        subjects = rows.codes[:, visits.subjects]
        shape = groupings.counts[visits.subjects], len(visits.labels)
        at = subjects, visits.codes
        self.columns = np.zeros((*shape, len(self.chain_places) + self.n_top))
        self.seen, self.arms = np.zeros(shape, dtype=bool), np.zeros(shape[0], dtype=np.intp)
        self.columns[at], self.seen[at], self.arms[subjects] = np.hstack(parts), True, rows.arms
        dofs = np.zeros(shape)
        dofs[at] = 1 - np.einsum("ij,ij->i", z[:, :-1], z[:, :-1]) / slopes.weights
        residuals = self.columns[..., -1] * data.residual_norm
        self.by_arm = [
            ArmVisits(visits.labels, visits.steps, self.seen[x], residuals[x], dofs[x].sum(axis=0))
            for x in (self.arms == arm for arm in range(len(slopes.arm_sizes)))
        ]

    def patterns(self, subjects: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each arm and set of visits: the two, and which of these subjects have them."""
        arms, seen = self.arms[subjects], self.seen[subjects]
        firsts, kinds = distinct_rows(np.column_stack([arms, ~seen]))
        for kind, first in enumerate(firsts):
            yield int(arms[first]), np.flatnonzero(seen[first]), np.flatnonzero(kinds == kind)

    def rows_by_pattern(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """As ``patterns`` for all the subjects, with subjects × visits of row numbers."""
        rows, subjects = np.zeros(self.seen.shape, dtype=int), self.slopes.rows.codes
        rows[subjects[:, self.visits.subjects], self.visits.codes] = np.arange(len(subjects))
        for arm, visits, members in self.patterns(np.arange(len(rows))):
            yield arm, visits, rows[members][:, visits]
