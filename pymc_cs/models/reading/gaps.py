"""An observed ``MvNormal`` with gaps, which PyMC splits into an observed and a free variable."""

from typing import Any, NamedTuple

import numpy as np
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV

from pymc_cs.models.reading.evaluate import evaluate
from pymc_cs.models.reading.variables import NotUnderstood, op_type


class Gaps(NamedTuple):
    """PyMC's two variables; the ``whole`` one behind them; and its ``values``, NaN in a gap."""

    observed: Variable
    unobserved: Variable
    whole: Variable
    values: np.ndarray


def gaps_of(model: Any) -> list[Gaps]:
    found = []
    for variable in model.observed_RVs:
        if op_type(variable) is not PartialObservedRV:
            continue
        (whole, mask), unobserved = variable.owner.inputs, variable.owner.outputs[1]
        if op_type(whole) is not MvNormalRV:
            continue
        for other in model.basic_RVs:
            if {variable, unobserved} & set(ancestors(other.owner.inputs, model.basic_RVs)):
                raise NotUnderstood(
                    f"{other.name!r} depends on the imputed values {unobserved.name!r}; an exact "
                    "posterior takes gaps only in an MvNormal that nothing else uses."
                )
        values = np.full(np.shape(is_gap := evaluate(mask, {})), np.nan)
        values[~is_gap] = evaluate(model.rvs_to_values[variable], {})
        # A copy, so that the model is not changed by naming it for the messages.
        whole = whole.owner.clone().default_output()
        whole.name = variable.name.removesuffix("_observed")
        found.append(Gaps(variable, unobserved, whole, values))
    return found
