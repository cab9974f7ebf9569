"""Finding a point mass in a prior, however small its weight: no integral of a density sees one."""

import numpy as np
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import EQ, NEQ
from pytensor.tensor.random.type import RandomType

from pymc_cs.models.reading.batches import without_raising
from pymc_cs.models.reading.evaluate import evaluate
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.variables import NotUnderstood, distribution_name


def components(roles: Roles, variable: Variable) -> list[Variable]:
    """The distributions that the variable's is made of, as a mixture's is."""
    named = roles.model.basic_RVs
    return [
        item
        for item in ancestors(variable.owner.inputs, named)
        if item not in named and item.owner and isinstance(item.owner.op, MeasurableOp)
    ]


def require_no_point_mass(
    roles: Roles, variable: Variable, value: Variable, log_density: Variable, name: str
) -> None:
    """``log_density`` is the graph of the variable's prior at ``value``."""
    named = roles.model.basic_RVs
    is_constant = any(  # a distribution that draws no random number
        not any(isinstance(item.type, RandomType) for item in ancestors(inputs, named))
        for inputs in (item.owner.inputs for item in [variable, *components(roles, variable)])
    )
    if is_constant or _singles_out_a_value(roles, variable, value, log_density):
        raise NotUnderstood(
            f"The prior of {name!r} ({distribution_name(variable)}) has a point mass; an "
            "exact posterior needs all of its mass in a density."
        )


def _singles_out_a_value(
    roles: Roles, variable: Variable, value: Variable, log_density: Variable
) -> bool:
    """Whether the density tests for a value, and is not continuous from either side of it."""
    blockers = [value, *roles.model.basic_RVs]
    moving, tested = {value}, [np.zeros(0)]
    for node in toposort([log_density], blockers=blockers):
        if moving.intersection(node.inputs):
            moving.update(node.outputs)
            if isinstance(getattr(node.op, "scalar_op", None), EQ | NEQ):
                fixed = [item for item in node.inputs if item not in moving]
                tested += [np.ravel(evaluate(item, dict(roles.known))) for item in fixed]
    points = np.unique(np.concatenate(tested))
    for point in points[np.isfinite(points)]:
        (graph,) = without_raising([log_density], blockers)
        step = max(1e-15 * abs(point), 1e-300)
        at, below, above = (
            evaluate(graph, roles.known | {value: np.full(roles.known[variable].shape, x)})
            for x in (point, point - step, point + step)
        )
        if np.any(np.isfinite(at) & ~np.isclose(at, below) & ~np.isclose(at, above)):
            return True
    return False
