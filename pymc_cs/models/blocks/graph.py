"""The variables of a model with a block prior, sorted, and their shapes."""

from typing import Any

import numpy as np
from pymc.distributions.continuous import FlatRV
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_cs.distributions.blocks.normal import BlockCSNormalRV, LongBlockNormalRV
from pymc_cs.distributions.blocks.priors import BlockCSCovarianceRV, BlockCSPrecisionRV
from pymc_cs.distributions.blocks.wisharts import BlockTransform
from pymc_cs.models.reading import variables
from pymc_cs.models.reading.graph import ModelGraph
from pymc_cs.models.reading.variables import NotUnderstood, OtherKind, family, op_type, parameters

_PRIORS = (BlockCSCovarianceRV, BlockCSPrecisionRV)
_NORMALS = (BlockCSNormalRV, LongBlockNormalRV)


class BlockGraph(ModelGraph):
    def __init__(self, model: Any) -> None:
        found = _sort_variables(model)
        self.is_precision = op_type(found.prior) is BlockCSPrecisionRV
        self.n_outcomes = q = parameters(found.prior)[-1].type.shape[-1]
        super().__init__(model, found, np.stack([np.eye(q), np.zeros((q, q))]))

    def shape(self, variable: Variable) -> tuple[int, ...]:
        if op_type(variable) not in _NORMALS:
            return super().shape(variable)
        size = self.fixed(variable.owner.inputs[1], "shape", variable)
        last = self.fixed(parameters(variable)[-1], "grouping", variable)
        rows = len(last) if op_type(variable) is LongBlockNormalRV else int(last)
        return (*size.tolist(), rows, self.n_outcomes)

    def outcome_names(self) -> tuple[str, ...]:
        """The labels of the last dimension of the data or of the prior; or else numbers."""
        for variable in (*self.observed, self.prior):
            dims = self.model.named_vars_to_dims.get(variable.name) or [None]
            labels = tuple(map(str, self.model.coords.get(dims[-1]) or ()))
            if len(set(labels)) == len(labels) == self.n_outcomes:
                return labels
        return tuple(map(str, range(self.n_outcomes)))


def _sort_variables(model: Any) -> variables.Variables:
    priors = [variable for variable in model.free_RVs if op_type(variable) in _PRIORS]
    if len(priors) != 1:
        is_ours = priors or any(op_type(variable) in _NORMALS for variable in model.basic_RVs)
        raise (NotUnderstood if is_ours else OtherKind)(
            "An exact posterior of several outcomes needs exactly one free BlockCSCovariance or "
            f"BlockCSPrecision variable; the model has {variables.quoted(priors) or 'none'}."
        )
    (prior,) = priors
    if prior.ndim != 3:
        raise NotUnderstood(f"{prior.name!r} is a batch of priors; an exact posterior needs one.")
    variables.require_no_potential(model)
    for variable in model.observed_RVs:
        if op_type(variable) not in _NORMALS:
            raise NotUnderstood(
                f"The observed {variable.name!r} is {family(variable)}; beside {prior.name!r}, an "
                "exact posterior needs BlockCSNormal, with no minibatches."
            )
    means = [variable for variable in model.free_RVs if variable is not prior]
    for variable in means:
        variables.require_no_hyperprior(variable, prior)
        if op_type(variable) not in (FlatRV, MvNormalRV, *_NORMALS):
            raise NotUnderstood(
                f"{variable.name!r} has a {family(variable)} prior; an exact posterior allows only "
                f"means that are pm.Flat, or a BlockCSNormal or MvNormal scaled by {prior.name!r}."
            )
    variables.require_whole_supports(model, prior, BlockTransform)
    variables.require_plain_graphs(model)
    return variables.Variables(prior, means, list(model.observed_RVs))
