"""The readers of PyMC models, in the order in which they are tried."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cs.exact.errors import ImproperPosteriorError
from pymc_cs.models.blocks.reader import SeveralOutcomes
from pymc_cs.models.nested import Nested
from pymc_cs.models.one_grouping import OneGrouping
from pymc_cs.models.reading.variables import NotUnderstood, OtherKind, require_valid_groups
from pymc_cs.models.understood import Understood

READERS: tuple[Callable[[Any], Understood], ...] = (
    # Those for a distribution of their own go first.
    SeveralOutcomes,
    Nested,
    OneGrouping,
)


def examine(model: Any) -> Understood:
    """What the first reader to understand the model made of it.

    Raises ``NotUnderstood`` if none does, ``InvalidGroups`` and ``ImproperPosteriorError``.
    """
    require_valid_groups(model)
    refusals: list[NotUnderstood] = []
    for reader in READERS:
        try:
            with np.errstate(all="ignore"):  # what comes out infinite is refused by name
                return reader(model)
        except NotUnderstood as error:
            refusals.append(error)
        except ImproperPosteriorError:
            raise
        except Exception as error:
            # Any op may be in the graph, and may fail at a stand-in where a sampler would not.
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            refusals.append(NotUnderstood(f"The model's graph could not be evaluated ({cause})."))
    raise next((error for error in refusals if not isinstance(error, OtherKind)), refusals[-1])
