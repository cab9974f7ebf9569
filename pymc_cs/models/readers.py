"""Choosing the reader for a model. Each is imported when needed, so that a first call is quick."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any

from pymc_cs.models.reading.variables import (
    PRIORS,
    Improper,
    NotUnderstood,
    OtherKind,
    blaming,
    op_type,
    require_valid_groups,
)
from pymc_cs.models.understood import Understood

#: By a package of distributions: the module and the name of the reader for models that use it.
READERS = {
    "pymc_cs.distributions.blocks": ("pymc_cs.models.blocks.reader", "SeveralOutcomes"),
    "pymc_cs.distributions.nested": ("pymc_cs.models.nested", "Nested"),
}


def examine(model: Any) -> Understood:
    """What the reader for this kind of model made of it.

    Raises ``NotUnderstood``, ``InvalidGroups`` and ``ImproperPosteriorError``.
    """
    require_valid_groups(model)
    for package, (module, name) in READERS.items():
        if any(op_type(item).__module__.startswith(package) for item in model.basic_RVs):
            with suppress(OtherKind):
                return _attempt(getattr(import_module(module), name), model)

    not_closed = ""
    if priors := [item for item in model.free_RVs if op_type(item) in PRIORS]:
        try:
            return _on_the_cone(model, priors)
        except Improper:
            raise
        except NotUnderstood as error:
            not_closed = str(error)

    from pymc_cs.models.hierarchy.understood import Hierarchy

    try:
        return _attempt(Hierarchy, model, not_closed)
    except NotUnderstood as error:
        is_repeated = not_closed.partition(";")[0] == str(error).partition(";")[0]
        raise NotUnderstood(f"{'' if is_repeated else not_closed} {error}".strip()) from None


def _on_the_cone(model: Any, priors: list[Any]) -> Understood:
    if len(priors) == 1 and priors[0].ndim == 1:
        from pymc_cs.models.one_grouping import OneGrouping

        return _attempt(OneGrouping, model, priors[0])
    from pymc_cs.models.several_arms import SeveralArms

    return _attempt(SeveralArms, model, priors)


def _attempt(reader: Callable[..., Understood], *arguments: Any) -> Understood:
    with blaming("The model's graph"):
        return reader(*arguments)
