"""Evaluating PyTensor graphs node by node in NumPy, so that nothing is compiled.

``Variable.eval`` would compile for seconds, and would silently draw from random ancestors. But a
compiler rewrites a graph, and so avoids overflows that the graph has as it was written. A *strict*
evaluation stops at those, for its caller to turn to the rewritten graph.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import pytensor
from pymc.logprob.abstract import MeasurableOp
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape
from pytensor.tensor.subtensor import Subtensor
from scipy import special

Values = dict[Variable, Any]

_ARITHMETIC = scalar.Add | scalar.Sub | scalar.Mul | scalar.Pow | scalar.Sqr | scalar.Neg


class UnknownValue(Exception):
    """The graph needs a random draw, or an input that has no value."""


class Overflow(ArithmeticError):
    """A node made something infinite or NaN out of finite numbers."""


class IntegerOverflow(Overflow):
    """A node's result does not fit its integer type."""


def is_unknown_root(variable: Variable) -> bool:
    return variable.owner is None and (
        isinstance(variable.type, RandomType) or not isinstance(variable, Constant | SharedVariable)
    )


def evaluate(variable: Variable, values: Values, strict: bool = False) -> Any:
    """The value of ``variable``. ``values`` gives the known ones, and gains what is computed."""
    if variable not in values:
        for node in list(toposort([variable], blockers=list(values))):
            results = run(node, [_leaf(item, values) for item in node.inputs], strict)
            for output, result in zip(node.outputs, results, strict=True):
                values.setdefault(output, result)
    return _leaf(variable, values)


def _leaf(variable: Variable, values: Values) -> Any:
    if variable in values:
        return values[variable]
    if is_unknown_root(variable):
        raise UnknownValue("it needs a random draw")
    return variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)


def run(node: Apply, inputs: Sequence[Any], strict: bool = False) -> list[Any]:
    """The outputs of one node."""
    op = node.op
    if isinstance(op, OpFromGraph):
        inner = dict(zip(op.inner_inputs, inputs, strict=True))
        return [evaluate(output, inner, strict) for output in op.inner_outputs]
    function = elementwise(node)
    outputs = _performed(node, inputs) if function is None else [function(*inputs)]
    if strict:
        if not all(map(_is_finite, outputs)) and all(map(_is_finite, inputs)):
            raise Overflow
        if function and isinstance(op.scalar_op, _ARITHMETIC) and outputs[0].dtype.kind in "iu":
            wide = _numpy_function(op.scalar_op)(*(np.asarray(item, float) for item in inputs))
            if not np.allclose(wide, outputs[0]):
                raise IntegerOverflow(node.outputs[0].dtype)
    return outputs


def _is_finite(value: Any) -> bool:
    is_float = isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "f"
    return not is_float or bool(np.isfinite(value).all())


def _performed(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    if isinstance(getattr(node.op, "core_op", node.op), ViewOp):  # a batch of them would loop
        return [inputs[0]]
    if isinstance(node.op, DimShuffle | Shape | Subtensor | Alloc):  # too common for a thunk each
        node.op.perform(node, inputs, [result := [None]])
        return result
    # A copy, because a thunk leaves things on its node that do not pickle.
    node = Apply(node.op, list(node.inputs), [output.type() for output in node.outputs])
    storage = {item: [value] for item, value in zip(node.inputs, inputs, strict=True)}
    storage |= {item: [None] for item in node.outputs}
    node.op.make_thunk(node, storage, {item: [True] for item in storage}, [], impl="py")()
    return [storage[item][0] for item in node.outputs]


def elementwise(node: Apply) -> Callable[..., np.ndarray] | None:
    """An elementwise node as a NumPy function, where PyTensor's own may loop over the elements."""
    if not isinstance(node.op, Elemwise) or not (function := _numpy_function(node.op.scalar_op)):
        return None
    dtype = np.dtype(node.outputs[0].dtype)
    if dtype == pytensor.config.floatX:  # single precision is for storage, and no part of a model
        dtype = np.dtype(float)
    inner = float if dtype.kind == "f" else None
    return lambda *inputs: np.asarray(function(*[np.asarray(x, inner) for x in inputs]), dtype)


@cache
def _numpy_function(op: Any) -> Any:
    if isinstance(op, scalar.Second):
        return lambda shaped, values: np.broadcast_arrays(shaped, values)[1]
    if isinstance(op, scalar.Cast | scalar.Identity):
        return np.asarray
    if isinstance(op, scalar.Add | scalar.Mul):
        return lambda *terms: reduce(np.add if isinstance(op, scalar.Add) else np.multiply, terms)
    if isinstance(op, scalar.Softplus):
        return lambda x: np.logaddexp(0, x)
    name, n_inputs, n_outputs = getattr(op, "nfunc_spec", None) or ("", 0, 0)
    if n_outputs != 1 or n_inputs != op.nin:
        return None
    module, _, name = name.rpartition(".")
    return getattr({"": np, "numpy": np, "scipy.special": special}.get(module), name, None)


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
