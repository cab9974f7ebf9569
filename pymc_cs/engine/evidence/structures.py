"""The evidence for four covariance structures, under conjugate priors.

The precision P has density ∝ |P|^(m/2)·exp(−tr(B·P)/2) on whichever matrices a structure allows.
With Z(m, B) for the integral of that, n observations with cross products S have
the evidence (2π)^(−nd/2)·Z(m + n, B + S) / Z(m, B).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import helmert
from scipy.special import logsumexp

from pymc_cs.engine.evidence import Evidence
from pymc_cs.engine.evidence.autoregression import autoregression_ratio
from pymc_cs.engine.linalg import cholesky_of_rows
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.outcomes.wishart import InverseWishart
from pymc_cs.engine.prior import log_inverse_gamma_integral

STRUCTURES = ("spherical", "diagonal", "compound symmetric", "unstructured")

# The default prior is worth this many subjects. An unstructured covariance needs more for each
# condition past the second: few for large departures from compound symmetry, many for small ones.
_DEFAULT_WEIGHT = 3
_WEIGHTS_PER_CONDITION = (1, 2, 4)


@dataclass(frozen=True)
class CrossProducts:
    """The sums of squares and products of ``count`` subjects' residuals.

    Attributes
    ----------
    cholesky
        Their upper Cholesky factor, in an orthonormal basis: d − 1 contrasts, then the sum.
    diagonal
        The sums of squares in the original basis.
    """

    count: float
    cholesky: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def of(cls, residuals: np.ndarray, count: float) -> "CrossProducts":
        d = residuals.shape[1]
        rotated = np.column_stack([contrasts_of(residuals), residuals.sum(axis=1) / np.sqrt(d)])
        return cls(count, cholesky_of_rows(rotated), np.sum(residuals**2, axis=0))

    @property
    def d(self) -> int:
        return len(self.diagonal)

    @property
    def between(self) -> float:
        return float(np.sum(self.cholesky[:, -1] ** 2))

    @property
    def within(self) -> float:
        return float(np.sum(self.cholesky[:, :-1] ** 2))

    def __add__(self, other: "CrossProducts") -> "CrossProducts":
        cholesky = cholesky_of_rows(self.cholesky, other.cholesky)
        return CrossProducts(self.count + other.count, cholesky, self.diagonal + other.diagonal)


@dataclass(frozen=True)
class StructurePrior:
    """The priors of all the structures.

    Attributes
    ----------
    pseudo_data
        (m, B) for the three restricted structures.
    extra_shape
        1 if their density is in each distinct eigenvalue of P, and 0 if it is in the logarithms.
    wisharts
        The unstructured prior is an even mixture of these.
    """

    pseudo_data: CrossProducts
    extra_shape: float
    wisharts: list[InverseWishart]

    @classmethod
    def of(cls, data: CrossProducts, weight: float | None) -> "StructurePrior":
        """With a weight, the restrictions of one Wishart whose mean covariance is the data's.

        That Wishart's mean precision is many times the data's, which the unstructured covariance
        pays for in every direction. So the default matches the mean precision instead.
        """
        between, within = data.between / data.count, data.within / data.count / (data.d - 1)
        if weight is None:
            return cls.default(data.d, between, within)
        pseudo_data = _pseudo_data(weight, data.d, between, within)
        return cls(pseudo_data, 1, [InverseWishart(weight + data.d + 1, pseudo_data.cholesky)])

    @classmethod
    def default(cls, d: int, between: float, within: float) -> "StructurePrior":
        """The priors whose mean precision is the inverse of a covariance with these eigenvalues."""
        dofs = [_DEFAULT_WEIGHT + each * (d - 2) for each in _WEIGHTS_PER_CONDITION]
        wisharts = [InverseWishart(m, _pseudo_data(m, d, between, within).cholesky) for m in dofs]
        return cls(_pseudo_data(_DEFAULT_WEIGHT, d, between, within), 0, wisharts)

    def shapes(self, count: float) -> np.ndarray:
        """The gamma shapes of a precision that d, 1 or d − 1 directions share."""
        d = self.pseudo_data.d
        return count * np.array([d, 1, d - 1]) / 2 + self.extra_shape

    def log_integrals(self, data: CrossProducts, of_mean: float | None = None) -> np.ndarray:
        """log Z for the spherical, the diagonal and the compound-symmetric structure.

        ``of_mean`` is the sum of squared contrasts of one more subject, which stands for the mean.
        """
        shape_all, shape_one, shape_w = self.shapes(data.count + (of_mean is not None))
        strata = np.array([data.between, data.within + (of_mean or 0)])
        shapes = shape_all, shape_one, np.array([shape_one, shape_w])
        scales = strata.sum() / 2, data.diagonal / 2, strata / 2
        return np.array([*map(log_inverse_gamma_integral, shapes, scales)])

    def log_ratios(self, restricted: ArrayLike, unstructured: ArrayLike) -> np.ndarray:
        """Each structure's log Z(posterior) / Z(prior), from the posterior's log Z.

        ``unstructured`` has one value for each of ``wisharts``.
        """
        gains = np.subtract(unstructured, [part.log_kernel_integral() for part in self.wisharts])
        mixed = logsumexp(gains) - np.log(len(gains))
        return np.append(restricted - self.log_integrals(self.pseudo_data), mixed)


def _pseudo_data(weight: float, d: int, between: float, within: float) -> CrossProducts:
    """(m, B), as ``weight`` subjects with these mean squares between and within them.

    A multiple of the identity would charge the unstructured matrix far more than the
    compound-symmetric one for a large correlation, which both of them allow.
    """
    eigenvalues = weight * np.append(np.full(d - 1, within), between)
    return CrossProducts(weight, np.diag(np.sqrt(eigenvalues)), np.full(d, eigenvalues.mean()))


def evidence_of_structures(
    data: CrossProducts, n_subjects: int, series: np.ndarray | None, weight: float | None
) -> Evidence:
    """The evidence for each of ``STRUCTURES`` and, given the residuals in order of time, AR(1).

    ``data.count`` is ``n_subjects`` about known means, and one less about means with a flat prior.
    """
    prior = StructurePrior.of(data, weight)
    wisharts = [part.updated(data.count, data.cholesky) for part in prior.wisharts]
    restricted = prior.log_integrals(prior.pseudo_data + data)
    logs = prior.log_ratios(restricted, [part.log_kernel_integral() for part in wisharts])
    if series is not None:
        ratio = autoregression_ratio(series, data.count, prior.pseudo_data.count, prior.extra_shape)
        logs = np.append(logs, ratio)
    of_flat_means = (n_subjects - data.count) * np.log(n_subjects)
    return Evidence(logs - data.d / 2 * (data.count * LOG_2PI + of_flat_means))


def contrasts_of(values: np.ndarray) -> np.ndarray:
    """The d − 1 orthonormal (Helmert) contrasts along the last axis."""
    # Measured from the first value, so that a large common level leaves no rounding behind.
    return (values - values[..., :1]) @ helmert(values.shape[-1]).T
