"""The evidence for four covariance structures, under restrictions of one Wishart prior.

The precision P has density ∝ |P|^(m/2)·exp(−tr(B·P)/2) on whichever matrices a structure allows.
With Z(m, B) for the integral of that, n observations with scatter S have evidence
(2π)^(−nd/2)·Z(m + n, B + S) / Z(m, B).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert, solve_triangular
from scipy.special import betaln, gammaln, multigammaln

from pymc_cs.exact.data.statistics import triangle_of
from pymc_cs.exact.integration.line import LineDensity, Panels
from pymc_cs.exact.normal import LOG_2PI

STRUCTURES = ("spherical", "diagonal", "compound symmetric", "unstructured")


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
        rotated = np.column_stack([_contrasts(residuals), residuals.sum(axis=1) / np.sqrt(d)])
        return cls(count, triangle_of(rotated), np.sum(residuals**2, axis=0))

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
        triangle = triangle_of(self.triangle, other.triangle)
        return Scatter(self.count + other.count, triangle, self.diagonal + other.diagonal)


def matched_prior(data: Scatter, weight: float) -> Scatter:
    """(m, B), as ``weight`` vectors with the data's mean squares between and within subjects.

    A multiple of the identity would charge the unstructured matrix far more than the
    compound-symmetric one for a large correlation, which both of them allow.
    """
    share, d = weight / data.count, data.d
    eigenvalues = share * np.append(np.full(d - 1, data.within / (d - 1)), data.between)
    return Scatter(weight, np.diag(np.sqrt(eigenvalues)), np.full(d, eigenvalues.mean()))


def evidence_with_known_mean(data: Scatter, prior: Scatter) -> np.ndarray:
    """The log evidence of each structure, from the scatter about the mean."""
    return _log_integrals(prior + data) - _log_integrals(prior) - data.count * data.d / 2 * LOG_2PI


def evidence_with_flat_mean(data: Scatter, prior: Scatter) -> np.ndarray:
    """The same from the scatter about the average, whose ``count`` is n − 1."""
    return evidence_with_known_mean(data, prior) - data.d / 2 * np.log(data.count + 1)


def evidence_with_grand_mean(
    data: Scatter, average: np.ndarray, prior: Scatter, kappa: float
) -> np.ndarray:
    """The same for the mean N(γ·1, Σ/κ) with γ flat. An infinite κ makes the means equal.

    ``data`` is as for a flat mean.
    """
    n, d = data.count + 1, data.d
    pull = 1 / (1 / n + 1 / kappa)
    total, count = prior + data, prior.count + n
    shape_all, shape_one, shape_w, shape_full = _shapes(count, d)
    # Z is taken at B + S + pull·(average − γ)(average − γ)ᵀ, and integrated over γ.
    offsets = np.sqrt(pull) * _contrasts(average)
    within = total.within + offsets @ offsets
    trace = total.between + within
    whitened = solve_triangular(total.triangle[:-1, :-1], offsets, trans="T")
    inflation = 1 + whitened @ whitened
    integrals = [
        _log_gamma_integral(shape_all, trace) + _log_student_integral(shape_all, trace / pull / d),
        _log_gamma_integral(shape_one, total.diagonal)
        + _log_product_integral(shape_one, average, total.diagonal / pull),
        _log_gamma_integral(shape_one, total.between)
        + _log_gamma_integral(shape_w, within)
        + _log_student_integral(shape_one, total.between / pull / d),
        _log_wishart_integral(shape_full, total.triangle)
        - shape_full * np.log(inflation)
        + _log_student_integral(shape_full, inflation * total.triangle[-1, -1] ** 2 / pull / d),
    ]
    constant = d / 2 * np.log(pull / n) - n * d / 2 * LOG_2PI
    return np.array(integrals) - _log_integrals(prior) + constant


def _contrasts(values: np.ndarray) -> np.ndarray:
    # Measured from the first value, so that a large common level leaves no rounding behind.
    return (values - values[..., :1]) @ helmert(values.shape[-1]).T


def _shapes(count: float, d: int) -> tuple[float, float, float, float]:
    """The gamma shapes of a precision that d, 1 or d − 1 directions share, and the Wishart's."""
    return count * d / 2 + 1, count / 2 + 1, count * (d - 1) / 2 + 1, (count + d + 1) / 2


def _log_integrals(scatter: Scatter) -> np.ndarray:
    """log Z for each of ``STRUCTURES``."""
    shape_all, shape_one, shape_w, shape_full = _shapes(scatter.count, scatter.d)
    between, within = scatter.between, scatter.within
    return np.array(
        [
            _log_gamma_integral(shape_all, between + within),
            _log_gamma_integral(shape_one, scatter.diagonal),
            _log_gamma_integral(shape_one, between) + _log_gamma_integral(shape_w, within),
            _log_wishart_integral(shape_full, scatter.triangle),
        ]
    )


def _log_gamma_integral(shape: float, squares: np.ndarray | float) -> float:
    return float(np.sum(gammaln(shape) - shape * np.log(squares / 2)))


def _log_wishart_integral(shape: float, triangle: np.ndarray) -> float:
    log_determinant = np.sum(np.log(np.diag(triangle) ** 2 / 2))
    return float(multigammaln(shape, len(triangle)) - shape * log_determinant)


def _log_student_integral(power: float, spread: float) -> float:
    """log ∫ (1 + γ²/spread)^(−power) dγ."""
    return float(np.log(spread) / 2 + betaln(0.5, power - 0.5))


def _log_product_integral(power: float, centres: np.ndarray, spreads: np.ndarray) -> float:
    """log ∫ Π (1 + (γ − centre)²/spread)^(−power) dγ, which may have a mode at every centre."""
    unit = np.sqrt(spreads.min())
    centres, spreads = (centres - centres.min()) / unit, spreads / unit**2

    def log_density(points: np.ndarray) -> np.ndarray:
        return -power * np.log1p((points[:, None] - centres) ** 2 / spreads).sum(axis=1)

    # The tails fall at least as γ⁻⁶, so nothing is left at 4,096 times the whole extent.
    reach = (centres.max() + np.sqrt(spreads.max())) * 4.0 ** np.arange(7)
    edges = np.unique(np.concatenate([-reach, centres, centres.max() + reach]))
    panels = Panels.tabulate(log_density, edges[:-1], edges[1:])
    line = LineDensity(log_density, (np.inf, np.inf), (edges[0], edges[-1]), panels)
    return float(line.log_mass[0] + np.log(unit))
