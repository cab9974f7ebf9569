"""A graph as a NumPy function of many points at once, to be called often and never compiled."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import ScalarFromTensor

from pymc_cs.models.reading.evaluate import Values, elementwise, evaluate, run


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
    """Arguments and results have one more leading axis than the graph's inputs and outputs."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs = [
            pt.tensor(dtype=item.dtype, shape=(None, *item.type.shape)) for item in inputs
        ]
        self._ndims = [output.ndim for output in outputs]
        wider = dict(zip(inputs, self._inputs, strict=True))
        self._outputs = vectorize_graph(without_raising(outputs, inputs), wider) if outputs else []
        moving, needed = set(self._inputs), list(self._outputs)
        self._steps: list[tuple[Any, Any]] = []
        for node in toposort(self._outputs):
            if moving.intersection(node.inputs):
                moving.update(node.outputs)
                needed += node.inputs
                function = elementwise(node)
                self._steps.append(
                    (node, partial(_one, function) if function else partial(run, node))
                )
        self._constants: Values = {}
        for item in needed:
            if item not in moving:
                self._constants[item] = evaluate(item, self._constants)

    def __call__(self, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        values = self._constants | dict(zip(self._inputs, arguments, strict=True))
        for node, function in self._steps:
            results = function([values[item] for item in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
        results = [np.asarray(values[output]) for output in self._outputs]
        return [
            np.broadcast_to(value, (len(arguments[0]), *value.shape[value.ndim - ndim :]))
            for value, ndim in zip(results, self._ndims, strict=True)
        ]


def _one(function: Any, inputs: list[Any]) -> list[Any]:
    return [function(*inputs)]
