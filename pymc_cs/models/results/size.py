"""Refusing a request whose result would not fit in memory, before anything is drawn."""

from contextlib import suppress
from math import prod
from typing import Any

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.graph.basic import Variable

from pymc_cs._arguments.memory import require_memory
from pymc_cs.distributions.grouped import LongRV
from pymc_cs.models.reading.evaluate import Values, evaluate
from pymc_cs.models.reading.rewriting import without_draws
from pymc_cs.models.reading.variables import parameters
from pymc_cs.models.results.options import Output


def require_room(model: Any, output: Output, count: int, known: Values, is_nuts: bool) -> None:
    """Raise a ``ValueError`` if ``count`` draws would not fit. ``known`` may have stand-ins."""
    known = dict(known)
    for variable in model.basic_RVs:
        if variable not in known:
            known[variable] = _stand_in(model, variable, known)
    kept = [*model.free_RVs, *model.deterministics]
    if (names := output.var_names) is not None:
        # Only NUTS can drop a free variable as it goes.
        needed = model.free_RVs if output.log_likelihood or not is_nuts else []
        kept = [item for item in kept if item.name in names or item in needed]
    sizes = {repr(item.name): _stand_in(model, item, known).size for item in kept}
    for variable in model.observed_RVs if output.log_likelihood else []:
        op, shape = variable.owner.op, known[variable].shape
        size = prod(shape[: len(shape) - (getattr(op, "ndim_supp", 0) or 0)])
        if isinstance(op, LongRV):
            with suppress(Exception):
                size *= int(evaluate(op.group_codes(*parameters(variable)), known).max()) + 1
        sizes[f"the log-likelihood of {variable.name!r}"] = size
    if sizes:
        largest = max(sizes, key=sizes.__getitem__)
        require_memory(
            2 * count * sum(sizes.values()),  # the draws are copied once on their way to ArviZ
            f"{count:,} draws, with {sizes[largest]:,} value(s) of {largest} in each,",
            "Ask for fewer `draws` or `chains`, or leave out Deterministics (with `var_names`) or "
            "the log-likelihood.",
        )


def _stand_in(model: Any, variable: Variable, known: Values) -> np.ndarray:
    """An array of the variable's shape. A length that cannot be worked out counts as one."""
    if variable in known:
        return known[variable]
    shape = variable.type.shape
    if None in shape:
        with suppress(Exception), np.errstate(all="ignore"):  # any op may fail at a stand-in
            graph = model.rvs_to_values[variable] if variable in model.observed_RVs else variable
            if variable in model.free_RVs:
                (graph,) = without_draws(model, [support_point(variable)])
            return np.asarray(evaluate(graph, dict(known)))
    return np.broadcast_to(np.ones((), variable.dtype), [length or 1 for length in shape])
