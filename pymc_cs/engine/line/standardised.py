"""The joint posterior of one grouping, from sufficient statistics, in coordinates for NUTS."""

from typing import Any

import numpy as np

from pymc_cs.engine.cone import between_of_size
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.solutions.solution import Draws


class StandardisedPosterior:
    """(β, log b, log w) is ``centre`` + ``loadings``·position, with a position of about unit scale.

    The two come from the exact posterior's median. They change how fast a sampler adapts and
    nothing else: the density is the prior times the likelihood of the statistics.
    """

    def __init__(self, solution: LineSolution) -> None:
        self._solution, data, p = solution, solution.data, solution.data.n_coefficients
        low, median, high = solution.ppf(np.array([0.16, 0.5, 0.84]))
        within = float(solution.scale(np.array([median]))[0] / solution.shape)
        estimate, root = (part[0] for part in solution.coefficients(np.array([median])))
        self.centre = np.append(estimate, np.log(within) + np.array([median, 0]))
        self.loadings = np.diag(np.append(np.zeros(p), [(high - low) / 2, solution.shape**-0.5]))
        left, singular, _ = np.linalg.svd(data.to_whitened @ root, full_matrices=False)
        whitened_loadings = np.sqrt(within) * left * singular
        self.loadings[:p, :p] = data.to_coefficients @ whitened_loadings

        # The residuals are rows·combination·(position, 1), with rows in whitened coordinates.
        combination = np.zeros((p + 1, p + 1))
        combination[:p, :p] = -whitened_loadings
        combination[:, p] = np.append(data.to_whitened @ (data.ols - estimate), data.residual_norm)
        sizes, counts, grams = data.grams_by_size()
        grams = combination.T @ np.concatenate([[data.within.T @ data.within], grams]) @ combination
        self._cross_products = grams.reshape(len(grams), -1)
        # The within stratum counts as groups of size 0, whose between eigenvalue is w.
        self._sizes, self._dofs = np.append(0, sizes), np.append(data.n_rows - counts.sum(), counts)

    def log_density(self, position: Any, xp: Any) -> Any:
        """The log posterior density, up to a constant. ``xp`` is NumPy or ``pytensor.tensor``."""
        prior, d = self._solution.prior, float(self._solution.d)
        logs = self.centre[-2:] + np.diag(self.loadings)[-2:] * position[-2:]
        variances = between_of_size(self._sizes, xp.exp(logs[0]), xp.exp(logs[1]), d)
        weights = xp.concatenate([position[:-2], np.ones(1)])
        squares = self._cross_products @ xp.outer(weights, weights).ravel()
        log_likelihood = -xp.sum(self._dofs * xp.log(variances) + squares / variances) / 2
        shapes, scales = np.transpose([prior.between, prior.within])
        # The prior's first variance is that of a group of its own size, which may be below d.
        share = self._solution.ratio_prior.share
        stratum = xp.log(share * xp.exp(logs[0]) + (1 - share) * xp.exp(logs[1]))
        log_jacobian, logs = logs[0] - stratum, xp.stack([stratum, logs[1]])
        return log_likelihood + log_jacobian - xp.sum(shapes * logs + scales * xp.exp(-logs))

    def draws(self, positions: np.ndarray) -> Draws:
        """The coefficients and variances at each row of ``positions``."""
        values = self.centre + positions @ self.loadings.T
        return Draws.of_strata(values[:, :-2], np.exp(values[:, -2]), np.exp(values[:, -1]))
