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
from pymc_cs.exact.prior import CSPrior, UniformPrior
from pymc_cs.exact.solutions.line_solution import LineSolution
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.strata import StrataPrior
from pymc_cs.posterior.building.parts import labels_of_rows, positive_variances, with_offset
from pymc_cs.posterior.building.several import build_grouped_model
from pymc_cs.posterior.datasets import ENTRIES
from pymc_cs.posterior.source import Source, response_name


def build_model(solution: Solution, source: Source) -> pm.Model:
    if isinstance(solution, Several):
        return build_grouped_model(solution, source)
    assert isinstance(solution, LineSolution)
    contributions = [
        contribution for contribution in source.contributions() if contribution.rows.response.size
    ]
    with pm.Model(coords={"entry": ENTRIES}, model=None) as model:
        sigma = _covariance_pair(solution)
        if source.terms:
            model.add_coord("term", source.terms)
            beta = pm.Flat("beta", dims="term")
        derived = {
            "variance": sigma[0],
            "covariance": sigma[1],
            "within_variance": sigma[0] - sigma[1],
            "icc": sigma[1] / sigma[0],
        }
        for name, value in derived.items():
            if name not in model.named_vars:
                pm.Deterministic(name, value)
        for index, contribution in enumerate(contributions):
            rows = contribution.rows.long()
            mu = pt.dot(rows.design(), beta) if source.terms else 0.0
            if contribution.observed:
                mu, response = with_offset(mu, rows.response, contribution.offset)
                groups = labels_of_rows(source.labels, rows.codes)
                CSNormal(response_name(index), mu, sigma, groups=groups, observed=response)
                continue
            if contribution.mean_of is None:
                density = CSNormal.dist(0.0, sigma, groups=rows.codes)
            else:
                density = CSMean.dist(0.0, 1.0, sigma, d=contribution.mean_of)
            pm.Potential(
                f"prior_of_{contribution.name}", pm.logp(density, rows.response - mu).sum()
            )
    return model


def _covariance_pair(solution: LineSolution) -> TensorVariable:
    """``sigma``. A prior that is not the paper's is put on the variables that it is simplest in."""
    prior, d = solution.prior, solution.d
    if isinstance(prior, UniformPrior):
        icc = pm.Uniform("icc", 0 if solution.positive else -1 / (d - 1), 1)
        variance = pm.InverseGamma("within_variance", *prior.within) / (1 - icc)
        return pm.Deterministic("sigma", pt.stack([variance, icc * variance]), dims="entry")
    if not solution.positive:
        return _prior_variable(prior, d)
    alike = StrataPrior.alike(prior, 1)
    covariance, within = positive_variances(solution, alike, np.eye(1), "covariance", None)
    return pm.Deterministic("sigma", pt.stack([within + covariance, covariance]), dims="entry")


def _prior_variable(prior: CSPrior, d: int) -> TensorVariable:
    if prior.proper:
        return CSCovariance("sigma", **prior.covariance_params(d), dims="entry")
    shapes, scales = np.transpose([prior.between, prior.within])
    sigma = CSImproper("sigma", d, shapes, dims="entry")
    if scales.any():
        between, within = eigenvalues(sigma[0], sigma[1], d)
        pm.Potential("prior_scales", -scales[0] / between - scales[1] / within)
    return sigma
