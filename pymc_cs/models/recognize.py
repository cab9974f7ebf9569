"""Whether a PyMC model has an exact posterior, and why not."""

from dataclasses import dataclass
from html import escape
from typing import Any

from pymc_cs._compat import current_model
from pymc_cs.distributions.grouped import InvalidGroups
from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.models.bambi_models import is_bambi, pymc_model_of
from pymc_cs.models.reading.variables import NotUnderstood
from pymc_cs.models.remembered import remember, understand
from pymc_cs.posterior.blocks.posterior import BlockCSPosterior
from pymc_cs.posterior.posterior import CSPosterior


@dataclass(frozen=True, repr=False)
class Conjugacy:
    """What :func:`recognize` found.

    Attributes
    ----------
    conjugate : bool
        Whether the posterior has a closed form.
    reason : str
        Why; if not, the variable at fault and what would mend it.
    posterior : CSPosterior, BlockCSPosterior or None
        The exact posterior. It is there for conjugate models, and for those that need only the
        one-dimensional integral of ``sample(method="exact")``, if they have one pair.
    exact : bool
        Whether ``sample(method="exact")`` will work. If not, ``reason`` names the variable.
    """

    conjugate: bool
    reason: str
    posterior: CSPosterior | BlockCSPosterior | None = None
    exact: bool = False

    def __bool__(self) -> bool:
        return self.conjugate

    @property
    def _verdict(self) -> str:
        if self.conjugate:
            return "Conjugate"
        return "Solvable without NUTS" if self.exact else "Left to NUTS"

    def __repr__(self) -> str:
        return f"{self._verdict}. {self.reason}"

    def _repr_html_(self) -> str:
        return f"<p><strong>{self._verdict}.</strong> {escape(self.reason)}</p>"


def recognize(model: Any = None) -> Conjugacy:
    """Find out whether a model's posterior is exact, without compiling or sampling anything.

    Values in ``pm.Data`` are read now. Whatever is not fully understood counts as not conjugate.
    Where an exact posterior needs an integral, that is computed, to see that it passes its checks.
    A :func:`sample` of the same model and data then uses it, and does not compute it again.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.CSCovariance("sigma", d=3, alpha=(2, 2), lam=(1, 1))
    ...     y = cs.CSNormal("y", mu=pm.Flat("mu"), cov=sigma, observed=[[1, 2, 4], [2, 5, 3]])
    ...     cs.recognize().conjugate
    True
    """
    model = pymc_model_of(model) if is_bambi(model) else model
    try:
        understood = understand(current_model(model), progressbar=True)
    except (NotUnderstood, InvalidGroups, ImproperPosteriorError) as error:
        return Conjugacy(False, str(error))
    exact = understood.exact  # first, for the reason to tell what became of the integral
    remember(understood)
    return Conjugacy(understood.conjugate, understood.reason, understood.posterior, exact)
