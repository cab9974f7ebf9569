"""One arm's residual covariance: some variances with inverse-gamma priors, and correlations.

Arrays here have the points on their last axis, and variances are over w.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_cs.engine.data.visits import ArmVisits
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.prior import log_inverse_gamma_integral

# The prior's sum of squares is at most this many observations of the quietest visit.
_MOST_OBSERVATIONS = 1.0


class ResidualCovariance:
    """As it stands, residuals are independent. A subclass adds *parameters* for correlations.

    Attributes
    ----------
    shapes, scale
        Of each variance's inverse gamma.
    sd_of, correlation_of
        For each visit, and for each pair of visits, its place in what ``sds_and_correlations``
        returns.
    reported
        The places of the correlations that the summary shows, by their labels.
    """

    description = "independent"
    #: Whether the order of the visits matters, and whether each has a variance of its own.
    is_ordered, is_heterogeneous = False, False
    #: How far a parameter's coordinate may be from zero.
    reach = np.inf
    parameter_name = ""

    def __init__(self, visits: ArmVisits, shape: float, scale: float) -> None:
        self.visits, self.n_visits = visits, len(visits.labels)
        self.sd_of = np.arange(self.n_visits) * self.is_heterogeneous
        self.correlation_of = np.zeros((1, 1), dtype=int)
        self.reported: dict[str, int] = {}
        self.shapes, self.scale = np.full(self.sd_of[-1] + 1, shape), scale
        #: Where the search for the mode begins: the variances themselves, and the coordinates.
        self.starting_variances, self.start = self.rough_variances(), np.zeros(0)
        if self.is_heterogeneous:
            self.scale = min(scale, _MOST_OBSERVATIONS / 2 * self.starting_variances.min())

    @classmethod
    def count_parameters(cls, steps: np.ndarray) -> int:
        """With the variances."""
        return len(steps) if cls.is_heterogeneous else 1

    @classmethod
    def require_informative(cls, visits: ArmVisits, where: str) -> None:
        """Refuse too few subjects. ``where`` names the arm, if there are several."""
        if cls.is_heterogeneous and visits.dofs.min() < 1.9:
            visit = visits.dofs.argmin()
            raise ValueError(
                f"There are too few subjects{where} for a variance at each visit: "
                f"{visits.labels[visit]!r} has {visits.seen[:, visit].sum()}, and the covariates "
                "leave under 2 degrees of freedom. Drop that visit, or share one variance."
            )

    def rough_variances(self) -> np.ndarray:
        squares, dofs = np.sum(self.visits.residuals**2, axis=0), self.visits.dofs
        return np.bincount(self.sd_of, squares) / np.bincount(self.sd_of, dofs)

    @property
    def shape(self) -> float:
        """What the prior adds to the shape of w."""
        return float(self.shapes.sum())

    @property
    def log_prior_mass(self) -> float:
        scales = np.full(len(self.shapes), self.scale)
        return log_inverse_gamma_integral(self.shapes, scales) + len(self.start) * LOG_2PI / 2

    def log_prior(self, variances: np.ndarray, coordinates: np.ndarray) -> tuple[Any, Any]:
        """The log kernel and the scale of w. By default, each coordinate is a standard normal."""
        kernel = -self.shapes @ np.log(variances) - np.sum(coordinates**2, axis=0) / 2
        return kernel, self.scale * np.sum(1 / variances, axis=0)

    def parameters(self, variances: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """The values of the PyMC variable ``parameter_name``."""
        return coordinates

    def pymc_prior(self, variances: Any) -> tuple[str, tuple[Any, ...]]:
        """The name of that variable's distribution, and its arguments as vectors."""
        raise NotImplementedError

    def sds_and_correlations(self, variances: Any, parameters: Any, xp: Any) -> tuple[Any, Any]:
        """The first correlation is 1. ``xp`` is NumPy or ``pytensor.tensor``."""
        return xp.sqrt(variances), xp.ones_like(variances)

    def matrix(self, sds: Any, correlations: Any) -> Any:
        """Visits × visits × points."""
        return correlations[self.correlation_of] * sds[self.sd_of][:, None] * sds[self.sd_of]


class UniformCorrelations(ResidualCovariance):
    """Each parameter is uniform from 0 to 1, and its coordinate is its probit."""

    reach, parameter_name = 6.0, "unit_residual_corr"

    def __init__(self, visits: ArmVisits, shape: float, scale: float) -> None:
        super().__init__(visits, shape, scale)
        standard = visits.residuals / np.sqrt(self.starting_variances[self.sd_of])
        n_pairs = max(np.sum(visits.seen[:, 1:] & visits.seen[:, :-1]), 1)
        adjacent = np.sum(standard[:, 1:] * standard[:, :-1]) / n_pairs
        self.start = np.zeros(self.count_correlations(visits.steps))
        self.start[0] = ndtri((1 + np.clip(adjacent, -0.9, 0.99)) / 2)

    @classmethod
    def count_correlations(cls, steps: np.ndarray) -> int:
        return 1

    @classmethod
    def count_parameters(cls, steps: np.ndarray) -> int:
        return super().count_parameters(steps) + cls.count_correlations(steps)

    @property
    def lags(self) -> np.ndarray:
        """Visits × visits."""
        return np.abs(self.visits.steps[:, None] - self.visits.steps)

    def log_prior(self, variances: np.ndarray, coordinates: np.ndarray) -> tuple[Any, Any]:
        kernel, scale = super().log_prior(variances, coordinates)
        return np.where(np.abs(coordinates).max(axis=0) <= self.reach, kernel, -np.inf), scale

    def parameters(self, variances: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        return ndtr(coordinates)

    def pymc_prior(self, variances: Any) -> tuple[str, tuple[Any, ...]]:
        return "Uniform", (np.zeros(len(self.start)), np.ones(len(self.start)))
