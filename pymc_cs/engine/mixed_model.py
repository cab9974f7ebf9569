"""The Gaussian mixed model that a table and a PyMC graph both become.

    y = Xβ + Σ Z·b + ε

The rows hold y, X and the groups of each random term Z·b. The covariance *structure* turns the
parameters θ into the variances of b and ε. One value of θ is a *point*: arrays of them are
n × parameters, since every back end asks for many at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.linalg import blocks

#: The largest coordinate, a log ratio of variances, at which the solver keeps enough digits.
REACH = 24.0


class Covariance(NamedTuple):
    """What a structure says of one block of rows, at n points.

    Attributes
    ----------
    ratios
        n × terms: the variance of each random term's effects, over the residual variance. With
        slopes, the entries of their relative Cholesky factor: see ``solver/slopes.py``.
    residual
        The residual variance: n, or n × rows, or n × visits × visits, as the rows' ``Residual``
        says. None stands for one.
    multipliers
        n × columns, if the columns of the rows are themselves scaled by functions of θ.
    """

    ratios: np.ndarray
    residual: np.ndarray | None = None
    multipliers: np.ndarray | None = None


class Structure(ABC):
    """The map from the parameters θ to the covariance of the rows."""

    n_parameters: int
    #: The number of ratios at each point, where that may be large.
    n_ratios = 0

    @abstractmethod
    def covariances(self, points: np.ndarray) -> Sequence[Covariance]:
        """One for each block of the model."""

    def in_blocks(self, count: int) -> list[slice]:
        """This many points, cut so that the ratios of each block fit in memory."""
        return list(blocks(count, self.n_ratios, 2**21)) if self.n_ratios else [slice(0, count)]


class RelativeStructure(Structure):
    """Variances as ratios to the residual one, w, under a prior in which w integrates out.

    The prior of θ and w is ∝ exp(log kernel)·w^(−``shape``−1)·exp(−scale/w), where the kernel and
    the scale depend on θ alone. A large coordinate must mean a large variance, as a log ratio does.
    """

    shape: float
    #: The log of that unnormalised prior's integral; NaN if it is improper.
    log_prior_mass: float
    #: Whether the coordinates are such that their posterior is close to a normal.
    is_nearly_normal = False

    @abstractmethod
    def ratios(self, points: np.ndarray) -> np.ndarray:
        """Each random term's component over w, for points along a last axis."""

    @abstractmethod
    def log_prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log kernel and the scale."""

    @property
    def signs(self) -> np.ndarray:
        """If components may be negative, a row for each, whose product with θ has its sign."""
        return np.zeros((0, self.n_parameters))

    def starting_point(self, rows: Rows) -> np.ndarray:
        """Where the search for the posterior's mode begins."""
        return np.zeros(self.n_parameters)

    def rival_starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Points from which a climb may reach other mass, and the coordinates that it frees."""
        return np.zeros((0, self.n_parameters)), np.ones(self.n_parameters, dtype=bool)

    def at_log_sd(self, log_sd: float) -> tuple[np.ndarray, float]:
        """Each coordinate where its sd over w's has this log, and the log of its slope there.

        A coordinate that stands for no sd is infinite.
        """
        return np.full(self.n_parameters, 2 * log_sd), float(np.log(2))

    def within_reach(self, points: np.ndarray) -> np.ndarray:
        """The nearest points at which the solver keeps enough digits."""
        return np.minimum(points, REACH)

    def covariances(self, points: np.ndarray) -> Sequence[Covariance]:
        return [Covariance(self.ratios(points))]


@dataclass(frozen=True, eq=False)
class MixedModel:
    """Blocks of rows that are independent given θ and β.

    ``prior_precisions`` has one for each coefficient, whose prior is normal about zero; a flat
    prior has 0. Without them all are flat, and there is one block, whose X has full rank.
    """

    blocks: Sequence[Rows]
    structure: Structure
    prior_precisions: np.ndarray | None = None
