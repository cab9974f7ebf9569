"""The kinds and parameters of a model's variables, and the checks that every model must pass."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_cs.distributions.grouped import InvalidGroups
from pymc_cs.distributions.long_normal import NO_LABEL
from pymc_cs.distributions.nested.forms import WideNestedRV, is_nested_normal
from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.models.reading.evaluate import UnknownValue, evaluate, is_unknown_root
from pymc_cs.models.reading.families import CS_NORMALS, NORMAL_PARAMETERS


class NotUnderstood(Exception):
    """The message names the variable at fault, and what would mend it."""


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Turn any error into a refusal: an op may fail at a stand-in where a sampler would not."""
    try:
        with np.errstate(all="ignore"):  # what comes out infinite is refused by name
            yield
    except (NotUnderstood, ImproperPosteriorError):
        raise
    except UnknownValue:
        raise NotUnderstood(
            f"{what} is built from distributions that are not variables of the model, in a way "
            "that an exact posterior cannot read."
        ) from None
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise NotUnderstood(f"{what} could not be evaluated ({cause}).") from error


class NormalParameters(NamedTuple):
    """The parameters of a multivariate normal or a ``CSMean``; those that it lacks are None."""

    mu: Variable
    cov: Variable
    kappa: Variable | None = None
    d: Variable | None = None
    codes: Variable | None = None
    width: Variable | None = None


def op_type(variable: Variable) -> type:
    """The type of a random variable's op, with wide nested normals of all depths as one."""
    op = variable.owner.op
    return WideNestedRV if isinstance(op, WideNestedRV) and is_nested_normal(op) else type(op)


def parameters(variable: Variable) -> tuple[Variable, ...]:
    """The inputs after the generator and the size, of a normal or of one of this package's ops."""
    return tuple(variable.owner.inputs[2:])


def normal_parameters(variable: Variable) -> NormalParameters:
    names = NORMAL_PARAMETERS[op_type(variable)]
    return NormalParameters(**dict(zip(names, parameters(variable), strict=True)))


def quoted(variables: Iterable[Variable]) -> str:
    """The variables' names, listed for a message: 'a', 'b' and 'c'."""
    *others, last = [repr(variable.name) for variable in variables] or [""]
    return f"{', '.join(others)} and {last}" if others else last


def undetermined(names: Iterable[str]) -> ImproperPosteriorError:
    """The error for flat coefficients that are collinear or unused."""
    return ImproperPosteriorError(
        f"The posterior is improper: the data do not determine {', '.join(map(repr, names))}, "
        "whose prior is flat. Drop what is collinear or unused, or give it a proper prior."
    )


def distribution_name(variable: Variable) -> str:
    """The name of a variable's distribution, as PyMC prints it."""
    op = variable.owner.op
    name = str(getattr(op, "_print_name", [type(op).__name__])[0])
    if name == "Unknown":
        name = type(op).__name__
    return "LKJCholeskyCov" if name == "_lkjcholeskycov" else name.removesuffix("RV")


def require_valid_groups(model: Any) -> None:
    """Refuse data that were set after a model was built, and leave it without a density."""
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


def require_plain_graphs(
    model: Any, composite: Collection[Variable] = (), with_gaps: Iterable[Variable] = ()
) -> None:
    """Refuse ``pymc.dims``, and unnamed distributions outside the ``composite`` variables."""
    graphs = {variable: [variable] for variable in model.deterministics}
    graphs |= {variable: variable.owner.inputs[1:] for variable in (*model.basic_RVs, *with_gaps)}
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
