"""The PyMC model of several groupings."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cs.distributions.nested.covariance import NestedCSCovariance, covariance_params
from pymc_cs.distributions.nested.normal import NestedCSNormal
from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.strata import StrataPrior
from pymc_cs.posterior.building.parts import (
    add_prior,
    labels_of_rows,
    positive_variances,
    stand_in,
    typical_within,
    with_offset,
)
from pymc_cs.posterior.results import nested_entries
from pymc_cs.posterior.source import Source


def build_grouped_model(solution: Several, source: Source) -> pm.Model:
    """A chain's effects are integrated out. Crossed ones are standard normals, times their sd."""
    layout, (contribution,) = solution.grouped.groupings, source.contributions()
    rows = contribution.rows.long()
    with pm.Model(coords={"grouping": source.groupings}, model=None) as model:
        if solution.positive:
            components, within = positive_variances(
                solution, solution.prior, layout.inside, "component", "grouping"
            )
        else:
            model.add_coord("entry", nested_entries(solution, source))
            sigma = _nested_covariance(solution)
            components, within = _variances_of(sigma, solution)
            pm.Deterministic("component", components, dims="grouping")
            pm.Deterministic("within_variance", within)
        variance, covariances = within + components.sum(), pt.dot(layout.inside, components)
        pm.Deterministic("variance", variance)
        pm.Deterministic("icc", covariances / variance, dims="grouping")
        mu: Any = 0.0
        if source.terms:
            model.add_coord("term", source.terms)
            mu = pt.dot(rows.design(), pm.Flat("beta", dims="term"))
        mu, response = with_offset(mu, rows.response, contribution.offset)
        if layout.crossed:
            for index, (codes, count) in enumerate(zip(layout.codes, layout.counts, strict=True)):
                standard = pm.Normal(f"standard_effect_{index + 1}", shape=count)
                mu = mu + pt.sqrt(components[index]) * standard[codes]
            pm.Normal("y", mu, pt.sqrt(within), observed=response)
            return model
        if solution.positive:
            sigma = pt.stack([variance, *(covariances[index] for index in layout.chain)])
        groups = [
            labels_of_rows(source.groups(index).labels, layout.codes[index])
            for index in reversed(layout.chain)
        ]
        NestedCSNormal("y", mu, sigma, groups=groups, observed=response)
    return model


def _variances_of(sigma: Any, solution: Several) -> tuple[Any, Any]:
    """The components in the formula's order, and w."""
    steps = sigma - pt.concatenate([sigma[1:], pt.zeros(1)])
    return steps[1:][np.argsort(solution.grouped.groupings.chain)], steps[0]


def _nested_covariance(solution: Several) -> Any:
    order, prior = list(reversed(solution.grouped.groupings.chain)), solution.prior
    if prior.proper:
        ordered = StrataPrior(prior.shapes[order], prior.scales[order], prior.within)
        return NestedCSCovariance(
            "sigma", **covariance_params(solution.spans[order], ordered), dims="entry"
        )
    ones, start = np.ones(len(order)), typical_within(solution)
    params = covariance_params(solution.spans[order], StrataPrior(ones, start * ones, (1, start)))
    sigma, own = stand_in("sigma", NestedCSCovariance, "entry", **params)
    to_strata = solution.spans[:, None] * solution.strata.inside
    add_prior(*_variances_of(sigma, solution), prior, to_strata, own)
    return sigma
