"""Unbounded coordinates for a parameter, which cover its prior's support and no more."""

from operator import is_
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval, _default_transform
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Variable

from pymc_cs.models.reading.batches import Batched
from pymc_cs.models.reading.evaluate import evaluate
from pymc_cs.models.reading.rewriting import without_draws
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.variables import NotUnderstood, distribution_name


def transform_of(roles: Roles, variable: Variable) -> tuple[Any, bool]:
    """The transform to use, and whether the model's own is known to leave the support whole."""
    chosen = roles.model.rvs_to_transforms.get(variable)
    default = _default_transform(variable.owner.op, variable)
    if isinstance(chosen, CircularTransform) or isinstance(default, CircularTransform):
        raise NotUnderstood(
            f"{variable.name!r} ({distribution_name(variable)}) is circular; an exact posterior "
            "needs a density on a line."
        )
    # With no transform the posterior is the same, but has an edge.
    if chosen is None or chosen is default or _are_equal(roles, variable, chosen, default):
        return _truncated_support(variable) or default, True
    return chosen, False


def start_of(roles: Roles, variable: Variable, transform: Any) -> np.ndarray:
    """The coordinates of the variable's stand-in, or zero where that is outside its support."""
    if transform is None:
        return roles.known[variable]
    value = pt.as_tensor(roles.known[variable])
    (graph,) = without_draws(roles.model, [transform.forward(value, *variable.owner.inputs)])
    start = evaluate(graph, dict(roles.known))
    return np.where(np.isfinite(start), start, 0.0)


def measured_support(value: Variable, log_density: Variable, start: np.ndarray) -> Interval | None:
    """The interval on which each entry has a density, for a prior that declares none.

    None if that is the whole line, or if the entries do not each have a density.
    """
    if log_density.ndim != value.ndim:
        return None
    function = Batched([value], [log_density])

    def bracket(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of the points with a density, and the one before it."""
        first = np.isfinite(function([points])[0]).argmax(axis=0)[None]
        before = np.maximum(first - 1, 0)
        return np.take_along_axis(points, before, 0)[0], np.take_along_axis(points, first, 0)[0]

    offsets = np.add.outer(1e-9 * np.sinh(np.arange(-200, 201) / 4), np.zeros(start.shape))
    line, bounds = np.sort(np.concatenate([offsets, start + offsets]), axis=0), []
    for points, infinity in ((line, -np.inf), (line[::-1], np.inf)):
        outside, inside = bracket(points)
        is_open = outside == inside
        for _ in range(0 if is_open.all() else 10):
            outside, inside = bracket(np.linspace(outside, inside, 65))
        bounds.append(np.where(is_open, infinity, np.where(inside == 0, 0.0, outside)))
    if np.isinf(bounds).all():
        return None
    return Interval(bounds_fn=lambda *_: tuple(map(pt.as_tensor, bounds)))


def _are_equal(roles: Roles, variable: Variable, chosen: Any, default: Any) -> bool:
    if type(chosen) is not type(default):
        return False
    inputs = variable.owner.inputs
    if isinstance(chosen, Interval) and all(
        map(is_, chosen.args_fn(*inputs), default.args_fn(*inputs))
    ):
        return True
    probe = pt.as_tensor(start_of(roles, variable, default) + 1.5)
    graphs = [item.backward(probe, *inputs) for item in (chosen, default)]
    images = [evaluate(item, dict(roles.known)) for item in without_draws(roles.model, graphs)]
    return bool(np.array_equal(*images))


def _truncated_support(variable: Variable) -> Interval | None:
    """The interval that a truncation shares with its base. PyMC's own ignores the base's bounds."""
    if not isinstance(op := variable.owner.op, TruncatedRV):
        return None
    *inputs, lower, upper = variable.owner.inputs
    base = op.base_rv_op.make_node(*inputs).default_output()
    if (transform := _default_transform(op.base_rv_op, base)) is None:
        return None
    # An exponential or a sigmoid has reached its limit by here.
    ends = [transform.backward(pt.as_tensor(np.float64(x)), *inputs) for x in (-1e3, 1e3)]
    bounds = pt.maximum(lower, pt.minimum(*ends)), pt.minimum(upper, pt.maximum(*ends))
    return Interval(bounds_fn=lambda *_: bounds)
