"""The model of one block prior, with means that are known, flat or conjugate."""

import logging
from typing import Any

import numpy as np
from pymc.distributions.continuous import FlatRV

from pymc_cs.exact import cone
from pymc_cs.exact.data.block_data import BlockData
from pymc_cs.exact.data.statistics import Statistics
from pymc_cs.exact.errors import CollinearColumns, ImproperPosteriorError
from pymc_cs.exact.likelihood.blocks import log_likelihood_by_group
from pymc_cs.exact.prior import scale_multipliers
from pymc_cs.exact.solutions.blocks import BlockDraws
from pymc_cs.exact.wishart import BlockPrior, InverseWishart, is_positive_definite
from pymc_cs.models.blocks.graph import BlockGraph
from pymc_cs.models.blocks.normals import NormalRows, shared_design
from pymc_cs.models.reading.variables import NotUnderstood, op_type, parameters, quoted
from pymc_cs.models.understood import Drawn, Request, Understood
from pymc_cs.posterior.blocks.chains import run_chains
from pymc_cs.posterior.blocks.posterior import BlockCSPosterior
from pymc_cs.posterior.blocks.problem import BlockProblem

_log = logging.getLogger("pymc_cs")


class SeveralOutcomes(Understood):
    def __init__(self, model: Any) -> None:
        self._graph = graph = BlockGraph(model)
        d, prior = _read_prior(graph)
        variables = [
            item for item in (*graph.observed, *graph.means) if op_type(item) is not FlatRV
        ]
        normals = [NormalRows(graph, variable, d) for variable in variables]
        names = [name for variable in graph.means for name in graph.entry_names(variable)]
        try:
            designs, self._places = shared_design(graph, normals, names)
        except CollinearColumns as error:
            raise _undetermined([names[index] for index in error.columns]) from None
        pairs = list(zip(normals, designs, strict=True))
        p, q = self._places.shape
        parts = [Statistics.empty(p + q - 1), *(rows.statistics(X) for rows, X in pairs)]
        try:
            data = BlockData(Statistics.stack(parts), q)
        except CollinearColumns as error:
            raise _undetermined([names[i] for i in self._places[error.columns, 0]]) from None
        self._observed = pairs[: len(graph.observed)]
        self._problem = BlockProblem(
            data,
            prior,
            d,
            outcomes=graph.outcome_names(),
            terms=tuple(map(str, range(p))),
            coefficient_names=tuple(names[index] for index in self._places.flat),
            description=f"a PyMC model that observes {quoted(graph.observed) or 'nothing'}",
            prior_description=f"that of {graph.prior.name!r}",
            sizes=np.concatenate([np.zeros(0, int), *(rows.sizes for rows, _ in self._observed)]),
            log_constant=sum(float(rows.log_jacobians.sum()) for rows in normals),
        )

    @property
    def conjugate(self) -> bool:
        return self._problem.closed_form is not None

    @property
    def exact(self) -> bool:
        return self.conjugate

    @property
    def gibbs(self) -> bool:
        return True

    @property
    def posterior(self) -> BlockCSPosterior | None:
        return BlockCSPosterior(self._problem) if self.conjugate else None

    @property
    def log_evidence(self) -> float | None:
        return None if self.posterior is None else self.posterior.log_evidence

    @property
    def reason(self) -> str:
        graph, sizes, d = self._graph, self._problem.sizes, self._problem.d
        free, observed = quoted([graph.prior, *graph.means]), quoted(graph.observed)
        if self.conjugate and not len(sizes):
            return f"Nothing is observed, so the posterior of {free} is the prior."
        if self.conjugate:
            return f"The {len(sizes)} group(s) of {d} in {observed} update {free} in closed form."
        if len(set(sizes)) > 1:
            cause = f"Group sizes are unequal in {observed} ({sizes.min()} to {sizes.max()})"
        elif np.any(sizes < d):
            cause = (
                f"The groups of {observed} have {sizes[0]} members where {graph.prior.name!r} has "
                f"d={d}"
            )
        elif np.any(self._problem.data.sizes < d):
            cause = f"The prior of {quoted(graph.means)} is that of fewer than d={d} members"
        else:
            cause = (
                f"A covariate or the prior of {quoted(graph.means)} acts both within and between "
                "groups"
            )
        return f"{cause}, so there is no closed form; method='gibbs' is much faster than NUTS."

    def draw(self, method: str, request: Request) -> Drawn:
        graph, problem = self._graph, self._problem
        # With nothing observed, the closed form is the prior, and there is nothing to augment.
        if method == "gibbs" and (len(problem.sizes) or not self.conjugate):
            run = run_chains(problem, **vars(request))
            if run.complaint:
                _log.warning(run.complaint)
            draws = run.draws
        else:
            draws = problem.exact_draws(request.draws, request.chains, request.random_seed)
        beta = np.empty((len(draws.beta), self._places.size))
        beta[:, self._places] = draws.beta
        values = graph.split(beta)
        between, within = (self._as_in_model(block) for block in (draws.between, draws.within))
        values[graph.prior] = np.stack(cone.entries(between, within, problem.d), axis=1)
        return Drawn(
            {item: values[item].astype(item.dtype) for item in graph.model.free_RVs}, draws
        )

    def log_likelihood(self, drawn: Drawn) -> dict[str, np.ndarray]:
        draws = drawn.own if isinstance(drawn.own, BlockDraws) else self._draws_of(drawn)
        count, result = len(draws.beta), {}
        for rows, design in self._observed:
            values = np.zeros((count, np.prod(rows.group_shape, dtype=int)))
            values[:, rows.occupied] = rows.log_jacobians + log_likelihood_by_group(
                design, rows.response, rows.codes, *draws, self._problem.d
            )
            result[rows.variable.name] = values.reshape(count, *rows.group_shape)
        return result

    def _draws_of(self, drawn: Drawn) -> BlockDraws:
        blocks = drawn.values[self._graph.prior]
        pieces = [drawn.values[item].reshape(len(blocks), -1) for item in self._graph.means]
        beta = np.hstack([np.empty((len(blocks), 0)), *pieces])[:, self._places]
        eigenblocks = cone.eigenvalues(blocks[:, 0], blocks[:, 1], self._problem.d)
        return BlockDraws(beta, *map(self._as_in_model, eigenblocks))

    def _as_in_model(self, eigenblocks: np.ndarray) -> np.ndarray:
        """From the covariance's to those of the model's prior, or back."""
        if not self._graph.is_precision:
            return eigenblocks
        whiteners = np.linalg.inv(np.linalg.cholesky(eigenblocks))
        return whiteners.mT @ whiteners


def _read_prior(graph: BlockGraph) -> tuple[int, BlockPrior]:
    variable = graph.prior
    d, alpha, lam = (graph.fixed(item, "prior", variable) for item in parameters(variable))
    if d < 2 or not np.all((alpha > 0) & np.isfinite(alpha)) or not is_positive_definite(lam):
        raise NotUnderstood(
            f"The parameters of {variable.name!r} are invalid: d must be at least 2, alpha "
            "positive and finite, and lam symmetric and positive definite."
        )
    multipliers = np.reshape(scale_multipliers(int(d)), (2, 1, 1))
    roots = np.linalg.cholesky(lam / multipliers if graph.is_precision else lam * multipliers).mT
    return int(d), BlockPrior(*map(InverseWishart.of_shape, alpha.tolist(), roots))


def _undetermined(names: list[str]) -> ImproperPosteriorError:
    return ImproperPosteriorError(
        f"The posterior is improper: the data do not determine {', '.join(map(repr, names))}, "
        "whose prior is flat. Drop what is collinear or unused, or give it a proper prior."
    )
