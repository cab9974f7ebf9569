"""What ``recognize`` and ``sample`` ask of a model: it is traced once, and given to a back end."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor
from pytensor.graph.basic import Variable

from pymc_cs._arguments.sampling import generator
from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.models.reading.budget import budget
from pymc_cs.models.reading.families import PLAIN
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.trace import Trace
from pymc_cs.models.reading.variables import NotUnderstood, blaming, quoted, require_valid_groups
from pymc_cs.models.request import Drawn, Request

if TYPE_CHECKING:
    from pymc_cs.models.conjugate.part import ConjugatePart
    from pymc_cs.models.hierarchy.back_end import Hierarchy


class Understood:
    """A model whose ``parts`` are all conjugate, or else one that its ``hierarchy`` integrates.

    Building one starts no integral of a hierarchy. It raises ``NotUnderstood``, ``InvalidGroups``
    and, for a model with one conjugate prior, ``ImproperPosteriorError``.
    """

    def __init__(self, model: Any, progressbar: bool = True) -> None:
        require_valid_groups(model)
        self._progressbar = progressbar
        # PyTensor would take a stack trace for each new variable, which is slow.
        with budget(progressbar), pytensor.config.change_flags(traceback__limit=0):
            self._read(model)

    def _read(self, model: Any) -> None:
        with blaming("The model's graph"):
            self.roles = roles = Roles(model)
            trace = Trace(roles)
        self.parts: list[ConjugatePart] = []
        self.hierarchy: Hierarchy | None = None
        self._slots, self._not_closed, matched = trace.slots, "", []
        try:
            if roles.priors or roles.family is not PLAIN:
                # Imported here, since an ordinary hierarchy needs none of their many modules.
                from pymc_cs.models.conjugate.back_ends import BACK_ENDS
                from pymc_cs.models.conjugate.matching import conjugate_parts

                _require_a_plain_density(roles)
                with blaming("The model's graph"):
                    matched = conjugate_parts(trace)
                    self.parts = [BACK_ENDS[roles.family.name](item, roles) for item in matched]
        except ImproperPosteriorError as error:
            # With several parts NUTS is allowed to try, as it is for a hierarchy.
            raise error if len(matched) == 1 else NotUnderstood(str(error)) from None
        except NotUnderstood as error:
            if roles.family is not PLAIN and not model.potentials:
                raise
            self._not_closed = str(error)
        if not self.parts:
            self.hierarchy = self._hierarchy_of(trace)

    def _hierarchy_of(self, trace: Trace) -> "Hierarchy":
        from pymc_cs.models.hierarchy.back_end import Hierarchy  # slow to import

        try:
            with blaming("The model's graph"):
                return Hierarchy(trace, self._progressbar)
        except (NotUnderstood, ImproperPosteriorError) as error:
            is_repeated = self._not_closed.partition(";")[0] == str(error).partition(";")[0]
            reason = f"{'' if is_repeated else self._not_closed} {error}"
            raise NotUnderstood(reason.strip()) from None

    @property
    def _back_ends(self) -> list[Any]:
        return self.parts or [self.hierarchy]

    @property
    def conjugate(self) -> bool:
        """Whether the posterior has a closed form."""
        return bool(self.parts) and all(part.conjugate for part in self.parts)

    @property
    def exact(self) -> bool:
        """Whether ``draw("exact", ...)`` will work. This computes a hierarchy's integrals."""
        return all(item.exact for item in self._back_ends)

    @property
    def may_be_exact(self) -> bool:
        """Whether nothing that is known so far rules ``exact`` out. This computes nothing."""
        return not any(item.failure for item in self._back_ends)

    @property
    def gibbs(self) -> bool:
        """Whether ``draw("gibbs", ...)`` will work."""
        return bool(self.parts) and all(part.gibbs for part in self.parts)

    @property
    def reason(self) -> str:
        """Why there is a closed form, or why not and which method would work."""
        if len(self._back_ends) == 1:
            return f"{self._not_closed} {self._back_ends[0].reason}".strip()
        pairs = f"The {len(self.parts)} pairs in {quoted(self.roles.priors)} are independent"
        if self.conjugate:
            return f"{pairs}, and each is updated in closed form."
        return f"{pairs}. {next(part.reason for part in self.parts if not part.conjugate)}"

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, if that of every part is known."""
        terms = [item.log_evidence for item in self._back_ends]
        return None if None in terms else float(sum(terms))

    @property
    def sampling(self) -> dict[str, float]:
        """What users are told of the Monte Carlo error, once ``exact`` has been asked."""
        return self._back_ends[0].sampling  # of several conjugate parts, none is sampled

    @property
    def posterior(self) -> Any:
        """The ``CSPosterior`` or ``BlockCSPosterior`` of a model that has one; else None."""
        return self.parts[0].posterior if len(self.parts) == 1 else None

    def draw(self, method: str, request: Request) -> Drawn:
        """Draws of every free variable, by ``"exact"`` or by ``"gibbs"``."""
        if self.hierarchy:
            return self.hierarchy.draw(request)
        request = replace(request, random_seed=generator(request.random_seed))
        return self.drawn([part.draw(method, request) for part in self.parts])

    def reduced_nuts(self, request: Request, kwargs: dict[str, Any]) -> Drawn | None:
        """NUTS on a cheaper model with the same posterior, or None to sample the user's own."""
        result = self.parts[0].reduced_nuts(request, kwargs) if len(self.parts) == 1 else None
        return result and replace(self.drawn([result[0]]), sampler_groups=result[1])

    def drawn(self, by_part: list[Any]) -> Drawn:
        """The values of the model's free variables, from the engine's draws for each part."""
        pairs = [part.values_of(draws) for part, draws in zip(self.parts, by_part, strict=True)]
        count = len(pairs[0][0])
        beta = np.empty((count, sum(len(part.slots) for part in self.parts)))
        batches: dict[Variable, list[np.ndarray]] = {prior: [] for prior in self.roles.priors}
        for part, (coefficients, entries) in zip(self.parts, pairs, strict=True):
            beta[:, part.slots - 1] = coefficients
            batches[part.prior.variable].append(entries)
        values = {item: beta.take(slots - 1, axis=1) for item, slots in self._slots.items()}
        for prior, batch in batches.items():
            values[prior] = np.stack(batch, axis=1).reshape(count, *self.roles.known[prior].shape)
        values = {item: values[item].astype(item.dtype, copy=False) for item in self.roles.free}
        return Drawn(values, by_part)

    def log_likelihood(self, drawn: Drawn) -> dict[str, np.ndarray] | None:
        """Each observed variable's log-likelihood, as draws × groups with the empty ones at zero.

        The draws may be any sampler's. It is None for a hierarchy, whose graph has to be evaluated.
        """
        if not self.parts:
            return None
        count, result = len(drawn.values[self.roles.priors[0]]), {}
        for part, draws in zip(self.parts, drawn.by_part or self._by_part(drawn), strict=True):
            for normal, logs in zip(part.observed, part.log_likelihood(draws), strict=True):
                if (name := normal.variable.name) not in result:
                    result[name] = np.zeros((count, *normal.group_shape))
                result[name].reshape(count, -1)[:, normal.occupied] = logs
        return {item.name: result[item.name] for item in self.roles.observed}

    def _by_part(self, drawn: Drawn) -> list[Any]:
        """The engine's draws for each part, from the values of the model's free variables."""
        count, by_part = len(drawn.values[self.roles.priors[0]]), []
        pieces = [drawn.values[item].reshape(count, -1) for item in self._slots]
        beta = np.hstack([np.empty((count, 0)), *pieces])
        for part in self.parts:
            values = drawn.values[variable := part.prior.variable]
            batch = values.reshape(count, -1, *values.shape[-variable.owner.op.ndim_supp :])
            entries = batch[:, part.prior.index].astype(float)
            by_part.append(part.draws_of(beta[:, part.slots - 1], entries))
        return by_part


def _require_a_plain_density(roles: Roles) -> None:
    """Refuse what the conjugate back ends do not read, and a hierarchy does."""
    if potentials := roles.model.potentials:
        raise NotUnderstood(f"The Potential {quoted(potentials)} changes the conjugate prior.")
    if roles.gaps:
        raise NotUnderstood(
            f"{roles.gaps[0].whole.name!r} has imputed values; for a closed form, use CSNormal, "
            "which takes NaN as it is."
        )
