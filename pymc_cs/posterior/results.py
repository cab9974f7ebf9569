"""A posterior's draws, as the groups of an ArviZ result."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_cs._arguments.checks import whole_number
from pymc_cs._arguments.memory import require_memory
from pymc_cs._progress import SlowProgress
from pymc_cs.engine.data.slopes import INTERCEPT
from pymc_cs.engine.solutions.solution import Draws
from pymc_cs.engine.solver.solver import Solver
from pymc_cs.posterior.datasets import as_coordinate, data_set, draw_set
from pymc_cs.posterior.fitted import Fitted


def require_memory_for_draws(
    fitted: Fitted, draws: int, chains: int, effects: bool, log_likelihood: bool
) -> None:
    """Refuse draws that cannot be held, with the working copies that making them takes."""
    source = fitted.source
    count = whole_number("draws", draws, 1) * whole_number("chains", chains, 1)
    n_groups, remedy = [*map(len, source.sizes)], "Take fewer `draws` or `chains`"
    width = 6 * len(source.terms) + 25 + 10 * len(n_groups)
    widths = source.rows.groupings.widths
    if source.rows.slopes:
        width += 4 * sum(widths) ** 2 + min(len(source.terms), 16) ** 2
    if source.rows.visits:
        width += 12 * fitted.structure.n_parameters
    if effects:
        # Slopes are drawn in their whitened basis, and copied to the user's.
        width += int(np.dot(n_groups, widths)) * (2 if source.rows.slopes else 1)
        remedy += ", or use `group_effects` for the effects"
    if log_likelihood:
        width += 2 * min(n_groups)
    require_memory(count * width, f"{count:,} draws", f"{remedy}.")


def draw_effects(
    fitted: Fitted, draws: Draws, rng: np.random.Generator, progressbar: bool
) -> list[np.ndarray]:
    """For each grouping, draws × groups, to go with these draws."""
    structure = fitted.structure
    points = (
        structure.within_reach(draws.points)
        if fitted.source.rows.groupings.crossed
        else draws.points
    )
    with SlowProgress("Drawing effects", " draws", progressbar, len(points)) as progress:
        return Solver(structure.model).draw_effects(
            points, draws.beta, rng, draws.within, progress
        )[0]


def posterior_groups(
    fitted: Fitted, draws: Draws, effects: list[np.ndarray], chains: int, log_likelihood: bool
) -> dict[str, xr.Dataset]:
    source, structure = fitted.source, fitted.structure
    variables = {"beta": (draws.beta, "term")} if source.terms else {}
    named = variables | structure.draw_variables(draws.points, draws.within)
    coords = {dim: np.array(labels) for dim, labels in structure.coords.items()}
    coords["term"] = np.array(source.terms)
    slopes = source.rows.slopes
    for index, drawn in enumerate(effects):
        if not source.rows.groupings.widths[index]:
            continue
        dim = f"{source.groupings[index]}__factor_dim".replace("/", "_")  # netCDF reads / as a path
        coords[dim] = as_coordinate(source.labels[index])
        columns = [slopes.names[place] for place in slopes.places[index]] if slopes else [INTERCEPT]
        for column, values in zip(columns, np.moveaxis(np.atleast_3d(drawn), 2, 0), strict=True):
            name = f"{1 if column == INTERCEPT else column}|{source.groupings[index]}"
            named[name.replace("/", "_")] = (values, dim)
    arrays = {name: values for name, (values, _) in named.items()}
    dims = {name: [dim] for name, (_, dim) in named.items() if dim}
    groups = {"posterior": draw_set(arrays, chains, dims, coords)}

    if log_likelihood:
        observed = [item for item in source.contributions() if item.observed]
        if not observed:
            raise ValueError("There is no log-likelihood, because nothing was observed.")
        parts = []
        for at in structure.in_blocks(len(draws.within)):
            given = draws.beta[at], structure.ratios(draws.points[at]), draws.within[at]
            parts.append(np.hstack([item.log_likelihood(*given) for item in observed]))
        values = np.vstack(parts)
        coords = {"group": as_coordinate(source.labels[source.rows.groupings.chain[-1]])}
        groups["log_likelihood"] = draw_set({"y": values}, chains, {"y": ["group"]}, coords)
    if responses := source.observed():
        groups["observed_data"] = data_set(responses, {}, {})
    return groups


def only(posterior: xr.Dataset, var_names: Any) -> xr.Dataset:
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in names if name not in posterior.data_vars]:
        raise ValueError(f"`var_names` has {unknown[0]!r}; there are {list(posterior.data_vars)}.")
    return posterior[names]
