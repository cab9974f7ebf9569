"""Further members of groups, given those that were observed."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.grouped import GroupedRV, LongRV
from pymc_cs.distributions.layouts import InvalidGroups, LongLayout
from pymc_cs.distributions.long_normal import RowPairsRV
from pymc_cs.engine.normal import absent_members


class FurtherMembersRV(RowPairsRV):
    """Conditional rows, whose pairs need be positive definite only at their groups' sizes."""

    @staticmethod
    def checked(logp: TensorVariable, cov: Any, d: Any) -> TensorVariable:
        return logp


def given_members(
    given: Any, mu: Any, cov: Any, codes: TensorVariable, labels: pd.Index | None
) -> tuple[TensorVariable, TensorVariable]:
    """The conditional mean and pair of each new row, which are compound symmetric too."""
    model = pm.Model.get_context(error_if_none=False)
    op = given.owner.op if isinstance(given, Variable) and given.owner else None
    if not (
        isinstance(op, GroupedRV)
        and op.name == "CSNormal"
        and given.ndim == (1 if isinstance(op, LongRV) else 2)
        and model is not None
        and given in model.observed_RVs
    ):
        raise ValueError(
            "`given` must be an observed CSNormal of the enclosing model: long data, or one table "
            f"of groups × members. Got {given!r}."
        )
    fitted_mu, _, _, groups = op.dist_params(given.owner)
    sizes, means, _ = op.layout(groups).centred(model.rvs_to_values[given], fitted_mu)
    if isinstance(op, LongRV):
        known = op.labels
    else:
        dims = model.named_vars_to_dims.get(given.name) or (None,)
        names = model.coords.get(dims[0])
        known = None if names is None else pd.Index(names)

    # One more group, with no member, stands for all that are new.
    n_fitted = sizes.shape[0]
    fitted = _fitted_codes(given.name, codes, labels, known)
    fitted = pt.switch((fitted >= 0) & (fitted < n_fitted), fitted, n_fitted)
    sizes, means = (pt.concatenate([part.ravel(), pt.zeros(1)])[fitted] for part in (sizes, means))
    within, covariance = cov[..., 0] - cov[..., 1], cov[..., 1]
    # The eigenvalues at size one serve for groups of any size.
    shrinkage, shared = absent_members(sizes, cov[..., 0], within, 1)
    totals = sizes + LongLayout(codes).sizes()[codes]
    shared = CheckAndRaise(
        InvalidGroups,
        "With the members of `given`, a group is larger than d, and this draw's correlation is "
        "too negative for that. Fit with a d that counts the members that you will predict.",
    )(shared, ~pt.any(within + totals * covariance <= 0))
    return mu + shrinkage * means, pt.stack([within + shared, shared], axis=-1)


def _fitted_codes(
    name: str, codes: TensorVariable, labels: pd.Index | None, known: pd.Index | None
) -> TensorVariable:
    """Each new row's group among the fitted ones, where −1 or any larger number is a new one."""
    if labels is None:
        if known is not None and not known.equals(pd.RangeIndex(len(known))):
            raise ValueError(f"The groups of {name!r} have labels, so give `groups` as labels too.")
        return codes
    if known is None:
        if labels.dtype.kind not in "iu" or labels.min() < 0:
            raise ValueError(f"The groups of {name!r} count from 0, so `groups` must too.")
        return pt.as_tensor_variable(np.asarray(labels, dtype="int64"))[codes]
    positions = known.get_indexer(labels)
    if (positions < 0).all():
        raise ValueError(
            f"None of `groups`, such as {labels[0]!r}, is a group of {name!r}, such as "
            f"{known[0]!r}. For new groups alone, leave out `given`."
        )
    return pt.as_tensor_variable(positions.astype("int64"))[codes]
