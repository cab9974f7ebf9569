"""Whether a PyMC model has an exact posterior, and why not."""

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from pymc_cs._compat import current_model
from pymc_cs.exact.errors import ImproperPosteriorError
from pymc_cs.models.reading.conjugate import Reading
from pymc_cs.models.reading.variables import NotUnderstood
from pymc_cs.posterior.posterior import CSPosterior, posterior_of


@dataclass(frozen=True, repr=False)
class Conjugacy:
    """What :func:`recognize` found.

    Attributes
    ----------
    conjugate : bool
        Whether the posterior has a closed form.
    reason : str
        Why; if not, the variable at fault and what would mend it.
    posterior : CSPosterior or None
        The exact posterior. It is there for conjugate models, and for those that need only the
        one-dimensional integral of ``sample(method="exact")``.
    """

    conjugate: bool
    reason: str
    posterior: CSPosterior | None = None

    def __bool__(self) -> bool:
        return self.conjugate

    @property
    def _verdict(self) -> str:
        return "Conjugate" if self.conjugate else "Not conjugate"

    def __repr__(self) -> str:
        return f"{self._verdict}. {self.reason}"

    def _repr_html_(self) -> str:
        return f"<p><strong>{self._verdict}.</strong> {escape(self.reason)}</p>"


def recognize(model: Any = None) -> Conjugacy:
    """Find out whether a model's posterior is exact, without compiling or sampling anything.

    Values in ``pm.Data`` are read now. Whatever is not fully understood counts as not conjugate.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.CSCovariance("sigma", d=3, alpha=(2, 2), lam=(1, 1))
    ...     y = cs.CSNormal("y", mu=pm.Flat("mu"), cov=sigma, observed=[[1, 2, 4], [2, 5, 3]])
    ...     cs.recognize().conjugate
    True
    """
    try:
        return examine(current_model(model))[0]
    except ImproperPosteriorError as error:
        return Conjugacy(False, str(error))


def examine(model: Any) -> tuple[Conjugacy, Reading | None]:
    """The verdict and the reading behind it. An improper posterior is an error."""
    try:
        with np.errstate(all="ignore"):  # what comes out infinite is refused by name
            reading = Reading(model)
    except NotUnderstood as error:
        return Conjugacy(False, str(error)), None
    except Exception as error:
        # Any op may be in the graph, and may fail at a stand-in value where a sampler would not.
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        return Conjugacy(False, f"The model's graph could not be evaluated ({cause})."), None
    try:
        posterior = posterior_of(reading.source, reading.prior, prior_name=None)
    except ImproperPosteriorError as error:
        raise ImproperPosteriorError(
            f"{error} (The prior is {reading.graph.prior.name!r}.)"
        ) from None
    conjugate = posterior.method == "conjugate"
    reason = _why_conjugate(reading) if conjugate else _why_not_closed(reading)
    return Conjugacy(conjugate, reason, posterior), reading


def _names(variables: list) -> str:
    return " and ".join(repr(variable.name) for variable in variables)


def _why_conjugate(reading: Reading) -> str:
    graph, n_groups = reading.graph, len(reading.source.sizes)
    free = _names([graph.prior, *graph.means])
    if not n_groups:
        return f"Nothing is observed, so the posterior of {free} is the prior."
    return (
        f"The {n_groups} group(s) of {reading.d} in {_names(graph.observed)} update {free} in "
        "closed form."
    )


def _why_not_closed(reading: Reading) -> str:
    graph, sizes = reading.graph, reading.source.statistics.sizes
    short = [
        repr(contribution.name)
        for contribution in reading.source.contributions()
        if np.any(contribution.statistics().sizes < reading.d)
    ]
    if sizes.min() < sizes.max():
        cause = f"Group sizes are unequal in {' and '.join(short)} ({sizes.min()} to {sizes.max()})"
    elif short:
        cause = (
            f"The groups of {' and '.join(short)} have {sizes.max()} members where "
            f"{graph.prior.name!r} has d={reading.d}"
        )
    else:
        cause = f"A covariate of {_names(graph.means)} varies both within and between groups"
    return f"{cause}, so there is no closed form; method='exact' still solves it without MCMC."
