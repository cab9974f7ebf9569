"""The PyMC model that has a given posterior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.covariance import CSCovariance
from pymc_cs.distributions.improper import CSImproper
from pymc_cs.distributions.mean import CSMean
from pymc_cs.distributions.normal import CSNormal
from pymc_cs.exact.cone import eigenvalues
from pymc_cs.exact.data.rows import Rows
from pymc_cs.exact.prior import CSPrior
from pymc_cs.posterior.datasets import ENTRIES, as_coordinate
from pymc_cs.posterior.source import Source


def build_model(source: Source, prior: CSPrior) -> pm.Model:
    contributions = [
        contribution for contribution in source.contributions() if contribution.rows.response.size
    ]
    with pm.Model(coords={"entry": ENTRIES}, model=None) as model:
        sigma = _prior_variable(prior, source.d)
        if source.terms:
            model.add_coord("term", source.terms)
            beta = pm.Flat("beta", dims="term")
        pm.Deterministic("variance", sigma[0])
        pm.Deterministic("covariance", sigma[1])
        pm.Deterministic("within_variance", sigma[0] - sigma[1])
        pm.Deterministic("icc", sigma[1] / sigma[0])
        for index, contribution in enumerate(contributions):
            rows = contribution.rows.long()
            mu = pt.dot(rows.design(), beta) if source.terms else 0.0
            name = "y" if index == 0 else f"y_{index + 1}"
            if contribution.observed:
                CSNormal(name, mu, sigma, groups=_labels(source, rows), observed=rows.response)
                continue
            if contribution.mean_of is None:
                density = CSNormal.dist(0.0, sigma, groups=rows.codes)
            else:
                density = CSMean.dist(0.0, 1.0, sigma, d=contribution.mean_of)
            pm.Potential(
                f"prior_of_{contribution.name}", pm.logp(density, rows.response - mu).sum()
            )
    return model


def _labels(source: Source, rows: Rows) -> np.ndarray:
    """Each row's group: by label, unless two labels would look alike as coordinates."""
    labels = as_coordinate(source.labels)
    distinct = len(labels) == len(np.unique(labels)) == rows.n_groups
    return labels[rows.codes] if distinct else rows.codes


def _prior_variable(prior: CSPrior, d: int) -> TensorVariable:
    if prior.proper:
        return CSCovariance("sigma", **prior.covariance_params(d), dims="entry")
    shapes, scales = np.transpose([prior.between, prior.within])
    sigma = CSImproper("sigma", d, shapes, dims="entry")
    if scales.any():
        between, within = eigenvalues(sigma[0], sigma[1], d)
        pm.Potential("prior_scales", -scales[0] / between - scales[1] / within)
    return sigma
