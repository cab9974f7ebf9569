"""Sorting a model's variables into the prior, the means and the observations."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from pymc.distributions.continuous import FlatRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV

from pymc_cs.distributions.cone_prior import ConeTransform
from pymc_cs.distributions.covariance import CSCovarianceRV
from pymc_cs.distributions.grouped import InvalidGroups
from pymc_cs.distributions.improper import CSImproperRV
from pymc_cs.distributions.long_normal import NO_LABEL, LongNormalRV, RowPairsRV
from pymc_cs.distributions.mean import ScalarMeanRV, VectorMeanRV
from pymc_cs.distributions.normal import CSNormalRV
from pymc_cs.distributions.precision import CSPrecisionRV
from pymc_cs.exact.errors import ImproperPosteriorError
from pymc_cs.models.reading.evaluate import UnknownValue, evaluate, is_unknown_root

# Matched by exact type, since a subclass may have a density of its own.
PRIORS = (CSCovarianceRV, CSPrecisionRV, CSImproperRV)
CS_NORMALS = (CSNormalRV, LongNormalRV, RowPairsRV)
NORMALS = (*CS_NORMALS, MvNormalRV, ScalarMeanRV, VectorMeanRV)


class NotUnderstood(Exception):
    """The message names the variable at fault, and what would mend it."""


class OtherKind(NotUnderstood):
    """The model is not of the kind that this reader is for, so another's reason says more."""


class Improper(NotUnderstood):
    """No other reader need look at the model, though NUTS is still allowed to try."""


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Any op may be in a graph, and may fail at a stand-in where a sampler would not."""
    try:
        with np.errstate(all="ignore"):  # what comes out infinite is refused by name
            yield
    except (NotUnderstood, ImproperPosteriorError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise NotUnderstood(f"{what} could not be evaluated ({cause}).") from error


class Variables(NamedTuple):
    prior: Variable
    means: list[Variable]
    observed: list[Variable]


class Normal(NamedTuple):
    """The parameters of any of ``NORMALS``; those that it lacks are None."""

    mu: Variable
    cov: Variable
    kappa: Variable | None = None
    d: Variable | None = None
    codes: Variable | None = None
    width: Variable | None = None


def op_type(variable: Variable) -> type:
    return type(variable.owner.op)


def parameters(variable: Variable) -> tuple[Variable, ...]:
    return tuple(variable.owner.op.dist_params(variable.owner))


def normal_parameters(variable: Variable) -> Normal:
    names = {
        CSNormalRV: ("mu", "cov", "d", "width"),
        LongNormalRV: ("mu", "cov", "d", "codes"),
        RowPairsRV: ("mu", "cov", "d", "codes"),
        MvNormalRV: ("mu", "cov"),
    }.get(op_type(variable), ("mu", "kappa", "cov", "d"))
    return Normal(**dict(zip(names, parameters(variable), strict=True)))


def quoted(variables: Iterable[Variable]) -> str:
    *others, last = [repr(variable.name) for variable in variables] or [""]
    return f"{', '.join(others)} and {last}" if others else last


def family(variable: Variable) -> str:
    op = variable.owner.op
    return str(getattr(op, "_print_name", [type(op).__name__])[0])


def means_beside(model: Any, priors: list[Variable]) -> list[Variable]:
    """Refuse whatever adds to the density, or cuts its support, in a way that we do not model."""
    require_no_potential(model)
    for variable in model.observed_RVs:
        if op_type(variable) not in NORMALS or op_type(variable) is ScalarMeanRV:
            raise NotUnderstood(
                f"The observed {variable.name!r} is {family(variable)}; a closed form needs "
                "CSNormal or MvNormal, with no truncation, minibatches or imputation (CSNormal "
                "takes NaN as it is)."
            )
    means = [variable for variable in model.free_RVs if variable not in priors]
    for variable in means:
        for prior in priors:
            require_no_hyperprior(variable, prior)
        if op_type(variable) not in (FlatRV, *NORMALS):
            raise NotUnderstood(
                f"{variable.name!r} has a {family(variable)} prior; beside {quoted(priors)}, "
                "a closed form allows only means that are pm.Flat or CSMean."
            )
    require_whole_supports(model, priors, ConeTransform)
    require_plain_graphs(model)
    return means


def require_no_hyperprior(variable: Variable, prior: Variable) -> None:
    if variable in ancestors(parameters(prior)):
        raise NotUnderstood(
            f"{variable.name!r} is a hyperprior of {prior.name!r}; a closed form needs "
            "fixed numbers in its place."
        )


def require_whole_supports(model: Any, prior: Any, own_transform: type) -> None:
    """``prior`` is one variable, or a list of them."""
    priors = prior if isinstance(prior, list) else [prior]
    for variable in model.basic_RVs:
        transform = model.rvs_to_transforms.get(variable)
        if transform is not None and not (variable in priors and type(transform) is own_transform):
            raise NotUnderstood(
                f"{variable.name!r} has a transform, which may narrow its support; a closed "
                "form needs it removed."
            )
        if np.dtype(variable.dtype).kind != "f":
            raise NotUnderstood(f"{variable.name!r} is {variable.dtype}; it must be a float.")


def require_valid_groups(model: Any) -> None:
    """Data that were set after a model was built may leave it without a density."""
    for variable in model.basic_RVs:
        if op_type(variable) not in CS_NORMALS:
            continue
        normal = normal_parameters(variable)
        with suppress(UnknownValue):
            if normal.codes is None:
                largest = evaluate(normal.width, {})
                if variable in model.observed_RVs:
                    values = evaluate(model.rvs_to_values[variable], {})
                    largest = np.sum(~np.isnan(values), axis=-1).max(initial=0)
            elif (codes := evaluate(normal.codes, {})).min(initial=0) < 0:
                raise InvalidGroups(
                    f"The group codes of {variable.name!r} must count from 0 up, but row "
                    f"{codes.argmin()} has {codes.min()}. {NO_LABEL}"
                )
            else:
                largest = np.bincount(codes).max(initial=0)
            if largest > (d := evaluate(normal.d, {})):
                raise InvalidGroups(
                    f"{variable.name!r} has a group of {largest} members, more than d={d}. Check "
                    "the data that were set, or give the prior a d as large as any group."
                )


def require_no_potential(model: Any) -> None:
    if model.potentials:
        raise NotUnderstood(
            f"The Potential {model.potentials[0].name!r} changes the density; an exact posterior "
            "needs a model without one."
        )


def require_plain_graphs(model: Any, composite: Collection[Variable] = ()) -> None:
    """The ``composite`` variables may have other distributions among their parameters."""
    graphs = {variable: [variable] for variable in model.deterministics}
    graphs |= {variable: variable.owner.inputs[1:] for variable in model.basic_RVs}
    for variable in model.observed_RVs:
        graphs[variable] = [*graphs[variable], model.rvs_to_values[variable]]
    for variable, outputs in graphs.items():
        for item in ancestors(outputs, blockers=model.basic_RVs):
            if is_unknown_root(item) and variable not in composite:
                raise NotUnderstood(
                    f"{variable.name!r} depends on something random that is not a variable of the "
                    "model; an exact posterior needs a fixed value in its place."
                )
            if "xtensor" in type(item.type).__module__:
                raise NotUnderstood(
                    f"{variable.name!r} uses pymc.dims; an exact posterior needs plain tensors."
                )
