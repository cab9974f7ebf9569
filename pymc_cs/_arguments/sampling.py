"""A seed, and the keywords of ``pm.sample``, which an exact method accepts and mostly ignores."""

import inspect
from functools import cache
from typing import Any

import numpy as np


def require_sampler_keywords(kwargs: dict[str, Any]) -> None:
    """Refuse a keyword that ``pm.sample`` does not take. If there are any, PyMC is imported."""
    if not kwargs:
        return
    known, of_results = _known_keywords()
    if unknown := sorted(set(kwargs) - known):
        raise TypeError(f"`sample` got {unknown[0]!r}, which `pm.sample` does not take either.")
    if unknown := sorted(set(kwargs.get("idata_kwargs") or {}) - of_results):
        raise TypeError(
            f"`idata_kwargs` has {unknown[0]!r}, which `pm.sample` does not take either."
        )
    if kwargs.get("return_inferencedata") is False or kwargs.get("trace") is not None:
        raise ValueError(
            "`sample` always returns ArviZ data, so it takes neither `return_inferencedata=False` "
            "nor `trace`. Use `pm.sample` for those."
        )


@cache
def _known_keywords() -> tuple[set[str], set[str]]:
    """Of ``pm.sample``, and of its ``idata_kwargs``."""
    from pymc.backends.arviz import to_inference_data
    from pymc.sampling import mcmc
    from pymc.step_methods import NUTS, STEP_METHODS
    from pymc.step_methods.hmc.base_hmc import BaseHMC

    known = {step.name for step in STEP_METHODS}
    for function in (mcmc.sample, NUTS.__init__, BaseHMC.__init__):
        known.update(inspect.signature(function).parameters)
    return known, {*inspect.signature(to_inference_data).parameters, "attrs"}


def generator(random_seed: Any) -> np.random.Generator:
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"`random_seed` must be a whole number from 0 up, or a Generator; got {random_seed!r}."
        ) from None
