"""Is this covariance a positive constant times the matrix that the prior describes?

Between the prior and the likelihood there may be linear maps, inverses, and a Cholesky triangle
multiplied out again. Each of those keeps an expression linear in one pair: the prior's own, or that
of its inverse. So an expression is described by its two images, at the pairs (1, 0) and (0, 1).
"""

from dataclasses import dataclass

import numpy as np
from pytensor import scalar
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_cs.distributions.algebra import InversePair
from pymc_cs.models.reading.affine import Dependence, NotAffine, core_op, op_name
from pymc_cs.models.reading.evaluate import Values, evaluate

_UNIT_PAIRS = np.eye(2)


class NotCompoundSymmetric(Exception):
    """The message completes the phrase "the covariance ..."."""


@dataclass(frozen=True)
class Form:
    """A linear function of the prior's pair or, if ``inverted_at`` is a size, of its inverse's."""

    images: np.ndarray
    inverted_at: int | None = None

    def multiples(self, is_matrix: bool) -> np.ndarray:
        """The positive multiple of the pair, or of its matrix, that each item of the batch is."""
        if is_matrix:
            eye = np.eye(self.images.shape[-1])
            unit, multiple = np.stack([eye, 1 - eye]), self.images[0, ..., :1, :1]
        else:
            unit, multiple = _UNIT_PAIRS, self.images[0, ..., :1]
        if self.images.shape[1 - unit.ndim :] != unit.shape[1:] or not all(
            np.all(np.abs(image - multiple * pattern) <= 1e-13 * np.abs(multiple))
            for image, pattern in zip(self.images, unit, strict=True)
        ):
            raise NotCompoundSymmetric("is not a constant multiple of the prior's matrix")
        if not np.all((multiple > 0) & np.isfinite(multiple)):
            raise NotCompoundSymmetric(
                "multiplies the prior's matrix by a number that is not positive"
            )
        return multiple.reshape(multiple.shape[: 1 - unit.ndim])


def form_of(expression: Variable, prior: Variable, known: Values) -> Form:
    """Describe an expression that depends on no unknown but ``prior``."""
    steps = Dependence(expression, [prior], known).steps
    breaks = [
        node.outputs[0] for node in steps if _is_inverse(node) or _triangle_of(node) is not None
    ]
    linear = Dependence(expression, [prior, *breaks], known)
    try:
        linear.require_affine()
    except NotAffine as error:
        raise NotCompoundSymmetric(
            f"is not linear in the prior (it uses {error.operation})"
        ) from None
    parts = {
        part: Form(_UNIT_PAIRS) if part is prior else _across(part.owner, prior, known)
        for part in linear.unknowns
    }
    sizes = {form.inverted_at for form in parts.values()}
    if len(sizes) != 1:
        raise NotCompoundSymmetric("mixes the prior's matrix with its inverse")
    if linear.offset({part: np.zeros_like(form.images[0]) for part, form in parts.items()}).any():
        raise NotCompoundSymmetric("adds a constant, such as a jitter, to the prior's matrix")
    images = [
        linear.linear_part({part: form.images[index] for part, form in parts.items()})
        for index in range(2)
    ]
    return Form(np.stack(images), sizes.pop())


def _is_inverse(node: Apply) -> bool:
    return op_name(node) == "MatrixInverse" or isinstance(node.op, InversePair)


def _across(node: Apply, prior: Variable, known: Values) -> Form:
    """The form of an inverse, or of a triangle times its transpose."""
    if (triangle := _triangle_of(node)) is not None:
        return _squared(triangle, prior, known)
    inner = form_of(node.inputs[0], prior, known)
    is_matrix = not isinstance(node.op, InversePair)
    size = inner.images.shape[-1] if is_matrix else int(evaluate(node.inputs[1], dict(known)))
    if inner.inverted_at not in (None, size):
        raise NotCompoundSymmetric("inverts the prior's matrix at two different sizes")
    multiples = inner.multiples(is_matrix)[(..., None, None) if is_matrix else (..., None)]
    return Form(inner.images / multiples**2, size if inner.inverted_at is None else None)


def _transposed(variable: Variable) -> Variable | None:
    """What ``variable`` is the matrix transpose of, if anything."""
    node = variable.owner
    if node is None or not isinstance(node.op, DimShuffle) or variable.ndim < 2:
        return None
    *batch, rows, columns = range(node.inputs[0].ndim) if node.inputs[0].ndim > 1 else (0, 0)
    return node.inputs[0] if list(node.op.new_order) == [*batch, columns, rows] else None


def _triangle_of(node: Apply) -> Variable | None:
    """L, if the node is L·Lᵀ."""
    if not isinstance(core_op(node), Dot):
        return None
    left, right = node.inputs
    return left if _transposed(right) is left or _transposed(left) is right else None


def given_triangles(cov: Variable, blockers: list[Variable]) -> list[Variable]:
    """Any ``chol`` behind this covariance. PyMC's compiled density takes it for the triangle."""
    nodes = toposort([cov], blockers=blockers)
    found = [left for node in nodes if (left := _triangle_of(node)) is not None]
    return [left for left in found if getattr(left.tag, "lower_triangular", False)]


def _squared(triangle: Variable, prior: Variable, known: Values) -> Form:
    """The form of L·Lᵀ, where L is a lower Cholesky triangle times constants."""
    multiple, is_transposed = 1.0, False
    steps = Dependence(triangle, [prior], known).steps
    while (node := triangle.owner) in steps and op_name(node) != "Cholesky":
        op, position = core_op(node), steps[node][0]
        if _transposed(triangle) is not None:
            is_transposed = not is_transposed
        elif isinstance(op, scalar.Mul | scalar.TrueDiv) and len(steps[node]) == 1:
            others = [item for index, item in enumerate(node.inputs) if index != position]
            values = [np.asarray(evaluate(item, dict(known)), dtype=float) for item in others]
            if any(value.size != 1 for value in values):
                break
            if isinstance(op, scalar.TrueDiv) and position != 0:
                break
            product = np.prod([value.item() for value in values])
            multiple *= product if isinstance(op, scalar.Mul) else 1 / product
        elif not isinstance(op, ViewOp):
            break
        triangle = node.inputs[position]
    is_cholesky = node in steps and op_name(node) == "Cholesky"
    # PyMC takes `chol=` as it comes, and a negative diagonal would make its logp NaN.
    if not is_cholesky or core_op(node).lower == is_transposed or not multiple > 0:
        raise NotCompoundSymmetric(
            "has a `chol` that is not the lower Cholesky triangle of the prior"
        )
    inner = form_of(node.inputs[0], prior, known)
    inner.multiples(is_matrix=True)  # Cholesky reads one triangle, so the matrix must be symmetric
    return Form(inner.images * multiple**2, inner.inverted_at)
