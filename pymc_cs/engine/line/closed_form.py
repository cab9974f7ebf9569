"""The conjugate posterior: the two eigenvalues stay independent inverse gammas."""

import numpy as np
from scipy.special import betainc, betaincinv, expit

from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.prior import CSPrior, log_kernel_integral
from pymc_cs.engine.solutions.solution import Draws


def is_balanced(data: Whitened, d: int) -> bool:
    """Whether every group is full and X splits into a within and a between part."""
    if not np.all(data.sizes == d):
        return False
    return data.within_stratum.rank + data.stratum_of_size(d).rank == data.n_coefficients


def added_shapes(data: Whitened) -> tuple[float, float]:
    """Half the residual degrees of freedom between and within groups."""
    between_rank = data.n_coefficients - data.within_stratum.rank
    return (len(data.sizes) - between_rank) / 2, data.within_dof / 2


def ratio_log_kernel(log_ratio: np.ndarray, shape_b: float, shape_w: float) -> np.ndarray:
    """The log density of log(b/w) for inverse gammas of scale one, but for its beta function."""
    return -shape_b * np.logaddexp(0, log_ratio) - shape_w * np.logaddexp(0, -log_ratio)


def ratio_cdf(log_ratio: np.ndarray | float, shape_b: float, shape_w: float) -> np.ndarray:
    """The distribution function of log(b/w) for inverse gammas of scale one."""
    return betainc(shape_w, shape_b, expit(log_ratio))


def ratio_ppf(levels: np.ndarray, shape_b: float, shape_w: float) -> np.ndarray:
    """The inverse of :func:`ratio_cdf`. Each side of the odds is inverted, to keep both tails."""
    with np.errstate(divide="ignore"):
        return np.log(betaincinv(shape_w, shape_b, levels)) - np.log(
            betaincinv(shape_b, shape_w, 1 - levels)
        )


class ClosedForm(LineSolution):
    """The posterior of a balanced design. ``updated`` holds the eigenvalues' new parameters."""

    method, description = "conjugate", "closed form"

    def __init__(self, data: Whitened, prior: CSPrior, d: int) -> None:
        super().__init__(data, prior, d)
        stratum = data.within_stratum
        shape_b, shape_w = added_shapes(data)
        squares_b = data.residual_norm**2 * np.sum(data.between[:, -1] ** 2)
        squares_w = data.residual_norm**2 * np.sum(data.within[:, -1] ** 2)
        self.updated = CSPrior(
            (prior.between[0] + shape_b, prior.between[1] + squares_b / 2),
            (prior.within[0] + shape_w, prior.within[1] + squares_w / 2),
            d,
        )
        self.decay = (self.updated.within[0], self.updated.between[0])
        self._centre = np.log(self.updated.between[1]) - np.log(self.updated.within[1])
        self._loadings = data.loadings(stratum)
        self._is_between = np.arange(data.n_coefficients + 1) > stratum.rank

    def scale(self, log_ratio: np.ndarray) -> np.ndarray:
        return self.updated.between[1] * np.exp(-log_ratio) + self.updated.within[1]

    def log_density(self, log_ratio: np.ndarray) -> np.ndarray:
        return ratio_log_kernel(log_ratio - self._centre, self.decay[1], self.decay[0])

    def coefficients(self, log_ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spread = np.where(self._is_between, np.exp(log_ratio / 2)[:, None], 1.0)
        return np.tile(self.data.ols, (len(log_ratio), 1)), self._loadings * spread[:, None, :]

    def cdf(self, log_ratio: float) -> float:
        return float(ratio_cdf(log_ratio - self._centre, self.decay[1], self.decay[0]))

    def prob_positive(self, term: int = 0) -> float:
        return float(ratio_cdf(self._centre, *self.decay))

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        return self._centre + ratio_ppf(levels, self.decay[1], self.decay[0])

    def draw(self, count: int, rng: np.random.Generator) -> Draws:
        between = self.updated.between[1] / rng.standard_gamma(self.updated.between[0], count)
        within = self.updated.within[1] / rng.standard_gamma(self.updated.within[0], count)
        noise = rng.standard_normal((count, len(self._is_between)))
        noise *= np.sqrt(np.where(self._is_between, between[:, None], within[:, None]))
        return Draws.of_strata(self.data.ols + noise @ self._loadings.T, between, within)

    def as_prior(self) -> CSPrior:
        return self.updated

    def _log_kernel_integral(self) -> float:
        return log_kernel_integral(self.updated) - self.data.log_determinant / 2
