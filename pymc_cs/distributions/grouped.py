"""What a distribution declares, to have its log-likelihood reported group by group."""

import traceback
import warnings
from typing import Any

import pandas as pd
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.symbolic import DrawnRV


class InvalidGroups(ValueError, AssertionError):
    """The data's groups do not fit the model. PyTensor's own checks raise the second type."""


class GroupedRV(DrawnRV):
    """A variable of independent groups, in which NaN marks what is absent.

    Its groups are its batch axes. A group with nothing present is left out of a log-likelihood.
    """


class LongRV(GroupedRV):
    """The same for long data: the first axis of the support runs over the rows of all groups."""

    #: The label of each group code, where the groups were given as labels.
    labels: pd.Index | None = None

    def group_codes(self, *params: Any) -> TensorVariable:
        """For each row, the code of its independent group. By default, the last parameter."""
        return params[-1]

    def logp_by_group(self, value: Any, *params: Any) -> TensorVariable:
        """The log density of each group along the last axis, in the order of the codes."""
        raise NotImplementedError


def warn_if_taken_for_pointwise() -> None:
    """For the density of long data, which is one total. PyMC has no hook for a log-likelihood."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name != "compute_log_density":
            continue
        # PyMC builds the density of every variable, whichever were asked for.
        is_long = (isinstance(item.owner.op, LongRV) for item in frame.f_locals.get("vars", ()))
        if frame.f_locals.get("kind") == "likelihood" and any(is_long):
            warnings.warn(
                "PyMC's log-likelihood of long data is one total, which az.loo and az.compare "
                "take for a single observation. For one value per group, draw with "
                "cs.sample(log_likelihood=True), which takes any model and pm.sample's keywords.",
                stacklevel=2,
            )
