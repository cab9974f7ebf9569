"""What a posterior remembers of its data, whether they came from a table or from a model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.visits import Visits
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.errors import CollinearColumns
from pymc_cs.engine.solver.outermost import outermost_log_likelihood


@dataclass(frozen=True)
class Contribution:
    """One normal contribution to the joint density: observations, or a conjugate prior of the mean.

    Attributes
    ----------
    rows
        Rescaled so that their covariance is the prior's own matrix.
    log_jacobians
        For each outermost group, what that rescaling took out of its log density.
    mean_of
        For a scalar ``CSMean``: each row stands for the mean of this many members.
    offset
        What the formula's offset has taken off the response.
    """

    name: str
    rows: Rows
    observed: bool = True
    log_jacobians: np.ndarray | float = 0.0
    mean_of: int | None = None
    offset: np.ndarray | float = 0.0

    def statistics(self) -> Statistics:
        statistics = self.rows.statistics
        if self.mean_of is None:
            return statistics
        return replace(statistics, sizes=statistics.sizes * self.mean_of)

    def log_likelihood(
        self, beta: np.ndarray, ratios: np.ndarray, within: np.ndarray
    ) -> np.ndarray:
        """Of observations: draws × outermost groups."""
        return outermost_log_likelihood(self.rows, beta, ratios, within) + self.log_jacobians


@dataclass(frozen=True)
class NewRows:
    """Rows to predict: X for the ``usable`` ones, and their group in each grouping, −1 if new."""

    design: np.ndarray
    codes: np.ndarray
    usable: np.ndarray
    index: pd.Index
    #: Added to the prediction of each usable row.
    offset: np.ndarray | float = 0.0
    #: The columns of the random terms, if the model has slopes.
    slopes: np.ndarray | None = None


class Source(ABC):
    """The rows of a mixed model, and the labels that results need."""

    description: str
    rows: Rows
    #: The names of the coefficients.
    terms: tuple[str, ...]
    #: For each grouping: the labels and the sizes of the groups that were observed.
    labels: Sequence[pd.Index]
    sizes: Sequence[np.ndarray]
    #: For one grouping, the largest group size to allow for.
    d: int | None = None
    #: If the formula has a structure over visits: the term, and the visits' labels as given.
    visits: Visits | None = None
    visit_labels: pd.Index
    n_dropped: int = 0
    #: The part of the log evidence that the rows do not show.
    log_constant: float = 0.0

    @property
    def groupings(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.rows.terms)

    @property
    def single_d(self) -> int:
        """``d``, for what takes one grouping only."""
        assert self.d is not None
        return self.d

    def whitened(self) -> Whitened:
        """The rows' whitened statistics, or an error that says in the user's words why not."""
        try:
            data = self.rows.whitened
        except CollinearColumns as error:
            raise self.collinear_error([self.terms[index] for index in error.columns]) from None
        self.require_informative()
        return data

    def within_mean_square(self) -> float:
        return self.rows.residual_line[1]

    def holding_groups(self, grouping: int) -> np.ndarray:
        """Its groups × groupings: the codes of each group and of those that hold it, or −1."""
        codes = np.full((len(self.labels[grouping]), len(self.labels)), -1)
        codes[:, grouping] = np.arange(len(codes))
        for (fine, coarse), parents in self.rows.groupings.parents.items():
            if fine == grouping:
                codes[:, coarse] = parents
        return codes

    def require_effects(self, grouping: int) -> None:
        if not self.rows.groupings.widths[grouping]:
            raise ValueError(
                f"The groups of {self.groupings[grouping]!r} have no random effects here, only "
                "correlated residuals. `predict` gives each subject's visits."
            )

    def group_offsets(self, grouping: int) -> np.ndarray | float:
        """Each group's mean of the formula's offset, which the rows have lost."""
        return 0.0

    def residual_targets(
        self, new_data: Any, rows: NewRows, observation: bool
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The ``noise_shares`` and the ``visits`` of ``Targets``, where a prediction needs them."""
        return None, None

    def observed(self) -> dict[str, np.ndarray]:
        """The responses, by their names in ``to_model``."""
        contributions = [item for item in self.contributions() if item.rows.n_rows]
        return {
            response_name(index): item.rows.response + item.offset
            for index, item in enumerate(contributions)
            if item.observed
        }

    def require_informative(self) -> None:  # noqa: B027
        """Refuse rows that a proper prior would accept but that are almost surely a mistake."""

    def require_table(self, wanted: str) -> None:  # noqa: B027
        """Refuse what only a table can give."""

    @abstractmethod
    def collinear_error(self, terms: list[str]) -> ValueError:
        """The error for these linearly dependent terms."""

    @abstractmethod
    def contributions(self) -> list[Contribution]:
        """The observations behind ``rows``, in their order."""

    @abstractmethod
    def extended(self, new_data: Any, groups: Any) -> "Source":
        """These data followed by the new."""

    @abstractmethod
    def new_rows(self, new_data: Any, groups: Any) -> NewRows:
        """The rows of ``new_data`` or, for None, those that were fitted."""


def response_name(index: int) -> str:
    return "y" if index == 0 else f"y_{index + 1}"
