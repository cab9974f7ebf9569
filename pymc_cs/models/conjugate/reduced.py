"""NUTS on sufficient statistics, so that the cost of a step does not grow with the rows."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cs._compat import datasets_of
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.line.standardised import StandardisedPosterior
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
    """Whether there are enough rows, and no keyword that needs the user's own variables."""
    data = solution.data
    numbers_per_column = (len(np.unique(data.sizes)) + 1) * (data.n_coefficients + 1)
    return data.n_rows >= max(_FEWEST_ROWS, numbers_per_column) and set(kwargs) <= _PORTABLE


class ReducedModel:
    """The same posterior as a PyMC model of one vector, ``position``."""

    def __init__(self, solution: LineSolution) -> None:
        self.posterior = StandardisedPosterior(solution)
        with pm.Model(model=None) as self.model:
            position = pm.Flat("position", shape=len(self.posterior.centre))
            pm.Potential("density", self.posterior.log_density(position, pt))

    def sample(self, **kwargs: Any) -> tuple[Draws, dict[str, Any]]:
        """The draws, and the sampler's own groups of results."""
        groups = datasets_of(pm.sample(model=self.model, **kwargs))
        positions = groups["posterior"]["position"].to_numpy()
        return self.posterior.draws(positions.reshape(-1, positions.shape[-1])), groups
