"""Residuals that are correlated over each subject's visits, beside any random effects.

The ratios of a point end with each arm's covariance matrix over w, Σ.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_cs.engine.data.visits import VisitColumns
from pymc_cs.engine.linalg import cholesky_or_nan
from pymc_cs.engine.solver.slopes import BeforeEffects, EffectAbsorption
from pymc_cs.engine.solver.visit_products import (
    SubjectBySubject,
    SummedByPattern,
    inverse_of_lower,
    quickest_products,
)

# Of a visit's variance, the least that may be left given the earlier visits.
_LEAST_LEFT = 1e-10


class VisitAbsorption(EffectAbsorption):
    sums: VisitColumns

    def __init__(self, sums: VisitColumns) -> None:
        super().__init__(sums)
        self._n_chain, self._n_visits = len(sums.chain_places), sums.seen.shape[1]

    @cached_property
    def _arms(self) -> list[tuple[np.ndarray, SummedByPattern | SubjectBySubject]]:
        sums = self.sums
        members = [np.flatnonzero(sums.arms == arm) for arm in range(len(sums.by_arm))]
        return [
            (x, quickest_products(sums.columns[x], sums.seen[x], self._n_chain)) for x in members
        ]

    @property
    def numbers_per_point(self) -> int:
        return sum(arm.width + 6 * self._n_visits**2 for _, arm in self._arms)

    @property
    def cost_of_residuals(self) -> float:
        return sum(arm.cost for _, arm in self._arms)

    def covariances(self, ratios: np.ndarray) -> np.ndarray:
        """Arms × n × visits × visits."""
        shape = (len(ratios), -1, self._n_visits, self._n_visits)
        return self.residual_ratios(ratios).reshape(shape).swapaxes(0, 1)

    def before_effects(self, ratios: np.ndarray) -> BeforeEffects:
        n, n_chain, identity = len(ratios), self._n_chain, np.eye(self._n_visits)
        log_determinant, joint = np.zeros(n), np.zeros((n, self.n_top, self.n_top))
        products = np.empty((len(self.sums.seen), n_chain, n_chain + self.n_top, n))
        for (members, arm), given in zip(self._arms, self.covariances(ratios), strict=True):
            covariance = np.array(given, order="C")
            lower = cholesky_or_nan(covariance)
            left = np.diagonal(lower, 0, 1, 2) ** 2 / np.diagonal(covariance, 0, 1, 2)
            is_singular = ~(left.min(axis=1) > _LEAST_LEFT)
            covariance[is_singular] = lower[is_singular] = identity
            found = arm(covariance, lower)
            log_determinant += np.where(is_singular, np.nan, found.log_determinant)
            joint += found.totals[:, n_chain:, n_chain:]
            if n_chain:
                products[members] = np.moveaxis(found.by_subject, 0, -1)
        joint[np.isnan(log_determinant)] = np.eye(self.n_top)
        products[..., np.isnan(log_determinant)] = 0
        return BeforeEffects(log_determinant, joint, products)

    def chain_products(self, ratios: np.ndarray, combinations: np.ndarray) -> np.ndarray:
        of_chain, of_top = np.split(self.before_effects(ratios).products, [self._n_chain], axis=2)
        combined = np.einsum("gctn,tkn->gckn", of_top, combinations)
        return np.concatenate([of_chain, combined], axis=2)

    def by_pattern(
        self, ratios: np.ndarray, subjects: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """For each pattern in each arm: which of the subjects have it, its visits, the arm's Σ,
        and the inverse Cholesky factor of the pattern's part of Σ."""
        covariances = self.covariances(ratios)
        for arm, visits, members in self.sums.patterns(subjects):
            lower = cholesky_or_nan(covariances[arm][:, visits[:, None], visits])
            yield members, visits, covariances[arm], inverse_of_lower(lower)

    def residual_terms(
        self, ratios: np.ndarray, combinations: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        residuals = (self.sums.columns[..., self._n_chain :] @ combinations.T).transpose(2, 1, 0)
        logs, squares = np.empty((2, len(self.sums.seen), len(ratios)))
        for members, visits, _, whitener in self.by_pattern(ratios, np.arange(len(logs))):
            logs[members] = -2 * np.log(np.diagonal(whitener, 0, 1, 2)).sum(axis=1)
            whitened = whitener @ residuals[:, visits[:, None], members]
            squares[members] = np.sum(whitened**2, axis=1).T
        return logs, squares
