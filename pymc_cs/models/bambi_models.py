"""A bambi model's PyMC model, and results in the form that its own ``fit`` returns."""

import sys
from typing import Any


def is_bambi(model: Any) -> bool:
    # Nobody has such a model unless bambi is imported, which takes seconds.
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def pymc_model_of(model: Any) -> Any:
    if not model.built:
        model.build()
    return model.backend.model


def kept_names(model: Any) -> list[str]:
    """As in bambi, the mean of each row is left out."""
    inner, of_rows = pymc_model_of(model), model.family.likelihood.params
    derived = [item.name for item in inner.deterministics if item.name not in of_rows]
    return [*(item.name for item in inner.free_RVs), *derived]


def as_from_fit(model: Any, idata: Any, omit_offsets: bool, with_response: bool) -> Any:
    """bambi centres the covariates in its PyMC model, and moves the intercept back in this step."""
    result = model.backend._clean_results(idata, omit_offsets, with_response)
    model.backend.fit = True
    return result
