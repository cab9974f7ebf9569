"""Draws of a model's free variables, as the ArviZ data that ``pm.sample`` would return."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable

from pymc_cs._compat import datasets_of, inference_data
from pymc_cs.distributions.grouped import LongRV
from pymc_cs.models.reading.batches import evaluate_over_draws, without_raising
from pymc_cs.models.reading.variables import parameters
from pymc_cs.models.results.options import Output
from pymc_cs.posterior.datasets import as_coordinate, data_set, draw_set

_log = logging.getLogger("pymc_cs")
_IMPUTED = (
    "As in PyMC, the log-likelihood of %r includes the imputed values of its gaps, so it does not "
    "suit `az.loo`. That of `fit` with `us(visit|id)`, or of a CSNormal, leaves the gaps out."
)

FreeValues = Mapping[Variable, np.ndarray]


def _coordinate(labels: tuple) -> np.ndarray:
    is_nested = bool(labels) and isinstance(labels[0], tuple)
    return as_coordinate(pd.Index(labels)) if is_nested else np.array(labels)


class Results:
    """Builds each group of the result. Values have one leading axis: chain after chain."""

    def __init__(self, model: Any, chains: int, output: Output) -> None:
        self.model, self.chains, self.output = model, chains, output
        coords = {name: labels for name, labels in model.coords.items() if labels is not None}
        self.coords = {name: _coordinate(labels) for name, labels in coords.items()} | output.coords
        self.dims = {**model.named_vars_to_dims, **output.dims}

    def _over_draws(self, outputs: Sequence[Variable], values: FreeValues) -> list[np.ndarray]:
        observed = {item: self.model.rvs_to_values[item] for item in self.model.observed_RVs}
        return [evaluate_over_draws(output, values, observed) for output in outputs]

    def posterior(self, values: FreeValues) -> Any:
        """The free variables and the Deterministics that were asked for."""
        model, wanted = self.model, self.output.var_names
        derived = {item.name: item for item in model.deterministics}
        if self.output.include_transformed:
            for item in model.free_RVs:
                if (transform := model.rvs_to_transforms[item]) is not None:
                    name = model.rvs_to_values[item].name
                    derived[name] = transform.forward(item, *item.owner.inputs)
        arrays = {item.name: value for item, value in values.items()}
        if wanted is not None:
            arrays = {name: value for name, value in arrays.items() if name in wanted}
            derived = {name: item for name, item in derived.items() if name in wanted}
        arrays.update(zip(derived, self._over_draws(list(derived.values()), values), strict=True))
        return draw_set(arrays, self.chains, self.dims, self.coords)

    def data(self) -> dict[str, Any]:
        """The observed data and the constant data, of those two groups that have any."""
        groups = {
            "observed_data": find_observations(self.model),
            "constant_data": find_constants(self.model),
        }
        return {
            group: data_set(
                {name: np.array(v) for name, v in arrays.items()}, self.dims, self.coords
            )
            for group, arrays in groups.items()
            if arrays
        }

    def log_likelihood(self, arrays: Mapping[str, np.ndarray]) -> Any:
        """Each group's log density, labelled. Long data get a dimension for their groups."""
        dims, coords = {}, dict(self.coords)
        for name, array in arrays.items():
            op = self.model[name].owner.op
            dims[name] = list(self.dims.get(name, [None] * array.ndim))[: array.ndim - 1]
            if isinstance(op, LongRV):
                dims[name] = [*dims[name][: array.ndim - 2], f"{name}_group"]
                if (labels := op.labels) is not None:
                    coords[f"{name}_group"] = as_coordinate(labels)
        return draw_set(arrays, self.chains, dims, coords)

    def log_likelihood_of_any_model(self, values: FreeValues, may_compile: bool = True) -> Any:
        """The log-likelihood from the model's own graph, and by group for long data."""
        graphs, others = {}, []
        for item in self.model.observed_RVs:
            if isinstance(item.owner.op, LongRV):
                graphs[item.name] = item.owner.op.logp_by_group(item, *parameters(item))
            elif may_compile or isinstance(item.owner.op, PartialObservedRV):
                others.append(item.name)
                if isinstance(item.owner.op, PartialObservedRV):
                    _log.warning(_IMPUTED, item.name)
            else:
                graphs[item.name] = pm.logp(item, self.model.rvs_to_values[item])
        densities = without_raising(list(graphs.values()), self.model.basic_RVs)
        arrays = zip(graphs, self._over_draws(densities, values), strict=True)
        result = self.log_likelihood(dict(arrays))
        if others:
            free = {item.name: value for item, value in values.items()}
            posterior = draw_set(free, self.chains, self.dims, self.coords)
            idata = inference_data({"posterior": posterior})
            pm.compute_log_likelihood(idata, var_names=others, model=self.model, progressbar=False)
            result = datasets_of(idata)["log_likelihood"].merge(result)
        return result

    def free_values(self, posterior: Any) -> dict[Variable, np.ndarray]:
        """The free variables' draws in a sampler's posterior."""
        arrays = {item: posterior[item.name].to_numpy() for item in self.model.free_RVs}
        return {item: array.reshape(-1, *array.shape[2:]) for item, array in arrays.items()}
