"""The model of one prior on the cone, with means that are flat or conjugate."""

from typing import Any

import numpy as np
from pymc.distributions.continuous import FlatRV
from pytensor.graph.basic import Variable

from pymc_cs.exact.errors import ImproperPosteriorError
from pymc_cs.exact.solutions.solution import Draws
from pymc_cs.models import reduced
from pymc_cs.models.reading.conjugate import Reading
from pymc_cs.models.reading.graph import ModelGraph
from pymc_cs.models.reading.variables import op_type, quoted
from pymc_cs.models.understood import Drawn, Request, Understood
from pymc_cs.posterior.drawing import draw
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.posterior.posterior import CSPosterior, solution_of


class OneGrouping(Understood):
    def __init__(self, model: Any, prior: Variable) -> None:
        self.reading = reading = Reading(model, prior)
        try:
            self._posterior = CSPosterior(Fitted.of(reading.source, reading.prior))
        except ImproperPosteriorError as error:
            raise ImproperPosteriorError(
                f"{error} (The prior is {reading.graph.prior.name!r}.)"
            ) from None

    @property
    def conjugate(self) -> bool:
        return self._posterior.method == "conjugate"

    @property
    def reason(self) -> str:
        return (_why_conjugate if self.conjugate else _why_not_closed)(self.reading)

    @property
    def gibbs(self) -> bool:
        return True

    @property
    def log_evidence(self) -> float | None:
        return log_evidence_of([self._posterior], self.reading.graph)

    @property
    def posterior(self) -> CSPosterior:
        return self._posterior

    def draw(self, method: str, request: Request) -> Drawn:
        draws = draw(solution_of(self._posterior), method, **vars(request))
        return Drawn(self.reading.free_values(draws), draws)

    def log_likelihood(self, drawn: Drawn) -> dict[str, np.ndarray]:
        is_own = isinstance(drawn.own, Draws)
        return self.reading.log_likelihood(
            drawn.own if is_own else self.reading.draws_of(drawn.values)
        )

    def reduced_nuts(self, request: Request, kwargs: dict[str, Any]) -> Drawn | None:
        solution = solution_of(self._posterior)
        if not reduced.is_worthwhile(solution, kwargs):
            return None
        draws, groups = reduced.ReducedModel(solution).sample(
            draws=request.draws, chains=request.chains, random_seed=request.random_seed, **kwargs
        )
        return Drawn(self.reading.free_values(draws), draws, groups)


def log_evidence_of(posteriors: list[CSPosterior], graph: ModelGraph) -> float | None:
    """None unless every prior is proper."""
    total = float(sum(item.log_evidence for item in posteriors))
    is_flat = any(op_type(item) is FlatRV for item in graph.means)
    return None if is_flat or np.isnan(total) else total


def _why_conjugate(reading: Reading) -> str:
    graph, n_groups = reading.graph, len(reading.source.sizes[0])
    free = quoted([graph.prior, *graph.means])
    if not n_groups:
        return f"Nothing is observed, so the posterior of {free} is the prior."
    return (
        f"The {n_groups} group(s) of {reading.d} in {quoted(graph.observed)} update {free} in "
        "closed form."
    )


def _why_not_closed(reading: Reading) -> str:
    graph, sizes = reading.graph, reading.source.sizes[0]
    short = [
        repr(contribution.name)
        for contribution in reading.source.contributions()
        if contribution.observed and np.any(contribution.statistics().sizes < reading.d)
    ]
    means = [
        repr(contribution.name)
        for contribution in reading.source.contributions()
        if not contribution.observed and np.any(contribution.statistics().sizes < reading.d)
    ]
    if means:
        cause = (
            f"The prior of {' and '.join(means)} is that of one mean for each member (regression "
            f"coefficients take pm.Flat or pm.Normal), but for fewer than d={reading.d} members"
        )
    elif sizes.min() < sizes.max():
        cause = f"Group sizes are unequal in {' and '.join(short)} ({sizes.min()} to {sizes.max()})"
    elif short:
        cause = (
            f"The groups of {' and '.join(short)} have {sizes.max()} members where "
            f"{graph.prior.name!r} has d={reading.d}"
        )
    else:
        cause = f"A covariate of {quoted(graph.means)} varies both within and between groups"
    return f"{cause}, so there is no closed form; method='exact' still solves it without MCMC."
