"""The complete-data view that EM and the Gibbs sampler share: every group filled up to d.

Absent members are given their group's mean covariates. Only their mean and sum of squares matter,
so a step costs the same however many are absent. Parameters may have a leading axis of chains.
"""

import numpy as np
from scipy.linalg import eigh

from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.normal import absent_members, group_log_density


class CompletedGroups:
    """The data in a basis whose coefficients, ``rotated_beta``, are independent in full groups."""

    def __init__(self, data: Whitened, d: int) -> None:
        self.data, self.d, self.sizes = data, d, data.sizes
        self.n_absent = d - data.sizes
        self.n_groups = len(data.sizes)
        means = data.between / np.sqrt(data.sizes)[:, None]
        within_gram = data.within[:, :-1].T @ data.within[:, :-1]
        between_gram = d * means[:, :-1].T @ means[:, :-1]
        self._basis = eigh(within_gram, within_gram + between_gram)[1]
        self._within_x = data.within[:, :-1] @ self._basis
        self._means_x = means[:, :-1] @ self._basis
        self._within_y = data.residual_norm * data.within[:, -1]
        self._means_y = data.residual_norm * means[:, -1]
        self._within_weight = np.sum(self._within_x**2, axis=0)
        self._between_weight = d * np.sum(self._means_x**2, axis=0)

    def coefficients(self, rotated_beta: np.ndarray) -> np.ndarray:
        return self.data.ols + rotated_beta @ (self.data.to_coefficients @ self._basis).T

    def absent_mean(
        self, rotated_beta: np.ndarray, between: np.ndarray, within: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The expectation and variance of the mean of each group's absent members."""
        shrinkage, shared = absent_members(self.sizes, between, within, self.d)
        fitted = rotated_beta @ self._means_x.T
        variance = within / np.maximum(self.n_absent, 1) + shared
        variance = np.where(self.n_absent > 0, np.maximum(variance, 0), 0)
        return fitted + shrinkage * (self._means_y - fitted), variance

    def filled(self, absent_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The full groups' means, and the sum of squares between observed and absent members."""
        gap = absent_mean - self._means_y
        squares = np.sum(self.sizes * self.n_absent / self.d * gap**2, axis=-1, keepdims=True)
        return self._means_y + self.n_absent / self.d * gap, squares

    def rotated_beta_given(
        self, full_means: np.ndarray, between: np.ndarray, within: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The complete-data estimate of the rotated coefficients, and its precision."""
        precision = self._within_weight / within + self._between_weight / between
        score = self._within_y @ self._within_x / within
        return (score + self.d * full_means @ self._means_x / between) / precision, precision

    def between_squares(self, rotated_beta: np.ndarray, full_means: np.ndarray) -> np.ndarray:
        residuals = full_means - rotated_beta @ self._means_x.T
        return self.d * np.sum(residuals**2, axis=-1, keepdims=True)

    def within_squares(self, rotated_beta: np.ndarray) -> np.ndarray:
        """The residual sum of squares within groups, among the observed members alone."""
        residuals = self._within_y - rotated_beta @ self._within_x.T
        return np.sum(residuals**2, axis=-1, keepdims=True)

    @property
    def absent_dof(self) -> int:
        """The degrees of freedom of the absent members about their groups' absent means."""
        return int(np.maximum(self.n_absent - 1, 0).sum())

    def log_likelihood(self, rotated_beta: np.ndarray, between: float, within: float) -> float:
        """The log-likelihood of the observed members."""
        residuals = self._means_y - rotated_beta @ self._means_x.T
        groups = group_log_density(self.sizes, residuals, 0.0, between, within, self.d)
        return float(groups.sum() - self.within_squares(rotated_beta)[0] / within / 2)
