"""The observations themselves, for what needs more than the sufficient statistics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cs.exact.data.statistics import Statistics, blocks, triangle_of
from pymc_cs.exact.normal import group_log_density


def group_summer(codes: np.ndarray, n_groups: int) -> Any:
    """The sparse matrix that adds up the rows of each group."""
    from scipy.sparse import csr_array  # slow to import, and most fits never need it

    n_rows = len(codes)
    return csr_array((np.ones(n_rows), (codes, np.arange(n_rows))), shape=(n_groups, n_rows))


@dataclass(frozen=True)
class Rows:
    """Long data: the columns of X, the response, and each row's group, numbered without gaps."""

    columns: Sequence[np.ndarray]
    response: np.ndarray
    codes: np.ndarray
    n_groups: int

    def statistics(self) -> Statistics:
        return Statistics.of_columns([*self.columns, self.response], self.codes, self.n_groups)

    def design(self) -> np.ndarray:
        """X as one matrix."""
        return np.array(self.columns).reshape(len(self.columns), len(self.response)).T

    def long(self) -> "Rows":
        return self

    def residuals(self, beta: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For blocks of draws: each group's mean residual, and their scatter about it."""
        design, summer = self.design(), group_summer(self.codes, self.n_groups)
        sizes = np.bincount(self.codes, minlength=self.n_groups)[:, None]
        for draws in blocks(len(beta), len(self.response), 2**20):
            residuals = self.response[:, None] - design @ beta[draws].T
            means = summer @ residuals / sizes
            residuals -= means[self.codes]
            yield draws, means, summer @ np.square(residuals, out=residuals)

    def log_likelihood(
        self, beta: np.ndarray, between: np.ndarray, within: np.ndarray, d: int
    ) -> np.ndarray:
        """The log density of each group under each draw: draws × groups."""
        sizes = np.bincount(self.codes, minlength=self.n_groups)[:, None]
        result = np.empty((len(beta), self.n_groups))
        for draws, means, scatter in self.residuals(beta):
            result[draws] = group_log_density(
                sizes, means, scatter, between[draws], within[draws], d
            ).T
        return result


@dataclass(frozen=True)
class RepeatedRows:
    """Complete groups × members data whose groups all have the same members × p design.

    With one coefficient per member, repeating that design for every group would take
    groups × members² numbers.
    """

    member_design: np.ndarray
    response: np.ndarray

    def statistics(self) -> Statistics:
        n_groups, size = self.response.shape
        design_mean = self.member_design.mean(axis=0)
        deviations = self.response - self.response[:, :1]
        offsets = deviations.mean(axis=1)
        deviations -= offsets[:, None]
        profile = deviations.mean(axis=0)
        shared = np.sqrt(n_groups) * np.column_stack([self.member_design - design_mean, profile])
        leftover = np.zeros((1, shared.shape[1]))
        leftover[0, -1] = np.linalg.norm(deviations - profile)
        means = np.column_stack(
            [np.tile(design_mean, (n_groups, 1)), self.response[:, 0] + offsets]
        )
        within = triangle_of(shared, leftover)
        return Statistics(within, np.full(n_groups, size), means, self.response.size)

    def long(self) -> Rows:
        n_groups, size = self.response.shape
        columns = [np.tile(column, n_groups) for column in self.member_design.T]
        return Rows(columns, self.response.ravel(), np.repeat(np.arange(n_groups), size), n_groups)

    def log_likelihood(
        self, beta: np.ndarray, between: np.ndarray, within: np.ndarray, d: int
    ) -> np.ndarray:
        """The log density of each group under each draw: draws × groups."""
        n_groups, size = self.response.shape
        result = np.empty((len(beta), n_groups))
        for draws in blocks(len(beta), self.response.size, 2**20):
            residuals = self.response - (beta[draws] @ self.member_design.T)[:, None, :]
            result[draws] = group_log_density(
                size,
                residuals.mean(axis=2),
                size * residuals.var(axis=2),
                between[draws, None],
                within[draws, None],
                d,
            )
        return result
