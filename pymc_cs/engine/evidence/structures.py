"""The evidence for four covariance structures, under priors of the likelihood's own form.

The precision P has density ∝ |P|^(m/2)·exp(−tr(B·P)/2) on whichever matrices a structure allows.
With Z(m, B) for the integral of that, n observations with scatter S have evidence
(2π)^(−nd/2)·Z(m + n, B + S) / Z(m, B).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import helmert
from scipy.special import gammaln, logsumexp, multigammaln

from pymc_cs.engine.linalg import cholesky_of_rows
from pymc_cs.engine.normal import LOG_2PI

STRUCTURES = ("spherical", "diagonal", "compound symmetric", "unstructured")

# The default prior is worth this many subjects. An unstructured covariance needs more for each
# condition past the second: few for large departures from compound symmetry, many for small ones.
_DEFAULT_WEIGHT = 3
_WEIGHTS_PER_CONDITION = (1, 2, 4)


@dataclass(frozen=True)
class Scatter:
    """The sums of squares and products of ``count`` vectors.

    Attributes
    ----------
    triangle
        A triangle, in an orthonormal basis of d − 1 contrasts and then the ones vector.
    diagonal
        The sums of squares in the original basis.
    """

    count: float
    triangle: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def of(cls, residuals: np.ndarray, count: float) -> "Scatter":
        d = residuals.shape[1]
        rotated = np.column_stack([contrasts_of(residuals), residuals.sum(axis=1) / np.sqrt(d)])
        return cls(count, cholesky_of_rows(rotated), np.sum(residuals**2, axis=0))

    @property
    def d(self) -> int:
        return len(self.diagonal)

    @property
    def between(self) -> float:
        return float(np.sum(self.triangle[:, -1] ** 2))

    @property
    def within(self) -> float:
        return float(np.sum(self.triangle[:, :-1] ** 2))

    def __add__(self, other: "Scatter") -> "Scatter":
        triangle = cholesky_of_rows(self.triangle, other.triangle)
        return Scatter(self.count + other.count, triangle, self.diagonal + other.diagonal)


@dataclass(frozen=True)
class StructurePrior:
    """The priors of all the structures.

    Attributes
    ----------
    scatter
        (m, B) for every structure but the last.
    extra_shape
        1 if their density is in each distinct eigenvalue of P, and 0 if it is in the logarithms.
    wisharts
        The unstructured prior is an even mixture of these. Each ``count`` is degrees of freedom.
    """

    scatter: Scatter
    extra_shape: float
    wisharts: tuple[Scatter, ...]

    @classmethod
    def of(cls, data: Scatter, weight: float | None) -> "StructurePrior":
        """With a weight, the restrictions of one Wishart whose mean covariance is the data's.

        That Wishart's mean precision is many times the data's, which the unstructured covariance
        pays for in every direction. So the default matches the mean precision instead.
        """
        between, within = data.between / data.count, data.within / data.count / (data.d - 1)
        if weight is None:
            return cls.default(data.d, between, within)
        scatter = _imagined(weight, data.d, between, within)
        return cls(scatter, 1, (replace(scatter, count=weight + data.d + 1),))

    @classmethod
    def default(cls, d: int, between: float, within: float) -> "StructurePrior":
        """The priors whose mean precision is the inverse of a covariance with these eigenvalues."""
        counts = [_DEFAULT_WEIGHT + each * (d - 2) for each in _WEIGHTS_PER_CONDITION]
        wisharts = tuple(_imagined(count, d, between, within) for count in counts)
        return cls(_imagined(_DEFAULT_WEIGHT, d, between, within), 0, wisharts)

    def shapes(self, count: float) -> np.ndarray:
        """The gamma shapes of a precision that d, 1 or d − 1 directions share."""
        d = self.scatter.d
        return count * np.array([d, 1, d - 1]) / 2 + self.extra_shape

    def log_integrals(self, scatter: Scatter) -> np.ndarray:
        """log Z for each structure but the last."""
        shape_all, shape_one, shape_w = self.shapes(scatter.count)
        between, within = scatter.between, scatter.within
        return np.array(
            [
                log_gamma_integral(shape_all, between + within),
                log_gamma_integral(shape_one, scatter.diagonal).sum(),
                log_gamma_integral(shape_one, between) + log_gamma_integral(shape_w, within),
            ]
        )


def _imagined(weight: float, d: int, between: float, within: float) -> Scatter:
    """(m, B), as ``weight`` vectors with these mean squares between and within subjects.

    A multiple of the identity would charge the unstructured matrix far more than the
    compound-symmetric one for a large correlation, which both of them allow.
    """
    eigenvalues = weight * np.append(np.full(d - 1, within), between)
    return Scatter(weight, np.diag(np.sqrt(eigenvalues)), np.full(d, eigenvalues.mean()))


def evidence_of_structures(data: Scatter, prior: StructurePrior) -> np.ndarray:
    """The log evidence of each structure, from the scatter about a known mean."""
    restricted = prior.log_integrals(prior.scatter + data) - prior.log_integrals(prior.scatter)
    unstructured = [
        log_wishart_integral((part.count + data.count) / 2, (part + data).triangle)
        - log_wishart_integral(part.count / 2, part.triangle)
        for part in prior.wisharts
    ]
    return np.append(restricted, log_mean(unstructured)) - data.count * data.d / 2 * LOG_2PI


def contrasts_of(values: np.ndarray) -> np.ndarray:
    # Measured from the first value, so that a large common level leaves no rounding behind.
    return (values - values[..., :1]) @ helmert(values.shape[-1]).T


def log_mean(logs: Sequence[Any]) -> np.ndarray:
    return logsumexp(logs, axis=0) - np.log(len(logs))


def log_gamma_integral(shape: float, squares: np.ndarray | float) -> np.ndarray:
    return gammaln(shape) - shape * np.log(squares / 2)


def log_wishart_integral(shape: float, triangle: np.ndarray) -> float:
    log_determinant = np.sum(np.log(np.diag(triangle) ** 2 / 2))
    return float(multigammaln(shape, len(triangle)) - shape * log_determinant)
