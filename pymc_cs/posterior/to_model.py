"""The PyMC model that has a given posterior. No other module of this folder imports PyMC."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_cs.distributions.mean import CSMean
from pymc_cs.distributions.normal import CSNormal
from pymc_cs.posterior.datasets import as_coordinate
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.posterior.source import response_name


def build_model(fitted: Fitted) -> pm.Model:
    source, structure, solution = fitted.source, fitted.structure, fitted.solution
    contributions = [item for item in source.contributions() if item.rows.n_rows]
    typical_within = float(next(solution.mixtures(1)).scales.mean() / solution.shape)
    with pm.Model(coords=structure.coords, model=None) as model:
        variables = structure.pymc_variables(typical_within)
        for name, (value, dim) in variables.items():
            if name not in model.named_vars:
                pm.Deterministic(name, value, dims=dim)
        if source.terms:
            model.add_coord("term", source.terms)
            beta = pm.Flat("beta", dims="term")
        for index, contribution in enumerate(contributions):
            rows, offset = contribution.rows, contribution.offset
            mu = pt.dot(rows.design(), beta) if source.terms else 0.0
            if contribution.observed:
                groups = list(map(_labels_of_rows, source.labels, rows.codes))
                mu, response = mu + offset if np.any(offset) else mu, rows.response + offset
                structure.pymc_observe(response_name(index), mu, model.named_vars, groups, response)
                continue
            # A conjugate prior of the mean, which only a model with one grouping can have had.
            if contribution.mean_of is None:
                density = CSNormal.dist(0.0, model["sigma"], groups=rows.codes[0])
            else:
                density = CSMean.dist(0.0, 1.0, model["sigma"], d=contribution.mean_of)
            pm.Potential(
                f"prior_of_{contribution.name}", pm.logp(density, rows.response - mu).sum()
            )
    return model


def _labels_of_rows(labels: pd.Index, codes: np.ndarray) -> np.ndarray:
    """Each row's group: by label, unless two labels would look alike as coordinates."""
    shown = as_coordinate(labels)
    return shown[codes] if len(shown) == len(np.unique(shown)) == codes.max() + 1 else codes
