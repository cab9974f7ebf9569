"""What the models of one grouping and of several share."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.strata import StrataPrior
from pymc_cs.posterior.datasets import as_coordinate


def labels_of_rows(labels: pd.Index, codes: np.ndarray) -> np.ndarray:
    """Each row's group: by label, unless two labels would look alike as coordinates."""
    shown = as_coordinate(labels)
    return shown[codes] if len(shown) == len(np.unique(shown)) == codes.max() + 1 else codes


def with_offset(mu: Any, response: np.ndarray, offset: Any) -> tuple[Any, np.ndarray]:
    """The mean and the response as the user has them."""
    return (mu + offset, response + offset) if np.any(offset) else (mu, response)


def typical_within(solution: Solution) -> float:
    return float(next(solution.mixtures(1)).scales.mean() / solution.shape)


def stand_in(name: str, family: Any, dims: str | None, **params: Any) -> tuple[Any, Any]:
    """A variable, and the log density that a potential must take out again.

    Its distribution only lends it a transform and a starting point. An ``initval`` would bar the
    model from PyMC's transformations.
    """
    variable = family(name, dims=dims, **params)
    return variable, pm.logp(family.dist(**params), variable).sum()


def positive_variances(
    solution: Solution, prior: StrataPrior, inside: np.ndarray, name: str, dims: str | None
) -> tuple[Any, Any]:
    """The components, under this name, and ``within_variance``, with the prior's density."""
    params = {"alpha": 1.0, "beta": typical_within(solution)}
    components, own = stand_in(name, pm.InverseGamma, dims, **params)
    within, more = stand_in("within_variance", pm.InverseGamma, None, **params)
    add_prior(components, within, prior, solution.spans[:, None] * inside, own + more)
    return components, within


def add_prior(
    components: Any, within: Any, prior: StrataPrior, to_strata: np.ndarray, less: Any
) -> None:
    """The prior's log kernel, for free variables that are linear in the variances."""
    variances = within + pt.concatenate([pt.dot(pt.atleast_1d(components), to_strata), pt.zeros(1)])
    shapes, scales = np.column_stack([[prior.shapes, prior.scales], prior.within])
    pm.Potential("prior", pt.sum(-(shapes + 1) * pt.log(variances) - scales / variances) - less)
