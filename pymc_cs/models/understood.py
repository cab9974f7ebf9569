"""What ``recognize`` and ``sample`` ask of a model that one of the readers understood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from pytensor.graph.basic import Variable

if TYPE_CHECKING:
    from pymc_cs.posterior.blocks.posterior import BlockCSPosterior
    from pymc_cs.posterior.posterior import CSPosterior


@dataclass(frozen=True)
class Request:
    """The draws that are wanted. ``tune`` and ``progressbar`` are for a Gibbs sampler."""

    draws: int
    chains: int
    random_seed: Any
    tune: int | None = None
    progressbar: bool = False


@dataclass(frozen=True)
class Drawn:
    """Draws of every free variable of a model, with one leading axis: chain after chain."""

    values: dict[Variable, np.ndarray]
    #: The same draws in a reader's own form, if it made them: that may have lost fewer digits.
    own: Any = None
    #: The groups of results of the sampler that made them, if any.
    sampler_groups: dict[str, Any] = field(default_factory=dict)


class Understood(ABC):
    """A model that a reader understood.

    A reader is a callable from a model to one of these. It raises ``OtherKind`` for a model that
    is not its business, ``NotUnderstood`` for one that is but has a fault, and
    ``ImproperPosteriorError``. It runs for every method, NUTS too, so it must leave slow work to
    :meth:`draw` and to properties.
    """

    @property
    @abstractmethod
    def conjugate(self) -> bool:
        """Whether the posterior has a closed form."""

    @property
    @abstractmethod
    def reason(self) -> str:
        """Why it has, or why not and which method would work."""

    @property
    def exact(self) -> bool:
        """Whether ``draw("exact", ...)`` will work."""
        return True

    @property
    def gibbs(self) -> bool:
        """Whether ``draw("gibbs", ...)`` will work."""
        return False

    @property
    def method(self) -> str:
        """The ``cs_method`` of exact draws."""
        return "conjugate" if self.conjugate else "quadrature"

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, if it is known and every prior is proper."""
        return None

    @property
    def posterior(self) -> "CSPosterior | BlockCSPosterior | None":
        """The posterior, for a model that one of those classes can describe."""
        return None

    @abstractmethod
    def draw(self, method: str, request: Request) -> Drawn:
        """Draws by ``"exact"`` or by ``"gibbs"``."""

    def log_likelihood(self, drawn: Drawn) -> dict[str, np.ndarray] | None:
        """By observed name: draws × groups (the empty too), or PyMC's shape if not a ``GroupedRV``.

        The draws may be any sampler's. None leaves the work to the distributions' own densities.
        """
        return None

    def reduced_nuts(self, request: Request, kwargs: dict[str, Any]) -> Drawn | None:
        """NUTS on a cheaper model with the same posterior, or None to sample the user's own."""
        return None
