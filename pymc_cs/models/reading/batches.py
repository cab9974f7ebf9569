"""Graphs as NumPy functions of many points at once: those of an integral, or a model's draws."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import pytensorf
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import ScalarFromTensor
from pytensor.tensor.blockwise import Blockwise

from pymc_cs.engine.linalg import blocks
from pymc_cs.models.reading.affine import op_name
from pymc_cs.models.reading.evaluate import Values, elementwise, evaluate, inlined, run

# Intermediate values may be far larger than the outputs.
_DRAWS_AT_ONCE = 500
_VARIES_IN_LENGTH = {"ARange", "Nonzero", "Repeat", "Subtensor", "Unique"}


def without_raising(outputs: Sequence[Variable], blockers: Sequence[Variable]) -> list[Variable]:
    """Log densities that are −∞ where a parameter is invalid, as PyMC compiles them."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs, blockers=blockers):
        inputs = [new.get(item, item) for item in node.inputs]
        if isinstance(node.op, CheckParameterValue):
            result, *conditions = inputs
            for item in conditions:
                is_converted = item.owner and isinstance(item.owner.op, ScalarFromTensor)
                result = pt.switch(item.owner.inputs[0] if is_converted else item, result, -np.inf)
            new[node.outputs[0]] = result
        elif any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            new.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return [new.get(output, output) for output in outputs]


class Batched:
    """A graph whose inputs and outputs have one more leading axis. It is never compiled."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], strict: bool = False
    ) -> None:
        wider = {
            item: pt.tensor(dtype=item.dtype, shape=(None, *item.type.shape)) for item in inputs
        }
        self._inputs, self._strict = list(wider.values()), strict
        self._ndims = [output.ndim for output in outputs]
        self._outputs = vectorize_graph(without_raising(outputs, inputs), wider) if outputs else []
        moving, needed = set(self._inputs), list(self._outputs)
        #: The nodes that depend on an input, each with its NumPy function if it has one.
        self.steps: dict[Apply, Any] = {}
        for node in toposort(self._outputs):
            if moving.intersection(node.inputs):
                moving.update(node.outputs)
                needed += node.inputs
                self.steps[node] = None if strict else elementwise(node)
        self._constants: Values = {}
        for item in needed:
            if item not in moving:
                self._constants[item] = evaluate(item, self._constants, strict)

    def __call__(self, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        values = self._constants | dict(zip(self._inputs, arguments, strict=True))
        for node, function in self.steps.items():
            inputs = [values[item] for item in node.inputs]
            results = [function(*inputs)] if function else run(node, inputs, self._strict)
            values.update(zip(node.outputs, results, strict=True))
        results = [np.asarray(values[output]) for output in self._outputs]
        return [
            np.broadcast_to(value, (len(arguments[0]), *value.shape[value.ndim - ndim :]))
            for value, ndim in zip(results, self._ndims, strict=True)
        ]


def evaluate_over_draws(
    output: Variable, draws: Mapping[Variable, np.ndarray], fixed: Mapping[Variable, Variable]
) -> np.ndarray:
    """The output for each draw along the first axis, with ``fixed`` standing in for its keys."""
    inputs, arrays = [variable.type() for variable in draws], list(draws.values())
    leaves = {**dict(zip(draws, inputs, strict=True)), **fixed}
    (output,) = inlined([output], leaves, keep=(OpFromGraph,))

    def points() -> Iterator[Values]:
        for point in zip(*arrays, strict=True):
            yield dict(zip(inputs, map(np.asarray, point), strict=True))

    # Not every op can be vectorised, or be run as it was written. A real fault is raised again.
    with np.errstate(all="ignore"):
        with suppress(Exception):
            batched = Batched(inputs, inlined([output], {}), strict=True)
            if not any(map(_may_be_ragged, batched.steps)):
                pieces = blocks(len(arrays[0]), 1, _DRAWS_AT_ONCE)
                values = [batched([array[at] for array in arrays])[0] for at in pieces]
                return np.concatenate(values, dtype=output.dtype)
        with suppress(Exception):
            values = [evaluate(output, point, strict=True) for point in points()]
            return np.array(values, dtype=output.dtype)
    function = pytensorf.compile(inputs, output, on_unused_input="ignore")
    return np.array([np.array(function(*point.values())) for point in points()], output.dtype)


def _may_be_ragged(node: Apply) -> bool:
    """Whether the length of a batched node's value may differ between draws."""
    if not isinstance(node.op, Blockwise):
        return False
    takes_a_mask = any(item.dtype == "bool" for item in node.inputs)
    is_one_item = op_name(node) == "Subtensor" and not node.op.outputs_sig[0]
    return takes_a_mask or (op_name(node) in _VARIES_IN_LENGTH and not is_one_item)
