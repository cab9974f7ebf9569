"""Evaluating PyTensor graphs node by node in NumPy, so that nothing is compiled.

``Variable.eval`` would compile for seconds, and would silently draw from random ancestors.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.logprob.abstract import MeasurableOp
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType

Values = dict[Variable, Any]


class UnknownValue(Exception):
    """The graph needs a random draw, or an input that has no value."""


def is_unknown_root(variable: Variable) -> bool:
    return variable.owner is None and (
        isinstance(variable.type, RandomType) or not isinstance(variable, Constant | SharedVariable)
    )


def evaluate(variable: Variable, values: Values) -> Any:
    """The value of ``variable``. ``values`` gives the known ones, and gains what is computed."""
    if variable not in values:
        for node in list(toposort([variable], blockers=list(values))):
            results = run(node, [_leaf(item, values) for item in node.inputs])
            for output, result in zip(node.outputs, results, strict=True):
                values.setdefault(output, result)
    return _leaf(variable, values)


def _leaf(variable: Variable, values: Values) -> Any:
    if variable in values:
        return values[variable]
    if is_unknown_root(variable):
        raise UnknownValue
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


def run(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of one node."""
    op = node.op
    if isinstance(op, OpFromGraph):
        inner = dict(zip(op.inner_inputs, inputs, strict=True))
        return [evaluate(output, inner) for output in op.inner_outputs]
    if isinstance(op, Elemwise):
        # PyTensor's Python versions of these loop over the elements.
        if isinstance(op.scalar_op, scalar.Second):
            return [np.broadcast_arrays(*inputs)[1]]
        if isinstance(op.scalar_op, scalar.Cast | scalar.Identity):
            return [np.asarray(inputs[0]).astype(node.outputs[0].dtype)]
    # A copy, because a thunk leaves things on its node that do not pickle.
    node = Apply(op, list(node.inputs), [output.type() for output in node.outputs])
    storage = {item: [value] for item, value in zip(node.inputs, inputs, strict=True)}
    storage |= {item: [None] for item in node.outputs}
    op.make_thunk(node, storage, {item: [True] for item in storage}, [], impl="py")()
    return [storage[item][0] for item in node.outputs]


def inlined(
    outputs: Sequence[Variable],
    leaves: Mapping[Variable, Variable],
    keep: tuple[type, ...] = (),
) -> list[Variable]:
    """The graph with ``leaves`` substituted and nested graphs opened, but for ops in ``keep``."""
    new = dict(leaves)
    for node in toposort(outputs, blockers=list(leaves)):
        inputs = [new.get(item, item) for item in node.inputs]
        if isinstance(node.op, OpFromGraph) and not isinstance(node.op, (MeasurableOp, *keep)):
            inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
            results = inlined(node.op.inner_outputs, inner, keep)
        elif any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            results = node.op.make_node(*inputs).outputs
        else:
            continue
        new.update(zip(node.outputs, results, strict=True))
    return [new.get(output, output) for output in outputs]
