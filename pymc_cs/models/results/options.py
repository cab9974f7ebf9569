"""Sorting the keywords of ``pm.sample`` into those that shape the result and those that tune."""

from dataclasses import dataclass
from typing import Any

from pymc_cs._arguments.sampling import require_sampler_keywords


@dataclass(frozen=True)
class Output:
    """What the result is to hold, whichever method fills it."""

    var_names: list[str] | None
    #: The observed variables whose log-likelihood is wanted.
    log_likelihood: list[str]
    log_prior: bool
    include_transformed: bool
    coords: dict[str, Any]
    dims: dict[str, Any]


def take_output(model: Any, log_likelihood: bool, kwargs: dict[str, Any]) -> Output:
    """Check the keywords, and take out of ``kwargs`` what every method must honour."""
    require_sampler_keywords(kwargs)
    var_names = kwargs.pop("var_names", None)
    if var_names is not None:
        var_names = [var_names] if isinstance(var_names, str) else list(var_names)
        known = [item.name for item in (*model.free_RVs, *model.deterministics, *model.value_vars)]
        if unknown := [name for name in var_names if name not in known]:
            raise ValueError(f"`var_names` has {unknown[0]!r}, which the model does not sample.")

    options = dict(kwargs.pop("idata_kwargs", None) or {})
    asked = options.pop("log_likelihood", False)
    observed = [item.name for item in model.observed_RVs]
    names = observed if log_likelihood or asked is True else list(asked or [])
    if unknown := [name for name in names if name not in observed]:
        raise ValueError(f"`log_likelihood` has {unknown[0]!r}, which is not observed.")
    log_prior = bool(options.pop("log_prior", False))
    if options:
        kwargs["idata_kwargs"] = options
    return Output(
        var_names,
        names,
        log_prior,
        bool(options.get("include_transformed")),
        dict(options.get("coords") or {}),
        dict(options.get("dims") or {}),
    )
