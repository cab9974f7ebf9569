"""Is this covariance a fixed combination of the two blocks that the prior describes?

Between the prior and a normal there may be linear maps and inverses. An expression that is linear
in a pair of blocks is known from its values at a basis of symmetric matrices.
"""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_cs.distributions.blocks.algebra import InverseBlocks
from pymc_cs.models.blocks.graph import BlockGraph
from pymc_cs.models.reading.affine import Dependence, NotAffine, op_name
from pymc_cs.models.reading.covariance_form import NotCompoundSymmetric
from pymc_cs.models.reading.evaluate import evaluate
from pymc_cs.models.reading.variables import NotUnderstood

_ROUNDING = 1e-12


class _Form(NamedTuple):
    """Matrices ``weights[0]``·S0 + ``weights[1]``·S1, for the covariance's or its inverse's S."""

    weights: np.ndarray
    is_precision: bool

    def of_blocks(self) -> np.ndarray:
        """The multiple of the pair (S0, S1) that each item of the batch is."""
        weights = np.moveaxis(self.weights, 0, -1)
        multiple = weights[..., :1, :1]
        if weights.shape[-2:] != (2, 2) or not _is_close(weights, multiple * np.eye(2), multiple):
            raise NotCompoundSymmetric("is not a constant multiple of the prior's blocks")
        return _positive(multiple[..., 0, 0])

    def of_matrix(self, d: int) -> tuple[np.ndarray, int]:
        """For multiples of S0 + (k − 1)·S1: those multiples, and k."""
        multiple = _positive(self.weights[0])
        size = round(1 + self.weights[1].flat[0] / multiple.flat[0])
        if not (0 <= size <= d and _is_close(self.weights[1], (size - 1) * multiple, d * multiple)):
            raise NotCompoundSymmetric(
                f"is not a multiple of the diagonal block + (k − 1) × the other, for a k in 0..{d}"
            )
        return multiple, size


def _is_close(found: np.ndarray, expected: np.ndarray, scale: np.ndarray) -> bool:
    return bool(np.all(np.abs(found - expected) <= _ROUNDING * np.abs(scale)))


def _positive(multiple: np.ndarray) -> np.ndarray:
    if not np.all((multiple > 0) & np.isfinite(multiple)):
        raise NotCompoundSymmetric("multiplies the prior's blocks by a number that is not positive")
    return multiple


def read_covariance(
    graph: BlockGraph, variable: Variable, cov: Variable, d: int, is_matrix: bool
) -> tuple[np.ndarray, int | None]:
    """The multiple of the prior's covariance and, for a q×q matrix, the size that it is for."""
    prior, dependence = graph.prior, graph.dependence(cov)
    try:
        if dependence.unknowns != [prior]:
            others = [repr(item.name) for item in dependence.unknowns if item is not prior]
            raise NotCompoundSymmetric(f"depends on {others[0]}" if others else "is fixed")
        form = _form_of(dependence.expression, graph, d)
        if form.is_precision:
            raise NotCompoundSymmetric(
                "takes a precision for a covariance, or the reverse (BlockCSPrecision goes with "
                "tau=, BlockCSCovariance with cov=)"
            )
        return form.of_matrix(d) if is_matrix else (form.of_blocks(), None)
    except NotCompoundSymmetric as error:
        raise NotUnderstood(
            f"The covariance of {variable.name!r} {error}; an exact posterior needs a positive "
            f"constant times the covariance that {prior.name!r} describes."
        ) from None


def _form_of(expression: Variable, graph: BlockGraph, d: int) -> _Form:
    prior, q = graph.prior, graph.n_outcomes
    inverses = [
        node.outputs[0]
        for node in Dependence(expression, [prior], graph.known).steps
        if isinstance(node.op, InverseBlocks) or op_name(node) == "MatrixInverse"
    ]
    linear = Dependence(expression, [prior, *inverses], graph.known)
    try:
        linear.require_affine()
    except NotAffine as error:
        cause = f"is not linear in the prior (it uses {error.operation})"
        raise NotCompoundSymmetric(cause) from None
    own = _Form(np.eye(2), graph.is_precision)
    parts = {
        part: own if part is prior else _inverted(part.owner, graph, d) for part in linear.unknowns
    }
    kinds = {form.is_precision for form in parts.values()}
    if len(kinds) != 1:
        raise NotCompoundSymmetric("mixes the prior's blocks with their inverse")

    def at(block: int, matrix: np.ndarray) -> dict[Variable, np.ndarray]:
        return {
            part: np.multiply.outer(form.weights[block], matrix) for part, form in parts.items()
        }

    offset = linear.offset(at(0, np.zeros((q, q))))
    if offset.any():
        raise NotCompoundSymmetric("adds a constant, such as a jitter, to the prior's blocks")
    if offset.shape[-2:] != (q, q):
        raise NotCompoundSymmetric(f"is not for all {q} outcomes")
    weights = np.stack([linear.linear_part(at(block, np.eye(q)))[..., 0, 0] for block in (0, 1)])
    for row, column in zip(*np.tril_indices(q), strict=True):
        unit = np.zeros((q, q))
        unit[row, column] = unit[column, row] = 1
        images = np.stack([linear.linear_part(at(block, unit)) for block in (0, 1)])
        if not _is_close(images, np.multiply.outer(weights, unit), weights[..., None, None]):
            raise NotCompoundSymmetric("does not treat all entries of the prior's blocks alike")
    return _Form(weights, kinds.pop())


def _inverted(node: Apply, graph: BlockGraph, d: int) -> _Form:
    inner = _form_of(node.inputs[0], graph, d)
    if isinstance(node.op, InverseBlocks):
        multiple = inner.of_blocks()[..., None]
        size = int(evaluate(node.inputs[1], dict(graph.known)))
    else:
        multiple, size = inner.of_matrix(d)
    # Only an eigenblock's inverse is a combination of the inverse's blocks.
    if size not in (0, d):
        raise NotCompoundSymmetric(f"inverts the prior's blocks at size {size}, not at its d={d}")
    return _Form(inner.weights / multiple**2, not inner.is_precision)
