"""Every call from a conjugate part to the engine: one adapter for each family."""

import logging
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pymc.distributions.continuous import FlatRV

from pymc_cs.distributions.improper import CSImproperRV
from pymc_cs.distributions.nested import strata
from pymc_cs.engine import cone
from pymc_cs.engine.data.rows import RandomTerm, Rows
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.errors import CollinearColumns, ImproperPosteriorError
from pymc_cs.engine.linalg import cholesky_of_rows
from pymc_cs.engine.outcomes import block_cone
from pymc_cs.engine.prior import CSPrior, prior_of_covariance, prior_of_precision
from pymc_cs.engine.solutions.balanced_chain import is_balanced_chain
from pymc_cs.engine.solutions.lattice import MOST_PARAMETERS
from pymc_cs.engine.solutions.solution import Draws, Solution
from pymc_cs.engine.solver.outermost import outermost_log_likelihood
from pymc_cs.engine.strata_prior import StrataPrior
from pymc_cs.models import reduced
from pymc_cs.models.conjugate.matching import MatchedPart
from pymc_cs.models.conjugate.outcomes import outcome_names, shared_design
from pymc_cs.models.conjugate.part import ConjugatePart, undetermined
from pymc_cs.models.conjugate.normals import Residuals
from pymc_cs.models.conjugate.source import ModelSource
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.variables import op_type, quoted
from pymc_cs.models.request import Request
from pymc_cs.posterior.drawing import draw, generator
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.posterior.posterior import CSPosterior, solution_of
from pymc_cs.structures.base import Specification
from pymc_cs.structures.nested import NestedIntercepts

_log = logging.getLogger("pymc_cs")


class OneGrouping(ConjugatePart):
    """A pair on the cone: a closed form, or an integral on the line."""

    coefficient_priors = "pm.Flat or pm.Normal"

    def __init__(self, matched: MatchedPart, roles: Roles) -> None:
        super().__init__(matched, roles)
        self._d, variable, numbers = int(self.prior.d), self.prior.variable, self.prior.numbers
        if op_type(variable) is CSImproperRV:
            prior = CSPrior((numbers[0][0], 0), (numbers[0][1], 0), self._d)
        else:
            build = prior_of_precision if self.prior.is_precision else prior_of_covariance
            prior = build(self._d, *numbers)
        self._source = ModelSource.of(matched)
        try:
            self.posterior = CSPosterior(Fitted.of(self._source, prior))
        except ImproperPosteriorError as error:
            raise ImproperPosteriorError(f"{error} (The prior is {variable.name!r}.)") from None
        self.conjugate = self.posterior.method == "conjugate"

    @property
    def log_evidence(self) -> float | None:
        is_flat = any(op_type(item) is FlatRV for item in self.roles.gaussian)
        return None if is_flat or np.isnan(value := self.posterior.log_evidence) else value

    def draw(self, method: str, request: Request) -> Draws:
        return draw(solution_of(self.posterior), method, **vars(request))

    def reduced_nuts(self, request: Request, kwargs: dict[str, Any]) -> tuple[Draws, dict] | None:
        """Draws by NUTS on the sufficient statistics, and its groups of results, if worthwhile."""
        if not reduced.is_worthwhile(solution := solution_of(self.posterior), kwargs):
            return None
        return reduced.ReducedModel(solution).sample(
            draws=request.draws, chains=request.chains, random_seed=request.random_seed, **kwargs
        )

    def values_of(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        eigenvalues = map(self._flipped, (draws.between, draws.within))
        return draws.beta, np.stack(cone.entries(*eigenvalues, self._d), axis=1)

    def draws_of(self, beta: np.ndarray, entries: np.ndarray) -> Draws:
        between, within = map(self._flipped, cone.eigenvalues(*entries.T, self._d))
        return Draws.of_strata(beta, between, within)

    def _flipped(self, eigenvalues: np.ndarray) -> np.ndarray:
        return 1 / eigenvalues if self.prior.is_precision else eigenvalues

    def log_likelihood(self, draws: Draws) -> list[np.ndarray]:
        ratios = np.expm1(draws.points) / self._d
        observed = [item for item in self._source.contributions() if item.observed]
        return [item.log_likelihood(draws.beta, ratios, draws.within) for item in observed]


class NestedGroupings(ConjugatePart):
    """A nested covariance. Its draws are the coefficients, and the values of its variable."""

    gibbs = False

    def __init__(self, matched: MatchedPart, roles: Roles) -> None:
        super().__init__(matched, roles)
        d, (alpha, lam) = self.prior.d, self.prior.numbers
        self._shapes, self._scales = alpha[::-1], (lam * strata.multipliers(d))[::-1]
        self._spans, self._data = strata.rows_per_group(d)[1:], None
        if len(self.sizes):
            columns = [[*map(item.covariate, self.slots), item.response()] for item in self.normals]
            # Innermost first: levels that these data do not tell apart keep their order.
            codes = [
                _joined(level) for level in zip(*(item.codes for item in self.normals), strict=True)
            ]
            try:
                z = [np.concatenate(column) for column in zip(*columns, strict=True)]
                levels = [RandomTerm(level, f"level {n}") for n, level in enumerate(codes)]
                self._data = Rows(z, levels[::-1])
                _ = self._data.whitened
            except CollinearColumns as error:
                raise undetermined(self.terms[index] for index in error.columns) from None
        elif self.terms:
            raise undetermined(self.terms)
        self.conjugate = self._data is None or is_balanced_chain(self._data, self._spans)
        if not self.conjugate and len(d) > MOST_PARAMETERS:
            self.exact = False
            self.remedy = f"without one, at most {MOST_PARAMETERS} levels can be solved exactly"

    @cached_property
    def _solution(self) -> Solution | None:
        if self._data is None:
            return None
        prior = StrataPrior(self._shapes[1:], self._scales[1:], (self._shapes[0], self._scales[0]))
        return NestedIntercepts(Specification(self._data, prior, self._spans.tolist())).solve()

    @property
    def log_evidence(self) -> float | None:
        if self.terms or self._solution is None:
            return None
        return self._solution.log_evidence + sum(item.log_jacobians.sum() for item in self.normals)

    def draw(self, method: str, request: Request) -> tuple[np.ndarray, np.ndarray]:
        count, rng = request.chains * request.draws, generator(request.random_seed)
        if self._solution is None:
            gammas = rng.standard_gamma(self._shapes, (count, len(self._shapes)))
            beta, variances = np.empty((count, 0)), self._scales / gammas
        else:
            beta, points, within = self._solution.draw(count, rng)
            variances = np.column_stack([within, within[:, None] * np.exp(points)])
        return beta, strata.to_entries(variances[:, ::-1], self.prior.d)

    def values_of(self, draws: Any) -> tuple[np.ndarray, np.ndarray]:
        return draws

    def draws_of(self, beta: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return beta, entries

    def log_likelihood(self, draws: Any) -> list[np.ndarray]:
        beta, parts = draws[0], strata.components_of(draws[1])
        logs = np.empty((len(beta), 0))
        if self._data is not None:
            ratios = parts[:, 1:] / parts[:, :1]
            logs = outermost_log_likelihood(self._data, beta, ratios, parts[:, 0])
        pieces = np.hsplit(logs, np.cumsum([len(item.sizes) for item in self.normals]))
        return [
            piece + item.log_jacobians for piece, item in zip(pieces, self.normals, strict=False)
        ]


def _joined(codes: tuple[np.ndarray, ...]) -> np.ndarray:
    """The group codes of several variables, one after another, with no group in common."""
    starts = np.cumsum([0, *(item.max(initial=-1) + 1 for item in codes)])
    return np.concatenate([start + item for start, item in zip(starts, codes, strict=False)])


class SeveralOutcomes(ConjugatePart):
    """A pair of blocks: a closed form, or Gibbs. Its imports wait, to keep a first call quick."""

    remedy = "method='gibbs' is much faster than NUTS"

    def __init__(self, matched: MatchedPart, roles: Roles) -> None:
        from pymc_cs.engine.outcomes.data import BlockData
        from pymc_cs.posterior.blocks.posterior import BlockCSPosterior
        from pymc_cs.posterior.blocks.problem import BlockProblem

        super().__init__(matched, roles)
        self._d, (alpha, lam) = int(self.prior.d), self.prior.numbers
        self._designs, self._places = shared_design(matched, q := lam.shape[-1])
        statistics = map(_block_statistics, self.normals, self._designs)
        nothing = Statistics.empty(len(self._places) + q - 1)
        try:
            data = BlockData(Statistics.stack([nothing, *statistics]), q)
        except CollinearColumns as error:
            raise undetermined(self.terms[at] for at in self._places[error.columns, 0]) from None
        self._problem = BlockProblem(
            data,
            block_cone.block_prior(self._d, alpha, lam, self.prior.is_precision),
            self._d,
            outcomes=outcome_names(roles, q),
            terms=tuple(map(str, range(len(self._places)))),
            coefficient_names=tuple(self.terms[index] for index in self._places.flat),
            description=f"a PyMC model that observes {quoted(roles.observed) or 'nothing'}",
            prior_description=f"that of {self.prior.variable.name!r}",
            sizes=self.sizes,
            log_constant=float(sum(item.log_jacobians.sum() for item in self.normals)),
        )
        self.conjugate = self.exact = self._problem.closed_form is not None
        self.posterior = BlockCSPosterior(self._problem) if self.conjugate else None

    @property
    def log_evidence(self) -> float | None:
        return None if self.posterior is None else self.posterior.log_evidence

    def draw(self, method: str, request: Request) -> Any:
        from pymc_cs.posterior.blocks.chains import run_chains

        # With nothing observed, the closed form is the prior, and there is nothing to augment.
        if method != "gibbs" or (self.conjugate and not len(self.sizes)):
            return self._problem.exact_draws(request.draws, request.chains, request.random_seed)
        run = run_chains(self._problem, **vars(request))
        if run.complaint:
            _log.warning(run.complaint)
        return run.draws

    def values_of(self, draws: Any) -> tuple[np.ndarray, np.ndarray]:
        beta = np.empty((len(draws.beta), self._places.size))
        beta[:, self._places] = draws.beta
        eigenblocks = map(self._flipped, (draws.between, draws.within))
        return beta, np.stack(cone.entries(*eigenblocks, self._d), axis=1)

    def draws_of(self, beta: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, ...]:
        eigenblocks = cone.eigenvalues(entries[:, 0], entries[:, 1], self._d)
        return beta[:, self._places], *map(self._flipped, eigenblocks)

    def _flipped(self, eigenblocks: np.ndarray) -> np.ndarray:
        return block_cone.inverse(eigenblocks) if self.prior.is_precision else eigenblocks

    def log_likelihood(self, draws: Any) -> list[np.ndarray]:
        from pymc_cs.engine.outcomes.likelihood import log_likelihood_by_group

        beta, between, within = draws
        return [
            item.log_jacobians
            + log_likelihood_by_group(
                X, item.response(), item.codes[0], beta, between, within, self._d
            )
            for item, X in zip(self.observed, self._designs, strict=False)
        ]


def _block_statistics(normal: Residuals, design: np.ndarray) -> Statistics:
    """The statistics of [X Y]. A row of an ``MvNormal`` is √size × the mean of a group."""
    z, size = np.hstack([design, normal.response()]), normal.mean_of
    nothing = Statistics.empty(z.shape[1] - 1)
    if size == 0 or not len(z):
        return replace(nothing, within=cholesky_of_rows(z), n_rows=len(z))
    if size is not None:
        return Statistics(nothing.within, np.full(len(z), size), z / np.sqrt(size), len(z))
    return Statistics.of_columns(list(z.T), normal.codes[0], len(normal.sizes))


#: By the name of a family.
ADAPTERS = {"plain": OneGrouping, "nested": NestedGroupings, "block": SeveralOutcomes}
