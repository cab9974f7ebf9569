"""Labelled linear combinations of the coefficients, as a table's reference grid gives them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

_MOST_ROWS, _MOST_WEIGHTS = 100_000, 10**8


class Aliasing(Protocol):
    """What the empty cells of a design leave unknown."""

    @property
    def dropped(self) -> list[int]: ...

    @property
    def reason(self) -> str: ...

    def is_estimable(self, matrix: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Combinations:
    """matrix·β + offsets, where β includes the coefficients that ``aliasing`` has dropped."""

    matrix: np.ndarray
    offsets: np.ndarray
    index: pd.Index
    #: Each row's level of ``by``, numbered in order.
    families: np.ndarray
    aliasing: Aliasing | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def estimable(self) -> tuple[np.ndarray, np.ndarray]:
        """Which rows the data speak to, and the weights of the fitted coefficients."""
        if self.aliasing is None:
            return np.ones(len(self.matrix), dtype=bool), self.matrix
        kept = np.delete(self.matrix, self.aliasing.dropped, axis=1)
        return self.aliasing.is_estimable(self.matrix), kept


@dataclass(frozen=True)
class Means:
    """A row for each cell of some factors, within each level of the index's first ``n_by`` names.

    ``labels`` has each of those factors' levels, and ``codes`` (rows × factors) and ``baselines``
    have places among them.
    """

    combinations: Combinations
    labels: dict[str, list[str]]
    codes: np.ndarray
    baselines: np.ndarray
    n_by: int


class Hypothesis(NamedTuple):
    """A term has no effect if matrix·β = 0. Empty cells can leave fewer rows than ``full_df``."""

    term: str
    matrix: np.ndarray
    full_df: int


def require_few_rows(count: int, n_coefficients: int) -> None:
    most = min(_MOST_ROWS, _MOST_WEIGHTS // max(n_coefficients, 1))
    if count > most:
        raise ValueError(
            f"That would be {count:,} rows, and the limit for this model is {most:,}. Name fewer "
            "factors or, for contrasts, use `by=` or `kind='reference'`."
        )
