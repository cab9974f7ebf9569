"""The model of one nested covariance, with flat means."""

from functools import cached_property
from typing import Any

import numpy as np

from pymc_cs.distributions.nested import strata
from pymc_cs.exact.data.rows import RandomTerm, Rows
from pymc_cs.exact.errors import CollinearColumns, ImproperPosteriorError
from pymc_cs.exact.likelihood.outermost import outermost_log_likelihood
from pymc_cs.exact.solutions.balanced_chain import is_balanced_chain
from pymc_cs.exact.solutions.cubature import MOST_PARAMETERS
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.models.reading.nested import NestedReading
from pymc_cs.models.reading.variables import quoted
from pymc_cs.models.understood import Drawn, Request, Understood
from pymc_cs.posterior.drawing import generator
from pymc_cs.structures.base import Specification
from pymc_cs.structures.nested import NestedIntercepts


class Nested(Understood):
    def __init__(self, model: Any) -> None:
        self.reading = reading = NestedReading(model)
        self.graph, self._spans = reading.graph, strata.rows_per_group(reading.d)[1:]
        terms = [name for item in self.graph.means for name in self.graph.entry_names(item)]
        self._data = None
        try:
            if len(reading.rows.z):
                # Innermost first: levels that these data do not tell apart keep their order.
                levels = [
                    RandomTerm(codes, f"level {n}") for n, codes in enumerate(reading.rows.codes)
                ]
                self._data = Rows(list(reading.rows.z.T), levels[::-1])
                _ = self._data.whitened
        except CollinearColumns as error:
            raise _undetermined([terms[index] for index in error.columns]) from None
        if terms and self._data is None:
            raise _undetermined(terms)

    @cached_property
    def conjugate(self) -> bool:
        return self._data is None or is_balanced_chain(self._data, self._spans)

    @property
    def exact(self) -> bool:
        return self.conjugate or self.reading.depth <= MOST_PARAMETERS

    @property
    def reason(self) -> str:
        graph, d = self.graph, tuple(self.reading.d.tolist())
        free, observed = quoted([graph.prior, *graph.means]), quoted(graph.observed)
        if self._data is None:
            return f"Nothing is observed, so the posterior of {free} is the prior."
        sizes = self._data.groupings.sizes[-1]
        if self.conjugate:
            return f"The {len(sizes)} full group(s) of {observed} update {free} in closed form."
        if np.all(sizes == self._spans[-1]):
            cause = f"A covariate of {quoted(graph.means)} varies at more than one level"
        else:
            cause = f"Not every group of {observed} fills the d={d} of {graph.prior.name!r}"
        remedy = "method='exact' still solves it without MCMC"
        if not self.exact:
            remedy = f"without one, at most {MOST_PARAMETERS} levels can be solved exactly"
        return f"{cause}, so there is no closed form; {remedy}."

    @cached_property
    def _solution(self) -> Solution | None:
        if self._data is None:
            return None
        return NestedIntercepts(
            Specification(self._data, self.reading.prior, self._spans.tolist())
        ).solve()

    @property
    def log_evidence(self) -> float | None:
        if self.graph.means or self._solution is None:
            return None
        return self._solution.log_evidence + float(self.reading.rows.log_jacobians.sum())

    def draw(self, method: str, request: Request) -> Drawn:
        count, rng = request.chains * request.draws, generator(request.random_seed)
        if self._solution is None:
            prior = self.reading.prior
            shapes, scales = np.column_stack([prior.within, [prior.shapes, prior.scales]])
            variances = scales / rng.standard_gamma(shapes, (count, len(shapes)))
            beta = np.empty((count, 0))
        else:
            beta, points, within = self._solution.draw(count, rng)
            variances = np.column_stack([within, within[:, None] * np.exp(points)])
        values = self.graph.split(beta)
        values[self.graph.prior] = strata.to_entries(variances[:, ::-1], self.reading.d)
        return Drawn({item: values[item].astype(item.dtype) for item in self.graph.model.free_RVs})

    def log_likelihood(self, drawn: Drawn) -> dict[str, np.ndarray]:
        parts = strata.components_of(drawn.values[self.graph.prior].astype(float))
        count = len(parts)
        pieces = [drawn.values[item].reshape(count, -1) for item in self.graph.means]
        logs = np.empty((count, 0))
        if self._data is not None:
            beta = np.hstack([logs, *pieces])
            logs = outermost_log_likelihood(
                self._data, beta, parts[:, 1:] / parts[:, :1], parts[:, 0]
            )
            logs += self.reading.rows.log_jacobians
        result = {}
        for name, occupied in self.reading.occupied.items():
            own, logs = np.hsplit(logs, [occupied.sum()])
            flat = np.zeros((count, occupied.size))
            flat[:, occupied.ravel()] = own
            result[name] = flat.reshape(count, *occupied.shape)
        return result


def _undetermined(terms: list[str]) -> ImproperPosteriorError:
    return ImproperPosteriorError(
        f"The posterior is improper: the data do not determine {', '.join(map(repr, terms))}, "
        "whose prior is flat. Drop what is collinear or unused, or give it a proper prior."
    )
