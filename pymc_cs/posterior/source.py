"""What a posterior remembers of its data, whether they came from a table or from a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.exact.data.grouped_data import GroupedData
from pymc_cs.exact.data.rows import RepeatedRows, Rows
from pymc_cs.exact.data.statistics import Statistics
from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.solutions.solution import Draws


@dataclass(frozen=True)
class Contribution:
    """One normal contribution to the joint density: observations, or a conjugate prior of the mean.

    Attributes
    ----------
    rows
        Rescaled so that their covariance is the prior's own matrix.
    log_jacobians
        For each group, what that rescaling took out of its log density.
    mean_of
        For a scalar ``CSMean``: each row stands for the mean of this many members.
    offset
        What the formula's offset has taken off the response.
    """

    name: str
    rows: Rows | RepeatedRows
    observed: bool = True
    log_jacobians: np.ndarray | float = 0.0
    mean_of: int | None = None
    offset: np.ndarray | float = 0.0

    def statistics(self) -> Statistics:
        statistics = self.rows.statistics()
        if self.mean_of is None:
            return statistics
        return replace(statistics, sizes=statistics.sizes * self.mean_of)

    def log_likelihood(self, draws: Draws, d: int) -> np.ndarray:
        """Of observations: draws × groups."""
        return self.rows.log_likelihood(*draws, d) + self.log_jacobians


@dataclass(frozen=True)
class NewRows:
    """Rows to predict: X for the ``usable`` ones, and their groups' numbers, −1 if new.

    With several groupings, ``codes`` has a column for each.
    """

    design: np.ndarray
    codes: np.ndarray
    usable: np.ndarray
    index: pd.Index
    #: Added to the prediction of each usable row.
    offset: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Groups:
    """The groups of one grouping.

    Attributes
    ----------
    means, offsets
        Of z = [X y], and of the offset that y has lost.
    codes
        Groups × groupings: each one's own number, those of the groups that hold it, and else −1.
    """

    labels: pd.Index
    sizes: np.ndarray
    means: np.ndarray
    offsets: np.ndarray | float
    codes: np.ndarray


class Source(ABC):
    """The data behind a posterior."""

    description: str
    groupings: tuple[str, ...] = ("group",)
    terms: tuple[str, ...]
    d: int
    statistics: Statistics
    #: The sizes of the observed groups, which come first in ``statistics``, and their labels.
    sizes: np.ndarray
    labels: pd.Index
    n_dropped: int = 0
    #: Each group's mean of the formula's offset, which ``statistics`` has taken off the response.
    group_offsets: np.ndarray | float = 0.0
    #: The part of the log evidence that the statistics do not show.
    log_constant: float = 0.0

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of groups of each grouping."""
        return (len(self.sizes),)

    def groups(self, grouping: int) -> Groups:
        means, codes = self.statistics.means[: len(self.sizes)], np.arange(len(self.sizes))[:, None]
        return Groups(self.labels, self.sizes, means, self.group_offsets, codes)

    def observed(self) -> dict[str, np.ndarray]:
        """The responses, by their names in ``to_model``."""
        found = [item for item in self.contributions() if item.rows.response.size]
        return {
            response_name(index): item.rows.response.ravel() + item.offset
            for index, item in enumerate(found)
            if item.observed
        }

    def require_informative(self, data: Whitened) -> None:  # noqa: B027
        """Refuse data that a proper prior would accept but that are almost surely a mistake."""

    def require_table(self, wanted: str) -> None:  # noqa: B027
        """Refuse what only a table can give."""

    @abstractmethod
    def collinear_error(self, terms: list[str]) -> ValueError:
        """The error for these linearly dependent terms."""

    @abstractmethod
    def contributions(self) -> list[Contribution]:
        """The rows behind ``statistics``, in its order."""

    @abstractmethod
    def extended(self, new_data: Any, groups: Any) -> "Source":
        """These data followed by the new."""

    @abstractmethod
    def new_rows(self, new_data: Any, groups: Any) -> NewRows:
        """The rows of ``new_data`` or, for None, those that were fitted."""


class GroupedSource(Source):
    """Data with several groupings. What ``Source`` has of one is of the finest in their chain."""

    data: GroupedData
    all_labels: tuple[pd.Index, ...]
    offset: np.ndarray | float

    @property
    def counts(self) -> tuple[int, ...]:
        return self.data.groupings.counts

    def groups(self, grouping: int) -> Groups:
        layout = self.data.groupings
        own, sizes = layout.codes[grouping], layout.sizes[grouping]
        means = [np.bincount(own, column) / sizes for column in self.data.columns]
        offsets = np.bincount(own, np.broadcast_to(self.offset, len(own))) / sizes
        codes = np.full((len(sizes), len(layout)), -1)
        codes[:, grouping] = np.arange(len(sizes))
        for (fine, coarse), parents in layout.parents.items():
            if fine == grouping:
                codes[:, coarse] = parents
        return Groups(self.all_labels[grouping], sizes, np.column_stack(means), offsets, codes)


def response_name(index: int) -> str:
    return "y" if index == 0 else f"y_{index + 1}"
