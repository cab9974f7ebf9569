"""A posterior's draws, under the names that no PyMC model gives them."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_cs.exact.solutions.several import Several
from pymc_cs.exact.solutions.solution import Draws, Solution
from pymc_cs.posterior.datasets import ENTRIES, as_coordinate, data_set, draw_set
from pymc_cs.posterior.source import Source


def posterior_groups(
    solution: Solution, source: Source, draws: Draws, chains: int, log_likelihood: bool
) -> dict[str, xr.Dataset]:
    groups = {"posterior": draw_set(*_variables(solution, source, draws, chains))}
    if log_likelihood:
        values, grouping = _log_likelihood(solution, source, draws)
        coords = {"group": as_coordinate(source.groups(grouping).labels)}
        groups["log_likelihood"] = draw_set({"y": values}, chains, {"y": ["group"]}, coords)
    if observed := source.observed():
        groups["observed_data"] = data_set(observed, {}, {})
    return groups


def _variables(solution: Solution, source: Source, draws: Draws, chains: int) -> tuple[Any, ...]:
    components, iccs = solution.components(draws), solution.iccs(draws)
    variance = draws.within + components.sum(axis=1)
    dims, coords = {"beta": ["term"], "sigma": ["entry"]}, {"term": np.array(source.terms)}
    arrays = {**({"beta": draws.beta} if source.terms else {}), "variance": variance}
    # `sigma` is the free variable of `to_model`. Without it, PyMC would predict from its prior.
    if not isinstance(solution, Several):
        arrays |= {"covariance": components[:, 0], "within_variance": draws.within}
        arrays |= {"icc": iccs[:, 0], "sigma": np.column_stack([variance, components])}
        return arrays, chains, dims, coords | {"entry": np.array(ENTRIES)}
    arrays |= {"component": components, "within_variance": draws.within, "icc": iccs}
    dims |= {"component": ["grouping"], "icc": ["grouping"]}
    coords["grouping"] = np.array(source.groupings)
    if not solution.positive:
        chain = list(solution.grouped.groupings.chain)
        arrays["sigma"] = np.column_stack([variance, variance[:, None] * iccs[:, chain]])
        coords["entry"] = np.array(nested_entries(solution, source))
    return arrays, chains, dims, coords


def nested_entries(solution: Several, source: Source) -> list[str]:
    """The variance, and the covariance within a group of each grouping from the finest up."""
    names = (source.groupings[index] for index in solution.grouped.groupings.chain)
    return [ENTRIES[0], *(f"within {name}" for name in names)]


def _log_likelihood(solution: Solution, source: Source, draws: Draws) -> tuple[np.ndarray, int]:
    """Draws × independent groups, and the grouping that those belong to."""
    if isinstance(solution, Several):
        if solution.grouped.groupings.crossed:
            raise ValueError(
                "Crossed groupings tie all the rows together, so there are no independent groups "
                "to give a log-likelihood for. Compare fits by their `log_evidence`."
            )
        return solution.outermost_log_likelihood(draws), solution.grouped.groupings.chain[-1]
    observed = [contribution for contribution in source.contributions() if contribution.observed]
    if not observed:
        raise ValueError("There is no log-likelihood, because nothing was observed.")
    return np.hstack([item.log_likelihood(draws, source.d) for item in observed]), 0


def only(posterior: xr.Dataset, var_names: Any) -> xr.Dataset:
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in names if name not in posterior.data_vars]:
        raise ValueError(f"`var_names` has {unknown[0]!r}; there are {list(posterior.data_vars)}.")
    return posterior[names]
