"""Is this expression affine in those variables, and by which steps?

The answer comes from the graph's structure, never from trying values: a function can look affine
at any number of points. An op that is not listed here is taken to be nonlinear.
"""

from collections.abc import Collection
from typing import Any

import pytensor
from pytensor import scalar
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic, extra_ops
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_cs.distributions.algebra import InversePair
from pymc_cs.models.reading.evaluate import Values

_REARRANGES_ITS_FIRST_INPUT = (
    basic.Alloc,
    basic.ExtractDiag,
    basic.ScalarFromTensor,
    basic.Split,
    basic.TensorFromScalar,
    CheckAndRaise,
    DeepCopyOp,
    DimShuffle,
    extra_ops.Repeat,
    Reshape,
    SpecifyShape,
    ViewOp,
)
_INDEXING = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_ASSIGNING = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}
_LINEAR_ALGEBRA = tuple(f"pytensor.tensor.{name}" for name in ("linalg", "nlinalg", "slinalg"))


def core_op(node: Apply) -> Any:
    """The op, without the wrapper that maps it over elements or batches."""
    if isinstance(node.op, Elemwise):
        return node.op.scalar_op
    return node.op.core_op if isinstance(node.op, Blockwise) else node.op


def operation(node: Apply) -> str:
    """The op's name, for a message."""
    return type(core_op(node)).__name__.lower()


def op_name(node: Apply) -> str | None:
    """The class name of one of PyTensor's own ops, some of which change modules between stacks."""
    kind = type(core_op(node))
    return kind.__name__ if kind.__module__.startswith("pytensor.") else None


def rounds(node: Apply) -> bool:
    """Whether the node works in integers, or in floats that are coarser than the model's."""
    types = [getattr(output.type, "dtype", None) for output in node.outputs]
    types.append(getattr(core_op(node), "acc_dtype", None))
    return any(dtype not in (None, "float64", pytensor.config.floatX) for dtype in types)


def rearranges(node: Apply) -> bool:
    """Whether a linear node only copies entries, and adds none up."""
    op = core_op(node)
    if op_name(node) in _ASSIGNING:
        return bool(op.set_instead_of_inc)
    copies = (*_REARRANGES_ITS_FIRST_INPUT, basic.Join, basic.MakeVector, extra_ops.FillDiagonal)
    return isinstance(op, copies) or op_name(node) in _INDEXING


def summands(node: Apply) -> list[int]:
    """The inputs in which the node is jointly linear."""
    op, everything = core_op(node), list(range(len(node.inputs)))
    if rounds(node):
        return []
    if isinstance(op, scalar.Add | scalar.Sub | scalar.Neg | scalar.Identity | scalar.Cast):
        return everything
    if isinstance(op, basic.MakeVector):
        return everything
    if isinstance(op, scalar.Switch | scalar.Second):
        return everything[1:]
    if isinstance(op, basic.Join):
        return [index for index in everything if node.inputs[index].ndim > 0]  # not the axis
    if isinstance(op, extra_ops.FillDiagonal) or op_name(node) in _ASSIGNING:
        return [0, 1]
    is_sum = (isinstance(op, CAReduce) and isinstance(op.scalar_op, scalar.Add)) or (
        isinstance(op, extra_ops.CumOp) and op.mode == "add"
    )
    if is_sum or isinstance(op, _REARRANGES_ITS_FIRST_INPUT) or op_name(node) in _INDEXING:
        return [0]
    return []


def multiplicands(node: Apply) -> list[int]:
    """The inputs in which the node is linear while all the others are held fixed."""
    op = core_op(node)
    if op_name(node) == "StructuredDot":
        return [1]
    if isinstance(op, scalar.Mul | Dot):
        return list(range(len(node.inputs)))
    return [0] if isinstance(op, scalar.TrueDiv) else []


def is_linear(node: Apply, positions: list[int]) -> bool:
    """Whether the node is linear in these inputs together."""
    is_product = len(positions) == 1 and positions[0] in multiplicands(node)
    return is_product or set(positions) <= set(summands(node))


def transposed(variable: Variable) -> Variable | None:
    """What ``variable`` is the matrix transpose of, if anything."""
    node = variable.owner
    if node is None or not isinstance(node.op, DimShuffle) or node.inputs[0].ndim < 2:
        return None
    *batch, rows, columns = range(node.inputs[0].ndim)
    return node.inputs[0] if list(node.op.new_order) == [*batch, columns, rows] else None


def squared_factor(node: Apply) -> Variable | None:
    """L, if the node is L·Lᵀ, which is how PyMC passes on a ``chol``."""
    if not isinstance(core_op(node), Dot):
        return None
    left, right = node.inputs
    return left if transposed(right) is left or transposed(left) is right else None


def _reads_only_the_shape(node: Apply, position: int) -> bool:
    return position == 0 and isinstance(core_op(node), scalar.Second | Shape | Shape_i)


class Dependence:
    """How one expression depends on the values, not merely the shapes, of some unknowns.

    ``known`` must hold a value of the right shape for every variable of the model. ``steps`` has,
    for each node on a path from an unknown to the expression, the inputs that are on such a path.
    """

    def __init__(self, expression: Variable, unknowns: Collection[Variable], known: Values) -> None:
        self.expression = expression
        moving = set(unknowns)
        # Variables whose very shape may depend on the unknowns, such as x[x > 0].
        reshaping: set[Variable] = set()
        steps: dict[Apply, list[int]] = {}
        for node in toposort([expression], blockers=[*unknowns, *known]):
            positions = [
                position
                for position, item in enumerate(node.inputs)
                if item in reshaping
                or (item in moving and not _reads_only_the_shape(node, position))
            ]
            if positions:
                steps[node] = positions
                moving.update(node.outputs)
                if reshaping.intersection(node.inputs) or not _keeps_its_shape(node, positions):
                    reshaping.update(node.outputs)
        needed = {expression}
        for node, positions in reversed(steps.items()):
            if needed.intersection(node.outputs):
                needed.update(node.inputs[position] for position in positions)
        self.steps = {node: at for node, at in steps.items() if needed.intersection(node.outputs)}
        self.unknowns = [unknown for unknown in unknowns if unknown in needed]

    def first_nonlinear_step(self) -> Apply | None:
        """The node at which the expression stops being affine in the unknowns, if there is one."""
        return next((node for node, at in self.steps.items() if not is_linear(node, at)), None)


def _keeps_its_shape(node: Apply, positions: list[int]) -> bool:
    """Whether the outputs' shapes are the same whatever values these inputs take."""
    if isinstance(node.op, Elemwise | CAReduce | InversePair):
        return True
    if type(core_op(node)).__module__.startswith(_LINEAR_ALGEBRA):
        return True
    return set(positions) <= {*summands(node), *multiplicands(node)}
