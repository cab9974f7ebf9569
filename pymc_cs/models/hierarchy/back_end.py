"""A model that is normal and linear given θ: draw θ from its integral, and then the rest."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from pymc_cs._arguments.sampling import generator
from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.engine.linalg import blocks
from pymc_cs.models.hierarchy.equations import Equations, centred
from pymc_cs.models.hierarchy.integral import Integral
from pymc_cs.models.hierarchy.parts import parts_of, require_few_entries
from pymc_cs.models.hierarchy.priors import Priors
from pymc_cs.models.reading.budget import budget
from pymc_cs.models.reading.forms import CONSTANT
from pymc_cs.models.reading.trace import Trace
from pymc_cs.models.reading.variables import NotUnderstood, quoted
from pymc_cs.models.request import Drawn, Request

_NUMBERS_AT_ONCE = 2**18
_MOST_THREADS = 4


class Hierarchy:
    """The back end for any priors. Building one checks the model, but starts no integral."""

    def __init__(self, trace: Trace, progressbar: bool = True) -> None:
        self.roles, self._progressbar = trace.roles, progressbar
        require_few_entries(self.roles)
        self.roles.centre_priors()
        self.equations = Equations(trace)
        self.priors = Priors(self.roles)
        self.parts = parts_of(self.roles, self.priors, self.equations)
        self.failure: str | None = None

    @cached_property
    def _integrals(self) -> list[Integral]:
        try:
            with np.errstate(all="ignore"), budget(self._progressbar):
                return [Integral(part) for part in self.parts]
        except (NotUnderstood, ImproperPosteriorError) as error:
            self.failure = str(error)
            return []

    @property
    def exact(self) -> bool:
        return len(self._integrals) == len(self.parts)

    @property
    def reason(self) -> str:
        """The verdict in words, which promises less until ``exact`` has run the integrals."""
        theta, gaussian = quoted(self.roles.theta), quoted(self.roles.gaussian)
        verb = "solves" if "_integrals" in vars(self) else "should solve"
        how = f"by an integral over {theta}" if theta else f"since {gaussian} can only be normal"
        how = f"without MCMC, {how}"
        if any(part.is_sampled for part in self.parts) or self.sampling:
            how = f"by importance sampling of {theta}, with all that is normal integrated out"
        return self.failure or f"method='exact' {verb} this model {how}."

    @property
    def sampling(self) -> dict[str, float]:
        """The Monte Carlo error of the integrals that have been run, if any was sampled."""
        found = [item.sampled for item in vars(self).get("_integrals", ()) if item.sampled]
        if not found:
            return {}
        return {
            "effective_size": round(min(item.effective_size for item in found)),
            "log_evidence_error": float(np.linalg.norm([item.log_mass_error for item in found])),
        }

    @property
    def log_evidence(self) -> float | None:
        is_proper = not (self.roles.has_flat_prior or self.roles.model.potentials)
        if not (is_proper and self.exact and all(item.proper for item in self._integrals)):
            return None
        return float(sum(item.log_mass for item in self._integrals))

    def draw(self, request: Request) -> Drawn:
        """Draws of every free variable: independent ones, unless θ is sampled."""
        count, rng = request.chains * request.draws, generator(request.random_seed)
        points = np.empty((count, len(self.priors.start)))
        with np.errstate(all="ignore"):
            for part, integral in zip(self.parts, self._integrals, strict=True):
                points[:, part.coordinates] = integral.draw(count, rng)
        forms = {item: self.equations.forms[item] for item in self.roles.free}
        values = {item: np.empty((count, *form.shape), item.dtype) for item, form in forms.items()}
        width = self.equations.n_slots + max((part.width for part in self.parts), default=0)
        for item in (imputed := self.equations.imputations):
            shape = self.roles.known[item.gaps.unobserved].shape
            values[item.gaps.unobserved] = np.empty((count, *shape), item.gaps.unobserved.dtype)

        def fill(block: slice, stream: np.random.Generator) -> None:
            with np.errstate(all="ignore"):
                scalars = self.equations.scalars.at(self.priors.at(points[block])[0])
                innovations = self._innovations(scalars, stream)
                for item, form in forms.items():
                    values[item][block] = form.at(scalars, innovations)
                for gaps in imputed:
                    values[gaps.gaps.unobserved][block] = gaps.draw(scalars, innovations, stream)

        # Each block has its own stream, so the draws do not depend on the number of threads.
        pieces = list(blocks(count, width, _NUMBERS_AT_ONCE))
        seeds = rng.integers(2**63, size=(len(pieces), 2))
        streams = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]  # the quickest
        fill(pieces[0], streams[0])  # alone, since it computes what the others share
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            list(pool.map(fill, pieces[1:], streams[1:]))
        return Drawn(values)

    @cached_property
    def _unseen(self) -> np.ndarray:
        seen = [item.residuals.trimmed().slots for item in self.equations.observed]
        return np.setdiff1d(np.arange(self.equations.n_slots), np.concatenate([[CONSTANT], *seen]))

    def _innovations(self, scalars: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        out = np.ones((len(scalars), self.equations.n_slots), order="F")
        out[:, self._unseen] = rng.standard_normal((len(scalars), len(self._unseen)))
        for part in self.parts:
            if part.structure:
                part.structure.draw(scalars, out, rng)
        for item in self.equations.innovations:
            if item.zero_sum:
                out[:, item.slots] = centred(out[:, item.slots], item.zero_sum)
        return out
