"""Reading a PyMC model as a prior on the cone and a linear model with normal errors."""

from typing import Any

import numpy as np
from pymc.distributions.continuous import FlatRV
from pytensor.graph.basic import Variable

from pymc_cs.distributions.improper import CSImproperRV
from pymc_cs.distributions.precision import CSPrecisionRV
from pymc_cs.exact import cone
from pymc_cs.exact.prior import CSPrior, prior_of_covariance, prior_of_precision
from pymc_cs.exact.solutions.solution import Draws
from pymc_cs.models.reading.graph import ModelGraph
from pymc_cs.models.reading.model_source import ModelSource, Template
from pymc_cs.models.reading.normals import read_normal
from pymc_cs.models.reading.residual import occupied_groups
from pymc_cs.models.reading.variables import (
    NotUnderstood,
    Variables,
    means_beside,
    op_type,
    parameters,
)


class Reading:
    """A model that was understood. Building one raises ``NotUnderstood`` for any other."""

    def __init__(self, model: Any, prior: Variable) -> None:
        variables = Variables(prior, means_beside(model, [prior]), list(model.observed_RVs))
        self.model, self.graph = model, ModelGraph(model, variables, np.array([1.0, 0.0]))
        graph = self.graph
        self.is_precision = op_type(prior) is CSPrecisionRV
        (self.prior,) = read_priors(graph, prior)
        self.d = self.prior.d or 0
        # For each observed variable, the shape of its groups and which of them have a member.
        self._layouts: dict[str, tuple[tuple[int, ...], np.ndarray]] = {}
        contributions, template = [], None
        for variable in [*graph.observed, *graph.means]:
            if op_type(variable) is FlatRV:
                continue
            residual, offset, mean_of = read_normal(graph, variable, self.d)
            contributions.append(
                residual.contribution(variable.name, variable in graph.observed, mean_of)
            )
            if variable in graph.observed:
                occupied = occupied_groups(residual.response, residual.codes)
                self._layouts[variable.name] = (residual.group_shape, occupied)
            if graph.observed == [variable] and residual.is_repeated and offset[..., :1].size == 1:
                template = Template(variable.name, residual, offset.ravel())
        terms = tuple(name for variable in graph.means for name in graph.entry_names(variable))
        self.source = ModelSource(contributions, terms, self.d, template)

    def free_values(self, draws: Draws) -> dict[Variable, np.ndarray]:
        """The model's free variables, from draws of the coefficients and the eigenvalues."""
        values = self.graph.split(draws.beta)
        values[self.graph.prior] = pairs_of(self.graph.prior, draws, self.d)
        return {item: values[item].astype(item.dtype) for item in self.model.free_RVs}

    def draws_of(self, values: dict[Variable, np.ndarray]) -> Draws:
        """The inverse of :meth:`free_values`."""
        pair = values[self.graph.prior]
        between, within = cone.eigenvalues(pair[:, 0], pair[:, 1], self.d)
        if self.is_precision:
            between, within = 1 / between, 1 / within
        pieces = [values[variable].reshape(len(pair), -1) for variable in self.graph.means]
        return Draws.of_strata(np.hstack([np.empty((len(pair), 0)), *pieces]), between, within)

    def log_likelihood(self, draws: Draws) -> dict[str, np.ndarray]:
        """For each observed variable, the log density of each of its groups under each draw."""
        result = {}
        for contribution in self.source.contributions():
            if contribution.observed:
                shape, occupied = self._layouts[contribution.name]
                values = np.zeros((len(draws.beta), int(np.prod(shape))))
                values[:, occupied] = contribution.log_likelihood(
                    draws.beta, np.expm1(draws.points) / self.d, draws.within
                )
                result[contribution.name] = values.reshape(len(values), *shape)
        return result


def read_priors(graph: ModelGraph, variable: Variable) -> list[CSPrior]:
    """One for each pair of the variable."""
    d, *pairs = (graph.fixed(item, "prior", variable) for item in parameters(variable))
    shape = graph.known[variable].shape
    d, numbers = int(d), np.array([np.broadcast_to(item, shape) for item in pairs], dtype=float)
    is_improper = op_type(variable) is CSImproperRV
    if d < 2 or not np.isfinite(numbers).all() or not (is_improper or (numbers > 0).all()):
        raise NotUnderstood(
            f"The parameters of {variable.name!r} are invalid: d must be at least 2, and alpha "
            f"and lam positive and finite; got d={d} and {numbers.tolist()}."
        )
    items = numbers.reshape(len(pairs), -1, 2).swapaxes(0, 1)
    if is_improper:
        return [CSPrior((alpha[0], 0), (alpha[1], 0), d) for (alpha,) in items]
    build = prior_of_precision if op_type(variable) is CSPrecisionRV else prior_of_covariance
    return [build(d, *item) for item in items]


def pairs_of(variable: Variable, draws: Draws, d: int) -> np.ndarray:
    """The values of a prior's variable, which may be a precision."""
    between, within = draws.between, draws.within
    if op_type(variable) is CSPrecisionRV:
        between, within = 1 / between, 1 / within
    return np.stack(cone.entries(between, within, d), axis=-1)
