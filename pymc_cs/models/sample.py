"""``sample``: the exact posterior where a model has one, and NUTS where it has not."""

import logging
import time
from typing import Any

import pymc as pm

from pymc_cs._arguments.checks import one_of, whole_number
from pymc_cs._compat import current_model, datasets_of
from pymc_cs.engine.errors import NotConjugateError
from pymc_cs.models import bambi_models as bambi
from pymc_cs.models.reading.variables import NotUnderstood
from pymc_cs.models.remembered import understand
from pymc_cs.models.request import Drawn, Request
from pymc_cs.models.results.empty_groups import without_empty_groups
from pymc_cs.models.results.groups import Results
from pymc_cs.models.results.options import take_output
from pymc_cs.models.results.size import require_room
from pymc_cs.models.understood import Understood
from pymc_cs.posterior.datasets import timed_result

_log = logging.getLogger("pymc_cs")


def sample(
    draws: int = 1000,
    *,
    chains: int | None = 4,
    model: Any = None,
    method: str = "auto",
    random_seed: Any = None,
    log_likelihood: bool = False,
    **pm_sample_kwargs: Any,
) -> Any:
    """Draw from a model's posterior, in place of ``pm.sample``.

    Parameters
    ----------
    draws, chains : int
        The shape of the result. Exact draws are independent, within chains too. Sampled ones are
        a Markov chain, whose effective size ``az.ess`` gives.
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block. For bambi's, the result is that of
        its own ``fit``, whose ``omit_offsets`` and ``include_response_params`` are taken too.
    method : {"auto", "conjugate", "exact", "prefer_exact", "nuts", "gibbs"}
        ``"auto"`` takes the closed form if the model is conjugate, and otherwise logs why and runs
        NUTS. ``"conjugate"`` insists on the closed form. ``"exact"`` also solves any model that is
        normal and linear given its other parameters, such as a hierarchical model's sds and
        correlations, whatever their priors: up to four by an integral, and up to 80 by importance
        sampling. ``"prefer_exact"`` does that if it can, and otherwise logs why and runs NUTS.
        ``"gibbs"`` is data augmentation, for priors on the cone with flat or conjugate means.
    random_seed : int or numpy.random.Generator, optional
    log_likelihood : bool
        Add the log-likelihood, for ``az.loo``: of each row or, for a ``CSNormal``, of each group
        that has a member.
    **pm_sample_kwargs
        Passed to ``pm.sample``. The exact methods honour ``var_names`` and ``idata_kwargs`` and
        ignore the rest; Gibbs also uses ``tune`` and ``progressbar``.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        As ``pm.sample`` returns. ``posterior.attrs["cs_method"]`` is ``"conjugate"``,
        ``"quadrature"``, ``"sampled"``, ``"nuts"`` or ``"gibbs"``. With the first three and proper
        priors, ``cs_log_evidence`` is the log marginal likelihood. A sampled result also has
        ``cs_effective_size`` and ``cs_log_evidence_error``.

    Raises
    ------
    NotConjugateError
        If the model does not allow the method that was asked for.
    ImproperPosteriorError
        If the model has one prior on the cone and an improper posterior, whatever the method.
    ValueError
        If the result would not fit in memory.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = cs.CSCovariance("sigma", d=3, alpha=(2, 2), lam=(1, 1))
    ...     y = cs.CSNormal("y", mu=pm.Flat("mu"), cov=sigma, observed=[[1, 2, 4], [2, 5, 3]])
    ...     idata = cs.sample(random_seed=1)
    >>> idata.posterior.attrs["cs_method"]
    'conjugate'
    """
    started, kwargs = time.perf_counter(), pm_sample_kwargs
    one_of("method", method, ("auto", "conjugate", "exact", "prefer_exact", "nuts", "gibbs"))
    if bambi.is_bambi(model):
        options = kwargs.pop("omit_offsets", True), kwargs.pop("include_response_params", False)
        if kwargs.get("var_names") is not None:
            raise ValueError("bambi needs all of a model's variables, so leave out `var_names`.")
        kwargs |= {"var_names": bambi.kept_names(model), "model": bambi.pymc_model_of(model)}
        kwargs |= {"method": method, "random_seed": random_seed, "log_likelihood": log_likelihood}
        return bambi.as_from_fit(model, sample(draws, chains=chains, **kwargs), *options)
    draws = whole_number("draws", draws, 1)
    chains = whole_number("chains", 4 if chains is None else chains, 1)
    model = current_model(model)
    output = take_output(model, log_likelihood, kwargs)
    progressbar = bool(kwargs.get("progressbar", True)) and not kwargs.get("quiet")
    try:
        understood = understand(model, progressbar)
        reason = understood.reason
    except NotUnderstood as error:
        understood, reason = None, str(error)
    if method in ("auto", "prefer_exact"):
        method = _chosen(method, understood, reason)

    known = understood.roles.known if understood else {}
    require_room(model, output, draws * chains, known, is_nuts=method == "nuts")
    results = Results(model, chains, output)
    request = Request(draws, chains, random_seed, kwargs.get("tune"), progressbar)
    if method == "nuts":
        drawn = understood.reduced_nuts(request, kwargs) if understood else None
        if drawn is None:
            groups = _from_nuts(results, understood, request, kwargs)
        else:
            groups = _from_draws(results, understood, drawn)
    elif understood and getattr(understood, method):
        drawn = understood.draw("gibbs" if method == "gibbs" else "exact", request)
        groups = _from_draws(results, understood, drawn)
        if method != "gibbs":
            method = "conjugate" if understood.conjugate else "quadrature"
            if sampling := understood.sampling:
                method = "sampled"
                _log.info("The result is sampled. %s", understood.reason)
                groups["posterior"].attrs |= {f"cs_{key}": x for key, x in sampling.items()}
            if (log_evidence := understood.log_evidence) is not None:
                groups["posterior"].attrs["cs_log_evidence"] = log_evidence
    elif understood and method == "gibbs":
        raise NotConjugateError(f"There is no Gibbs sampler for this model. {reason}")
    else:
        raise NotConjugateError(understood.reason if understood else reason)

    if output.log_likelihood:
        wanted = groups["log_likelihood"][output.log_likelihood]
        groups["log_likelihood"] = without_empty_groups(wanted, model)
    idata = timed_result(groups, method, started)
    if output.log_prior:
        pm.stats.compute_log_prior(idata, model=model, progressbar=False)
    return idata


def _chosen(method: str, understood: Understood | None, reason: str) -> str:
    """The method that ``"auto"`` or ``"prefer_exact"`` comes to. NUTS is logged, with why."""
    if understood and understood.conjugate:
        return "conjugate"
    if understood and method == "prefer_exact":
        if understood.exact:
            return "exact"
        reason = understood.reason
    elif understood and understood.may_be_exact:
        reason += " method='prefer_exact' tries that before NUTS."
    _log.warning("Sampling with NUTS. %s", reason)
    return "nuts"


def _from_draws(results: Results, understood: Understood | None, drawn: Drawn) -> dict[str, Any]:
    if of_sampler := drawn.sampler_groups:
        results.chains = of_sampler["posterior"].sizes["chain"]  # fewer, if it was interrupted
    groups = {"posterior": results.posterior(drawn.values), **results.data()}
    if of_sampler:
        groups["sample_stats"] = of_sampler["sample_stats"]
        groups["posterior"].attrs |= of_sampler["posterior"].attrs
    if results.output.log_likelihood:
        groups["log_likelihood"] = _log_likelihood(results, understood, drawn)
    return groups


def _log_likelihood(
    results: Results, understood: Understood | None, drawn: Drawn, may_compile: bool = False
) -> Any:
    arrays = understood.log_likelihood(drawn) if understood else None
    if arrays is None:
        return results.log_likelihood_of_any_model(drawn.values, may_compile)
    return results.log_likelihood(arrays)


def _from_nuts(
    results: Results, understood: Understood | None, request: Request, kwargs: dict[str, Any]
) -> dict[str, Any]:
    model, output = results.model, results.output
    names = output.var_names
    if names is not None and output.log_likelihood:
        names = list(dict.fromkeys([*names, *(item.name for item in model.free_RVs)]))
    idata = pm.sample(
        request.draws,
        chains=request.chains,
        random_seed=request.random_seed,
        model=model,
        var_names=names,
        **kwargs,
    )
    # nutpie adds groups that are empty.
    groups = {name: group for name, group in datasets_of(idata).items() if group.data_vars}
    if output.log_likelihood:
        results.chains = groups["posterior"].sizes["chain"]  # fewer, if sampling was interrupted
        drawn = Drawn(results.free_values(groups["posterior"]))
        groups["log_likelihood"] = _log_likelihood(results, understood, drawn, may_compile=True)
    if output.var_names is not None:
        kept = [name for name in groups["posterior"].data_vars if name in output.var_names]
        groups["posterior"] = groups["posterior"][kept]
    return groups
