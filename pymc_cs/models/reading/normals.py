"""Reading one normal variable: a mean affine in β, and a multiple of the prior's covariance."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_cs.distributions.long_normal import MIXED_PAIRS, RowPairsRV
from pymc_cs.distributions.mean import ScalarMeanRV
from pymc_cs.distributions.precision import CSPrecisionRV
from pymc_cs.models.reading.affine import Dependence, NotAffine
from pymc_cs.models.reading.covariance_form import NotCompoundSymmetric, form_of
from pymc_cs.models.reading.graph import ModelGraph
from pymc_cs.models.reading.residual import Residual
from pymc_cs.models.reading.variables import Normal, NotUnderstood, normal_parameters, op_type


class NormalReading(NamedTuple):
    """A variable's residual, the known part of its mean and, for a scalar ``CSMean``, its d."""

    residual: Residual
    offset: np.ndarray
    mean_of: int | None


def read_normal(graph: ModelGraph, variable: Variable, prior_d: int) -> NormalReading:
    normal, value, name = normal_parameters(variable), graph.known[variable], repr(variable.name)
    multiple = _covariance_multiple(graph, variable, normal, prior_d)
    offset, design = affine_mean(graph, variable, normal.mu)
    if variable in graph.means:
        design = design - np.moveaxis(graph.split(np.eye(graph.n_coefficients))[variable], 0, -1)
    shape = graph.shape(variable)
    if value.shape != shape or not broadcasts_to(offset.shape, shape):
        raise NotUnderstood(
            f"{name} has shape {shape}, but its values have shape {value.shape} and its mean "
            f"{offset.shape}; make them agree."
        )
    is_scalar = op_type(variable) is ScalarMeanRV
    if is_scalar:
        value, offset, design = value[..., None], offset[..., None], design[..., None, :]
    if op_type(variable) is not RowPairsRV:
        multiple = multiple[..., None]
    if not broadcasts_to(multiple.shape, value.shape):
        raise NotUnderstood(f"{name} has more covariances than groups; make their shapes agree.")

    absent = np.isnan(value)
    if absent.any() and op_type(variable) is MvNormalRV:
        raise NotUnderstood(f"{name} has NaN values; CSNormal takes them, and MvNormal does not.")
    response = value - offset
    if not np.all(absent | (np.isfinite(response) & np.isfinite(design).all(axis=-1))):
        raise NotUnderstood(f"{name} has a value, a mean or a covariate that is not finite.")

    codes = None if normal.codes is None else graph.fixed(normal.codes, "grouping", variable)
    if codes is not None and len(codes) == 0:
        raise NotUnderstood(f"{name} has no rows.")
    if codes is not None and multiple.shape[-1] > 1:
        require_shared(name, multiple, codes)
    d = prior_d if normal.d is None else int(graph.fixed(normal.d, "d", variable))
    largest = value.shape[-1] if codes is None else np.bincount(codes).max()
    if largest > d or d > prior_d:
        raise NotUnderstood(
            f"{name} has groups of {max(largest, d)}, more than d={min(d, prior_d)}. The "
            "last axis must hold the members of one group; only if a group is truly that large, "
            f"give {graph.prior.name!r} d={max(largest, d)}."
        )
    residual = Residual(response, design, multiple, codes)
    return NormalReading(residual, offset, d if is_scalar else None)


def require_shared(name: str, values: np.ndarray, codes: np.ndarray) -> None:
    """Refuse what describes a row's pair, along the last axis, and differs within a group."""
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    if not np.allclose(values, values[..., first[inverse]], rtol=1e-12, atol=0):
        raise NotUnderstood(f"{name} has no density. {MIXED_PAIRS}")


def affine_mean(
    graph: ModelGraph, variable: Variable, mu: Variable
) -> tuple[np.ndarray, np.ndarray]:
    """The mean's constant part, and its coefficients along one more axis."""
    mean, p = affine_dependence(graph, variable, mu), graph.n_coefficients
    offset = mean.offset(graph.split(np.zeros(p)))
    design = np.zeros((p, *offset.shape))
    for index, direction in enumerate(np.eye(p)):
        design[index] = mean.linear_part(graph.split(direction))
    return offset, np.moveaxis(design, 0, -1)


def affine_dependence(graph: ModelGraph, variable: Variable, mu: Variable) -> Dependence:
    """How the mean depends on the coefficients, once that is known to be affine."""
    mean = graph.dependence(mu)
    if graph.prior in mean.unknowns:
        raise NotUnderstood(
            f"The mean of {variable.name!r} depends on {graph.prior.name!r}; a closed form "
            "needs that in covariances only."
        )
    try:
        mean.require_affine()
    except NotAffine as error:
        names = " and ".join(repr(unknown.name) for unknown in mean.unknowns)
        raise NotUnderstood(
            f"The mean of {variable.name!r} is not linear in {names} (it uses {error.operation}); "
            "a closed form needs a form such as X @ beta."
        ) from None
    return mean


def _covariance_multiple(
    graph: ModelGraph, variable: Variable, normal: Normal, prior_d: int
) -> np.ndarray:
    prior, cov = graph.prior, graph.dependence(normal.cov)
    try:
        if cov.unknowns != [prior]:
            others = [repr(unknown.name) for unknown in cov.unknowns if unknown is not prior]
            raise NotCompoundSymmetric(f"depends on {others[0]}" if others else "is fixed")
        form = form_of(cov.expression, prior, graph.known)
        multiple = form.multiples(is_matrix=op_type(variable) is MvNormalRV)
        if (form.inverted_at is not None) != (op_type(prior) is CSPrecisionRV):
            raise NotCompoundSymmetric(
                "takes a precision for a covariance, or the reverse (CSPrecision goes with tau=, "
                "CSCovariance with cov=)"
            )
        if form.inverted_at not in (None, prior_d):
            raise NotCompoundSymmetric(
                f"inverts the precision at size {form.inverted_at}, not at its d={prior_d}"
            )
    except NotCompoundSymmetric as error:
        raise NotUnderstood(
            f"The covariance of {variable.name!r} {error}; a closed form needs a positive "
            f"constant times the covariance that {prior.name!r} describes."
        ) from None
    if normal.kappa is None:
        return multiple
    kappa = np.asarray(graph.fixed(normal.kappa, "kappa", variable), dtype=float)
    if not np.all((kappa > 0) & np.isfinite(kappa)):
        raise NotUnderstood(f"The kappa of {variable.name!r} must be positive; got {kappa}.")
    return multiple / kappa


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(length in (1, wanted) for length, wanted in pairs)
