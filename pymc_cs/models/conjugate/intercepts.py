"""Conjugate parts with one outcome: a random intercept for one grouping, or for nested ones."""

from functools import cached_property
from typing import Any

import numpy as np

from pymc_cs._arguments.sampling import generator
from pymc_cs.distributions.nested import strata
from pymc_cs.engine.data.rows import RandomTerm, Rows
from pymc_cs.engine.data.whitening import ROUNDING
from pymc_cs.engine.errors import CollinearColumns, ImproperPosteriorError, UnresolvedError
from pymc_cs.engine.prior import MeanSizePrior, prior_of_covariance, prior_of_precision
from pymc_cs.engine.solutions.balanced_chain import BalancedChain, is_balanced_chain
from pymc_cs.engine.solutions.lattice import MOST_PARAMETERS
from pymc_cs.engine.solutions.solution import Draws, Solution
from pymc_cs.engine.strata_prior import StrataPrior
from pymc_cs.models.conjugate import reduced
from pymc_cs.models.conjugate.matching import MatchedPart
from pymc_cs.models.conjugate.part import ConjugatePart
from pymc_cs.models.conjugate.source import ModelSource, contribution_of
from pymc_cs.models.reading.forms import CONSTANT
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.variables import undetermined
from pymc_cs.models.request import Request
from pymc_cs.posterior.drawing import draw
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.posterior.posterior import CSPosterior, solution_of
from pymc_cs.structures.base import Specification
from pymc_cs.structures.nested import NestedIntercepts


class _Intercepts(ConjugatePart):
    """Converts draws between the engine's stratum variances and the entries of a prior's variable.

    The engine orders the strata from the innermost out, and the variable the other way.
    """

    def __init__(self, matched: MatchedPart, roles: Roles) -> None:
        super().__init__(matched, roles)
        self._d = np.atleast_1d(self.prior.d)
        self._spans = strata.rows_per_group(self._d)[1:]
        self._contributions = [contribution_of(normal, self.slots) for normal in self.normals]

    def values_of(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        between = draws.within[:, None] * np.exp(draws.points[:, ::-1])
        variances = np.column_stack([between, draws.within])
        eigenvalues = 1 / variances if self.prior.is_precision else variances
        return draws.beta, strata.to_entries(eigenvalues, self._d)

    def draws_of(self, beta: np.ndarray, entries: np.ndarray) -> Draws:
        eigenvalues = strata.to_eigenvalues(entries, self._d)[:, ::-1]
        variances = 1 / eigenvalues if self.prior.is_precision else eigenvalues
        return Draws.of_strata(beta, variances[:, 1:], variances[:, 0])

    def log_likelihood(self, draws: Draws) -> list[np.ndarray]:
        ratios = np.diff(np.expm1(draws.points), prepend=0) / self._spans
        return [
            item.log_likelihood(draws.beta, ratios, draws.within)
            if item.rows.n_rows
            else np.empty((len(ratios), 0))
            for item in self._contributions[: len(self.observed)]
        ]


class OneGrouping(_Intercepts):
    """A pair on the cone: a closed form, or an integral on the line."""

    coefficient_priors = "pm.Flat or pm.Normal"

    def __init__(self, matched: MatchedPart, roles: Roles) -> None:
        super().__init__(matched, roles)
        d, variable = int(self.prior.d), self.prior.variable
        build = prior_of_precision if self.prior.is_precision else prior_of_covariance
        prior = build(d, self.prior.alpha, self.prior.lam)
        if self.prior.mean_size is not None:
            prior = MeanSizePrior(prior.between, prior.within, d, float(self.prior.mean_size))
        can_grow = len(self.observed) == 1 and self.observed[0].is_repeated
        template = self.observed[0] if can_grow else None
        source = ModelSource(self._contributions, self.terms, d, template)
        try:
            self.posterior = CSPosterior(Fitted.of(source, prior))
            if not prior.proper:
                self._require_more_than_rounding()
        except ImproperPosteriorError as error:
            raise ImproperPosteriorError(f"{error} (The prior is {variable.name!r}.)") from None
        self.conjugate = self.posterior.method == "conjugate"

    def _require_more_than_rounding(self) -> None:
        """Taking a large known mean off the data leaves rounding that the engine sees as noise."""
        offsets = np.concatenate([[], *(item.covariate(CONSTANT) for item in self.normals)])
        if offsets.any():
            solution = solution_of(self.posterior)
            log_ratio = solution.ppf(np.array([0.5]))
            least_variance = solution.scale(log_ratio) / solution.shape * min(np.exp(log_ratio), 1)
            if np.sqrt(least_variance) < ROUNDING * np.abs(offsets).mean():
                raise ImproperPosteriorError(
                    "The posterior is improper: the model fits the data exactly, within groups or "
                    "between them, but for rounding. Use a proper prior, such as CSCovariance."
                )

    @property
    def log_evidence(self) -> float | None:
        if self.roles.has_flat_prior or np.isnan(value := self.posterior.log_evidence):
            return None
        return value

    def draw(self, method: str, request: Request) -> Draws:
        return draw(solution_of(self.posterior), method, **vars(request))

    def reduced_nuts(self, request: Request, kwargs: dict[str, Any]) -> tuple[Draws, dict] | None:
        if not reduced.is_worthwhile(solution := solution_of(self.posterior), kwargs):
            return None
        return reduced.ReducedModel(solution).sample(
            draws=request.draws, chains=request.chains, random_seed=request.random_seed, **kwargs
        )


class NestedGroupings(_Intercepts):
    """A nested covariance: a closed form, or an integral that waits until it is wanted."""

    gibbs = False

    def __init__(self, matched: MatchedPart, roles: Roles) -> None:
        super().__init__(matched, roles)
        shapes, scales = (
            self.prior.alpha[::-1],
            (self.prior.lam * strata.multipliers(self._d))[::-1],
        )
        sizes = None if self.prior.mean_size is None else self.prior.mean_size[::-1]
        self._strata_prior = StrataPrior(shapes[1:], scales[1:], (shapes[0], scales[0]), sizes)
        self.conjugate = bool(self._strata_prior.shares(self._spans).min() == 1)
        self._structure: NestedIntercepts | None = None
        if len(self.sizes):
            rows = self._joined_rows()
            specification = Specification(rows, self._strata_prior, self._spans.tolist())
            self._structure = NestedIntercepts(specification)
            self._structure.require_proper()
            self.conjugate = self.conjugate and is_balanced_chain(rows, self._spans)
        elif self.terms:
            raise undetermined(self.terms)
        else:
            self.failure = "with nothing observed, use pm.sample_prior_predictive"
        self.is_sampled = not self.conjugate and len(self._d) > MOST_PARAMETERS

    def _joined_rows(self) -> Rows:
        """The rows of all the observed variables, which have no group in common."""
        parts, terms = [item.rows for item in self._contributions], []
        for level in range(len(self._d)):
            starts = np.cumsum([0, *(rows.groupings.counts[level] for rows in parts[:-1])])
            codes = [start + rows.codes[level] for start, rows in zip(starts, parts, strict=True)]
            terms.append(RandomTerm(np.concatenate(codes), f"level {len(self._d) - 1 - level}"))
        columns = zip(*([*rows.design().T, rows.response] for rows in parts), strict=True)
        joined = Rows([*map(np.concatenate, columns)], terms)
        try:
            _ = joined.whitened
        except CollinearColumns as error:
            raise undetermined(self.terms[index] for index in error.columns) from None
        return joined

    @cached_property
    def _solution(self) -> Solution | None:
        """The posterior; None if nothing is observed, or if its integral fails."""
        if (structure := self._structure) is None:
            return None
        if self.conjugate:
            return BalancedChain(structure.rows, structure, structure.prior, self._spans)
        try:
            return structure.solve()
        except UnresolvedError as error:
            self.failure = f"method='exact' fails too. {str(error).removesuffix('.')}"
            return None

    @property
    def exact(self) -> bool:
        return self.conjugate or (super().exact and self._solution is not None)

    @property
    def log_evidence(self) -> float | None:
        if self.roles.has_flat_prior or self._solution is None:
            return None
        return self._solution.log_evidence + self.log_jacobian

    @property
    def sampling(self) -> dict[str, float]:
        return self._solution.sampling if self._solution else {}

    def draw(self, method: str, request: Request) -> Draws:
        count, rng = request.chains * request.draws, generator(request.random_seed)
        if self._solution is not None:
            return self._solution.draw(count, rng)
        shapes, scales = self._strata_prior.stacked
        variances = scales / rng.standard_gamma(shapes, (count, len(shapes)))
        return Draws.of_strata(np.empty((count, 0)), variances[:, 1:], variances[:, 0])
