"""What is asked of a conjugate part of any family, and the words for its verdict."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pymc_cs.models.conjugate.matching import MatchedPart, shown
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.variables import quoted
from pymc_cs.models.request import Request


class ConjugatePart(ABC):
    """One conjugate prior with its normals and coefficients, as a model that the engine solves.

    Building one may raise ``ImproperPosteriorError``. It is built for every method, NUTS too, so
    slow work is left to :meth:`draw` and to properties.
    """

    gibbs = True
    #: Why a part that has no closed form has no integral either, or what to do in its place.
    failure: str | None = None
    #: The priors that regression coefficients can have.
    coefficient_priors = "pm.Flat"
    conjugate: bool
    is_sampled = False
    posterior: Any = None

    def __init__(self, matched: MatchedPart, roles: Roles) -> None:
        self.prior, self.slots, self.terms = matched.prior, matched.slots, matched.terms
        self.normals, self.roles = matched.normals, roles
        self.observed = [normal for normal in self.normals if normal.observed]
        #: The sizes of the observed groups that have a member.
        self.sizes = np.concatenate([np.zeros(0, int), *(item.sizes for item in self.observed)])

    @property
    def exact(self) -> bool:
        """Whether ``draw("exact", ...)`` will work."""
        return self.conjugate or not self.failure

    @property
    def sampling(self) -> dict[str, float]:
        """What users are told of the Monte Carlo error. It is empty unless ``is_sampled``."""
        return {}

    @property
    def log_jacobian(self) -> float:
        """The log Jacobian of rescaling all the rows to the prior's covariance."""
        return float(sum(normal.log_jacobians.sum() for normal in self.normals))

    @property
    @abstractmethod
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, if it is known."""

    @abstractmethod
    def draw(self, method: str, request: Request) -> Any:
        """The engine's draws, by ``"exact"`` or by ``"gibbs"``."""

    @abstractmethod
    def values_of(self, draws: Any) -> tuple[np.ndarray, np.ndarray]:
        """Draws × coefficients, and the draws of the prior's variable, from the engine's draws."""

    @abstractmethod
    def draws_of(self, beta: np.ndarray, entries: np.ndarray) -> Any:
        """The engine's draws, from those of the coefficients and of the prior's variable."""

    @abstractmethod
    def log_likelihood(self, draws: Any) -> list[np.ndarray]:
        """Each observed variable's log-likelihood, as draws × its groups that have a member."""

    def reduced_nuts(self, request: Request, kwargs: dict[str, Any]) -> tuple[Any, dict] | None:
        """Draws by NUTS on sufficient statistics, and the sampler's results; None if no quicker."""
        return None

    @property
    def reason(self) -> str:
        """Why there is a closed form, or why not and which method would work."""
        if not self.conjugate:
            how = "by importance sampling" if self.is_sampled else "without MCMC"
            remedy = self.failure or f"method='exact' still solves it {how}"
            return f"{self._obstacle()}, so there is no closed form; {remedy}."
        free = quoted([self.prior.variable, *self.roles.gaussian])
        if not len(self.sizes):
            return f"Nothing is observed, so the posterior of {free} is the prior."
        return (
            f"The {len(self.sizes)} group(s) of {shown(self.prior.d)} in "
            f"{quoted(self.roles.observed)} update {free} in closed form."
        )

    def _obstacle(self) -> str:
        d, sizes, prior = self.prior.d, self.sizes, repr(self.prior.variable.name)
        if (mean_size := self.prior.mean_size) is not None and np.max(mean_size) < d.prod():
            return f"The `mean_size` of {prior} is less than a full group"
        short = [
            item
            for item in self.normals
            if item.mean_of != 0 and np.any(item.sizes * (item.mean_of or 1) < d.prod())
        ]
        names, means = quoted(item.variable for item in short), quoted(self.roles.gaussian)
        if priors := quoted(item.variable for item in short if not item.observed):
            return (
                f"The prior of {priors} is that of members' means (regression coefficients take "
                f"{self.coefficient_priors}), but for fewer than d={d} members"
            )
        if d.ndim and short:
            return f"Not every group of {names} fills the d={shown(d)} of {prior}"
        if d.ndim:
            return f"A covariate of {means} varies at more than one level"
        if short and sizes.min() < sizes.max():
            return f"Group sizes are unequal in {names} ({sizes.min()} to {sizes.max()})"
        if short:
            return f"The groups of {names} have {sizes.max()} members where {prior} has d={d}"
        return f"A covariate or the prior of {means} acts both within and between groups"
