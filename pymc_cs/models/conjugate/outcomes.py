"""The conjugate part with several outcomes, which must all have the same design."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cs.engine import cone
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.errors import CollinearColumns
from pymc_cs.engine.linalg import cholesky_of_rows
from pymc_cs.engine.outcomes import block_cone
from pymc_cs.engine.outcomes.data import BlockData
from pymc_cs.engine.outcomes.likelihood import log_likelihood_by_group
from pymc_cs.models.conjugate.matching import MatchedPart
from pymc_cs.models.conjugate.normals import NormalRows
from pymc_cs.models.conjugate.part import ConjugatePart
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.variables import NotUnderstood, quoted, undetermined
from pymc_cs.models.request import Request
from pymc_cs.posterior.blocks.chains import run_chains
from pymc_cs.posterior.blocks.posterior import BlockCSPosterior
from pymc_cs.posterior.blocks.problem import BlockProblem

_log = logging.getLogger("pymc_cs")


class SeveralOutcomes(ConjugatePart):
    """A pair of blocks: a closed form, or Gibbs."""

    failure = "method='gibbs' is much faster than NUTS"

    def __init__(self, matched: MatchedPart, roles: Roles) -> None:
        super().__init__(matched, roles)
        self._d, alpha, lam = int(self.prior.d), self.prior.alpha, self.prior.lam
        self._designs, self._places = _shared_design(matched, q := lam.shape[-1])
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
            outcomes=_outcome_names(roles, q),
            terms=tuple(map(str, range(len(self._places)))),
            coefficient_names=tuple(self.terms[index] for index in self._places.flat),
            description=f"a PyMC model that observes {quoted(roles.observed) or 'nothing'}",
            prior_description=f"that of {self.prior.variable.name!r}",
            sizes=self.sizes,
            log_constant=self.log_jacobian,
        )
        self.conjugate = self._problem.closed_form is not None
        self.posterior = BlockCSPosterior(self._problem) if self.conjugate else None

    @property
    def log_evidence(self) -> float | None:
        return None if self.posterior is None else self.posterior.log_evidence

    def draw(self, method: str, request: Request) -> Any:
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
        between, within = map(self._inverted_if_precision, (draws.between, draws.within))
        return beta, np.stack(cone.entries(between, within, self._d), axis=1)

    def draws_of(self, beta: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, ...]:
        eigenblocks = cone.eigenvalues(entries[:, 0], entries[:, 1], self._d)
        return beta[:, self._places], *map(self._inverted_if_precision, eigenblocks)

    def _inverted_if_precision(self, eigenblocks: np.ndarray) -> np.ndarray:
        return block_cone.inverse(eigenblocks) if self.prior.is_precision else eigenblocks

    def log_likelihood(self, draws: Any) -> list[np.ndarray]:
        beta, between, within = draws
        return [
            item.log_jacobians
            + log_likelihood_by_group(
                X, item.response(), item.codes[0], beta, between, within, self._d
            )
            for item, X in zip(self.observed, self._designs, strict=False)
        ]


def _block_statistics(normal: NormalRows, design: np.ndarray) -> Statistics:
    """The statistics of [X Y]. A row of an ``MvNormal`` is √size × the mean of a group."""
    z, size = np.hstack([design, normal.response()]), normal.mean_of
    nothing = Statistics.empty(z.shape[1] - 1)
    if size == 0 or not len(z):
        return replace(nothing, within=cholesky_of_rows(z), n_rows=len(z))
    if size is not None:
        return Statistics(nothing.within, np.full(len(z), size), z / np.sqrt(size), len(z))
    return Statistics.of_columns(list(z.T), normal.codes[0], len(normal.sizes))


def _shared_design(part: MatchedPart, q: int) -> tuple[list[np.ndarray], np.ndarray]:
    """X for each normal, and where among the part's coefficients each of terms × outcomes is."""
    names, places = part.terms, dict[bytes, list[int | None]]()
    for normal in part.normals:
        normal.require_room(len(part.slots) // q)
    for index, slot in enumerate(part.slots):
        slope = np.vstack([np.empty((0, q)), *(item.covariate(slot) for item in part.normals)])
        moved = np.flatnonzero(slope.any(axis=0))
        if len(moved) == 0:
            raise undetermined([names[index]])
        if len(moved) > 1:
            raise _not_shared(f"{names[index]!r} is in the means of several outcomes")
        # Adding zero makes one thing of 0 and −0.
        row = places.setdefault((slope[:, moved[0]] + 0.0).tobytes(), [None] * q)
        if (twin := row[moved[0]]) is not None:
            raise undetermined([names[twin], names[index]])
        row[moved[0]] = index
    for row in places.values():
        if None in row:
            name = next(names[index] for index in row if index is not None)
            raise _not_shared(f"The covariate of {name!r} is not in the mean of every outcome")
    stops = np.cumsum([0, *(item.present.sum() for item in part.normals)])
    design = np.frombuffer(b"".join(places)).reshape(len(places), stops[-1]).T
    return np.split(design, stops[1:])[:-1], np.array([*places.values()], int).reshape(-1, q)


def _not_shared(cause: str) -> NotUnderstood:
    return NotUnderstood(
        f"{cause}; an exact posterior needs the same covariates for all outcomes, each with "
        "coefficients of its own, as in X @ beta."
    )


def _outcome_names(roles: Roles, q: int) -> tuple[str, ...]:
    """The labels of the last dimension of the data or of the prior; or else numbers."""
    for variable in (*roles.observed, *roles.priors):
        dims = roles.model.named_vars_to_dims.get(variable.name) or [None]
        labels = tuple(map(str, roles.model.coords.get(dims[-1]) or ()))
        if len(set(labels)) == len(labels) == q:
            return labels
    return tuple(map(str, range(q)))
