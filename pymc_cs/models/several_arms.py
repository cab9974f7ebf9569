"""A model of independent arms, each with a prior on the cone and means of its own."""

from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_cs.exact.errors import ImproperPosteriorError
from pymc_cs.models.one_grouping import log_evidence_of
from pymc_cs.models.reading.arms import read_arms
from pymc_cs.models.reading.conjugate import pairs_of
from pymc_cs.models.reading.variables import Improper, quoted
from pymc_cs.models.understood import Drawn, Request, Understood
from pymc_cs.posterior.drawing import draw, generator
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.posterior.posterior import CSPosterior, solution_of


class SeveralArms(Understood):
    def __init__(self, model: Any, priors: list[Variable]) -> None:
        self._priors, self._posteriors = priors, []
        self._graph, self._arms = read_arms(model, priors)
        for arm in self._arms:
            try:
                self._posteriors.append(CSPosterior(Fitted.of(arm.source, arm.prior)))
            except ImproperPosteriorError as error:
                raise Improper(f"{error} (The prior is {arm.variable.name!r}.)") from None

    @property
    def conjugate(self) -> bool:
        return all(item.method == "conjugate" for item in self._posteriors)

    @property
    def reason(self) -> str:
        parts = f"The {len(self._arms)} pairs in {quoted(self._priors)} are independent"
        if self.conjugate:
            return f"{parts}, and each is updated in closed form."
        return (
            f"{parts}, but one has unequal or incomplete groups, or a covariate that varies both "
            "within and between them, so there is no closed form; method='exact' still solves it "
            "without MCMC."
        )

    @property
    def gibbs(self) -> bool:
        return True

    @property
    def log_evidence(self) -> float | None:
        return log_evidence_of(self._posteriors, self._graph)

    def draw(self, method: str, request: Request) -> Drawn:
        graph, count = self._graph, request.chains * request.draws
        options = vars(replace(request, random_seed=generator(request.random_seed)))
        beta = np.empty((count, graph.n_coefficients))
        values = {item: np.empty((count, *graph.known[item].shape)) for item in self._priors}
        for arm, posterior in zip(self._arms, self._posteriors, strict=True):
            draws = draw(solution_of(posterior), method, **options)
            beta[:, arm.columns] = draws.beta
            pairs = values[arm.variable].reshape(count, -1, 2)
            pairs[:, arm.index] = pairs_of(arm.variable, draws, posterior.d)
        values |= graph.split(beta)
        return Drawn({item: values[item].astype(item.dtype) for item in graph.model.free_RVs})
