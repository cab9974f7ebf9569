"""Evaluating a model's expressions for every draw of its free variables."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

import numpy as np
from pymc import pytensorf
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import TensorType

from pymc_cs.engine.linalg import blocks
from pymc_cs.models.reading.affine import op_name
from pymc_cs.models.reading.evaluate import Values, evaluate, inlined

# Intermediate values may be far larger than the outputs.
_DRAWS_AT_ONCE = 500
_VARIES_IN_LENGTH = {"ARange", "Nonzero", "Repeat", "Subtensor", "Unique"}

Leaves = Mapping[Variable, np.ndarray]


def evaluate_over_draws(
    outputs: Sequence[Variable], draws: Leaves, fixed: Mapping[Variable, Variable]
) -> list[np.ndarray]:
    """Each output for each draw along the first axis, with ``fixed`` standing in for its keys."""
    single = {variable: variable.type() for variable in draws}
    leaves = {single[variable]: values for variable, values in draws.items()}
    closed = inlined(outputs, {**single, **fixed}, keep=(OpFromGraph,))
    return [_over_draws(output, leaves) for output in closed]


def _over_draws(output: Variable, leaves: Leaves) -> np.ndarray:
    count = len(next(iter(leaves.values())))

    def points() -> Iterator[Values]:
        for index in range(count):
            yield {leaf: np.asarray(draws[index]) for leaf, draws in leaves.items()}

    # Not every op can be vectorised, or be run as it was written. A real fault is raised again.
    with np.errstate(all="ignore"):
        with suppress(Exception):
            (opened,) = inlined([output], {})
            if (result := _vectorised(opened, leaves, count)) is not None:
                return result
        with suppress(Exception):
            values = [evaluate(output, point, strict=True) for point in points()]
            return np.array(values, dtype=output.dtype)
    function = pytensorf.compile(list(leaves), output, on_unused_input="ignore")
    return np.array([np.array(function(*point.values())) for point in points()], output.dtype)


def _vectorised(output: Variable, leaves: Leaves, count: int) -> np.ndarray | None:
    """None if some value's length may differ between draws, which no batch can hold."""
    batched = {leaf: TensorType(leaf.dtype, (None, *leaf.type.shape))() for leaf in leaves}
    many = vectorize_graph(output, batched)
    for node in toposort([many]):
        if isinstance(node.op, Blockwise):
            takes_a_mask = any(item.dtype == "bool" for item in node.inputs)
            is_one_item = op_name(node) == "Subtensor" and not node.op.outputs_sig[0]
            if takes_a_mask or (op_name(node) in _VARIES_IN_LENGTH and not is_one_item):
                return None
    result = None
    for block in blocks(count, 1, _DRAWS_AT_ONCE):
        given = {batched[leaf]: leaves[leaf][block] for leaf in leaves}
        value = np.asarray(evaluate(many, given, strict=True))
        if result is None:
            result = np.empty((count, *value.shape[value.ndim - output.ndim :]), output.dtype)
        result[block] = value
    return result
