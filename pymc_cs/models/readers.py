"""The readers of PyMC models, in the order in which they are tried."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pymc_cs.models.blocks.reader import SeveralOutcomes
from pymc_cs.models.nested import Nested
from pymc_cs.models.one_grouping import OneGrouping
from pymc_cs.models.reading.variables import (
    PRIORS,
    NotUnderstood,
    OtherKind,
    blaming,
    op_type,
    require_valid_groups,
)
from pymc_cs.models.several_arms import Improper, SeveralArms
from pymc_cs.models.understood import Understood


def _normal_model(model: Any) -> Understood:
    """As a conjugate model if its priors on the cone allow, and otherwise as a hierarchy."""
    priors = [item for item in model.free_RVs if op_type(item) in PRIORS]
    not_closed = ""
    try:
        if len(priors) == 1 and priors[0].ndim == 1:
            return _attempt(OneGrouping, model, priors[0])
        if priors:
            return _attempt(SeveralArms, model, priors)
    except Improper:
        raise
    except NotUnderstood as error:
        not_closed = str(error)
    from pymc_cs.models.hierarchy.understood import Hierarchy  # a closed form need not wait for it

    try:
        return _attempt(Hierarchy, model, not_closed)
    except NotUnderstood as error:
        is_repeated = not_closed.partition(";")[0] == str(error).partition(";")[0]
        raise NotUnderstood(f"{'' if is_repeated else not_closed} {error}".strip()) from None


READERS: tuple[Callable[[Any], Understood], ...] = (
    # Those for a distribution of their own go first.
    SeveralOutcomes,
    Nested,
    _normal_model,
)


def examine(model: Any) -> Understood:
    """What the first reader for this kind of model made of it.

    Raises ``NotUnderstood``, ``InvalidGroups`` and ``ImproperPosteriorError``.
    """
    require_valid_groups(model)
    *special, general = READERS
    for reader in special:
        with suppress(OtherKind):
            return _attempt(reader, model)
    return _attempt(general, model)


def _attempt(reader: Callable[..., Understood], *arguments: Any) -> Understood:
    with blaming("The model's graph"):
        return reader(*arguments)
