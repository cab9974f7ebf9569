"""Any prior of one grouping, in the coordinates that the line integrates over."""

from typing import Any

import numpy as np

from pymc_cs.engine.prior import Prior, UniformPrior, log_inverse_gamma_integral
from pymc_cs.engine.strata_prior import StrataPrior, prob_ratio_above


class RatioPrior:
    """The density of log t and w is ∝ exp(log kernel)·w^(−``shape``−1)·exp(−scale/w).

    Attributes
    ----------
    share
        The group size that the prior's ``between`` is for, over d.
    tail_powers
        The kernel goes as these powers of t, towards t = 0 and towards infinity.
    vanishes_at_edge
        Whether the scale grows as 1/t, which keeps all mass away from the lowest correlation.
    """

    def __init__(self, prior: Prior, d: int, positive: bool = False) -> None:
        self._prior, self._d, self._positive = prior, d, positive
        self._is_uniform, shape_b = isinstance(prior, UniformPrior), prior.between[0]
        self.shape = shape_b + prior.within[0]
        self.share = 1.0 if self._is_uniform else float(StrataPrior.alike(prior, 1).shares([d])[0])
        self.is_flat_at_edge = self._is_uniform or self.share < 1
        self.is_conjugate = not (positive or self.is_flat_at_edge)
        self.vanishes_at_edge = prior.between[1] > 0 and not self.is_flat_at_edge
        self.tail_powers = 1 if self.is_flat_at_edge else -shape_b, -shape_b - self._is_uniform

    def log_stratum(self, log_ratio: np.ndarray) -> np.ndarray:
        """The log ratio to w of the variance that has the prior ``between``."""
        if self.share == 1:
            return log_ratio
        return np.logaddexp(np.log1p(-self.share), np.log(self.share) + log_ratio)

    def log_kernel(self, log_ratio: np.ndarray) -> np.ndarray:
        if self._is_uniform:
            others = np.log(self._d - 1)
            return others + log_ratio - 2 * np.logaddexp(log_ratio, others)
        log_stratum = self.log_stratum(log_ratio)
        log_jacobian = np.log(self.share) + (log_ratio - log_stratum)
        return log_jacobian - self._prior.between[0] * log_stratum

    def scale(self, log_ratio: np.ndarray) -> Any:
        return self._prior.between[1] * np.exp(-self.log_stratum(log_ratio)) + self._prior.within[1]

    def prob_positive(self) -> float:
        """Of the correlation, under a proper prior that allows either sign."""
        return self._prob_above(1.0) / self._prob_above(0.0)

    def _prob_above(self, ratio: float) -> float:
        """That t exceeds 0 or 1, before the prior is restricted to its range."""
        if self._is_uniform:
            return 1 - ratio / self._d
        least = 1 - self.share * (1 - ratio)
        return prob_ratio_above(least, self._prior.between, self._prior.within)

    def log_mass(self) -> float:
        """The log integral of the density as it is written here; NaN if it is improper."""
        prior = self._prior
        if not prior.proper:
            return float("nan")
        parts = [prior.within] if self._is_uniform else [prior.between, prior.within]
        allowed = self._prob_above(float(self._positive))
        return log_inverse_gamma_integral(*np.transpose(parts)) + float(np.log(allowed))
