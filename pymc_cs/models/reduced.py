"""NUTS on sufficient statistics, so that the cost of a step does not grow with the rows."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cs._compat import datasets_of
from pymc_cs.engine.cone import between_of_size
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.solutions.solution import Draws

# With fewer rows nothing is gained, and sampling the user's own graph is an independent check.
_FEWEST_ROWS = 1000
# Any other keyword may refer to the user's own variables.
_PORTABLE = {
    "backend",
    "blas_cores",
    "compile_kwargs",
    "compute_convergence_checks",
    "cores",
    "init",
    "jitter_max_retries",
    "max_treedepth",
    "mp_ctx",
    "nuts",
    "nuts_sampler",
    "nuts_sampler_kwargs",
    "progressbar",
    "progressbar_theme",
    "quiet",
    "return_inferencedata",
    "target_accept",
    "tune",
}


def is_worthwhile(solution: LineSolution, kwargs: dict[str, Any]) -> bool:
    data = solution.data
    numbers_per_column = (len(np.unique(data.sizes)) + 1) * (data.n_coefficients + 1)
    return data.n_rows >= max(_FEWEST_ROWS, numbers_per_column) and set(kwargs) <= _PORTABLE


class ReducedModel:
    """The same posterior over one vector: β, log b and log w, each shifted and scaled.

    The shift and scale come from the exact posterior's median. They change how fast NUTS adapts
    and nothing else: the density is the prior times the likelihood of the statistics.
    """

    def __init__(self, solution: LineSolution) -> None:
        data, p = solution.data, solution.data.n_coefficients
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
        # The within scatter is that of a "group of none", whose between eigenvalue is w.
        sizes, counts = np.append(0, sizes), np.append(data.n_rows - counts.sum(), counts)

        with pm.Model(model=None) as self.model:
            position = pm.Flat("position", shape=p + 2)
            logs = self.centre[p:] + np.diag(self.loadings)[p:] * position[p:]
            variances = between_of_size(sizes, pt.exp(logs[0]), pt.exp(logs[1]), float(solution.d))
            weights = pt.concatenate([position[:p], np.ones(1)])
            squares = grams.reshape(len(grams), -1) @ pt.outer(weights, weights).ravel()
            shapes, scales = np.transpose([solution.prior.between, solution.prior.within])
            pm.Potential(
                "density",
                -0.5 * pt.sum(counts * pt.log(variances) + squares / variances)
                - pt.sum(shapes * logs + scales * pt.exp(-logs)),
            )

    def sample(self, **kwargs: Any) -> tuple[Draws, dict[str, Any]]:
        """The draws, and the sampler's own groups of results."""
        groups = datasets_of(pm.sample(model=self.model, **kwargs))
        position = groups["posterior"]["position"].to_numpy().reshape(-1, len(self.centre))
        values = self.centre + position @ self.loadings.T
        return Draws.of_strata(values[:, :-2], np.exp(values[:, -2]), np.exp(values[:, -1])), groups
