"""Evaluating a model's expressions for every draw of its free variables."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import TensorType

from pymc_cs.exact.data.statistics import blocks
from pymc_cs.models.reading.affine import op_name
from pymc_cs.models.reading.evaluate import evaluate, inlined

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
    return [_over_draws(output, leaves) for output in inlined(outputs, {**single, **fixed})]


def _over_draws(output: Variable, leaves: Leaves) -> np.ndarray:
    count = len(next(iter(leaves.values())))
    # Not every op can be vectorised. A real fault is raised again by the loop.
    with suppress(Exception):
        if (result := _vectorised(output, leaves, count)) is not None:
            return result
    values = [
        evaluate(output, {leaf: np.asarray(draws[index]) for leaf, draws in leaves.items()})
        for index in range(count)
    ]
    return np.array(values, dtype=output.dtype)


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
        value = np.asarray(evaluate(many, {batched[leaf]: leaves[leaf][block] for leaf in leaves}))
        if result is None:
            result = np.empty((count, *value.shape[value.ndim - output.ndim :]), output.dtype)
        result[block] = value
    return result
