"""Predictions for a subject's visit, which borrow from the residuals of their other visits."""

import numpy as np

from pymc_cs.engine.solver.slope_effects import SlopeEffects, SlopePredictor
from pymc_cs.engine.solver.visits import VisitAbsorption


class VisitPredictor(SlopePredictor):
    """``visits`` has each row's visit, and ``shares`` is as ``noise_shares`` for every row."""

    def __init__(
        self,
        absorption: VisitAbsorption,
        design: np.ndarray,
        codes: np.ndarray,
        slopes: np.ndarray,
        shares: np.ndarray,
        visits: np.ndarray,
        observation: bool,
    ) -> None:
        effects, sums = SlopeEffects(absorption), absorption.sums
        super().__init__(effects, design, codes, slopes, shares if observation else None)
        self._absorption, self._shares, self._visits = absorption, shares, visits
        self._known = np.flatnonzero(codes[:, sums.visits.subjects] >= 0)
        self._subjects, self._which = np.unique(
            codes[self._known, sums.visits.subjects], return_inverse=True
        )
        self._chain_rows = _chain_rows(absorption, self._subjects)
        n_visits = sums.seen.shape[1]
        self.numbers_per_combination += 3 * len(self._subjects) * n_visits + 2 * len(codes)
        self.numbers_per_combination += n_visits**2

    def from_residuals(
        self, ratios: np.ndarray, of_chain: np.ndarray, combinations: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray]:
        absorption, (n_top, width, n) = self._absorption, combinations.shape
        variances = np.diagonal(absorption.covariances(ratios), 0, 2, 3)[..., self._visits]
        noise = np.einsum("anr,ra->rn", variances, self._shares)
        if not len(self._known):
            return None, noise
        columns = absorption.sums.columns[self._subjects]
        residuals = columns[..., -n_top:] @ combinations.reshape(n_top, -1)
        residuals -= columns[..., :-n_top] @ of_chain[self._chain_rows]
        residuals = residuals.reshape(*columns.shape[:2], width, n).transpose(3, 1, 0, 2)
        means, left = np.empty(residuals.shape), np.empty(residuals.shape[:3])
        for members, visits, covariance, whitener in absorption.by_pattern(ratios, self._subjects):
            gains, variances = _given_the_other_visits(covariance, visits, whitener)
            seen = residuals[:, visits[:, None], members].reshape(n, len(visits), -1)
            means[:, :, members] = (gains @ seen).reshape(n, -1, len(members), width)
            left[:, :, members] = variances[..., None]
        at, shares = self._visits[self._known], self._shares[self._known].sum(axis=1)
        borrowed = np.zeros((len(noise), width, n))
        borrowed[self._known] = means[:, at, self._which].transpose(1, 2, 0)
        borrowed[self._known] *= np.sqrt(shares)[:, None, None]
        noise[self._known] = (left[:, at, self._which] * shares).T
        return borrowed, noise


def _given_the_other_visits(
    covariance: np.ndarray, visits: np.ndarray, whitener: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each visit's regression on these ``visits``, itself left out, and its residual variance."""
    precision = whitener.mT @ whitener
    gains = covariance[:, :, visits] @ precision
    variances = np.diagonal(covariance, 0, 1, 2) - np.sum(gains * covariance[:, :, visits], axis=2)
    variances[:, visits] = 1 / np.diagonal(precision, 0, 1, 2)
    gains[:, visits] = np.eye(len(visits)) - precision * variances[:, visits, None]
    return gains, np.maximum(variances, 0)


def _chain_rows(absorption: VisitAbsorption, subjects: np.ndarray) -> np.ndarray:
    """Subjects × the chain's columns: where their effects are, among all those of the chain."""
    sums, groups, start, parts = absorption.sums, subjects, 0, []
    for level, grouping in enumerate(sums.groupings.chain):
        groups, width = sums.parents[level - 1][groups] if level else groups, sums.widths[grouping]
        parts.append(start + width * groups[:, None] + np.arange(width))
        start += width * sums.groupings.counts[grouping]
    return np.hstack(parts)
