"""Draws of the gaps in an observed ``MvNormal``, given everything else."""

from typing import NamedTuple

import numpy as np

from pymc_cs.engine.linalg import distinct_rows
from pymc_cs.models.reading.forms import Form, Multiples
from pymc_cs.models.reading.gaps import Gaps


class Imputation(NamedTuple):
    gaps: Gaps
    mean: Form
    covariances: Multiples

    def draw(
        self, scalars: np.ndarray, innovations: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Points × gaps, in PyMC's order."""
        n, shape, d = len(scalars), self.gaps.values.shape, self.gaps.values.shape[-1]
        values, result = self.gaps.values.reshape(-1, d), self.mean.at(scalars, innovations)
        matrices = Multiples(
            *(x.reshape(-1, d * d) for x in self.covariances.broadcast((*shape, d)))
        )
        is_gap, result = np.isnan(values), result.reshape(n, -1, d)
        firsts, kinds = distinct_rows(np.hstack([is_gap, *matrices]))
        for kind, first in enumerate(firsts):
            if not (count := is_gap[first].sum()):
                continue
            # With the gaps last, the Cholesky factor's last rows give them from the others.
            order, rows, split = np.argsort(is_gap[first], kind="stable"), kinds == kind, d - count
            covariance = matrices.take(first).at(scalars).reshape(n, d, d)
            lower = np.linalg.cholesky(covariance[:, order[:, None], order])
            residuals = (values[rows] - result[:, rows])[..., order[:split]].mT
            scores = np.linalg.solve(lower[:, :split, :split], residuals)
            scores = np.concatenate([scores, rng.standard_normal((n, count, rows.sum()))], axis=1)
            result[:, np.flatnonzero(rows)[:, None], order[split:]] += (
                lower[:, split:] @ scores
            ).mT
        return result[:, is_gap]
