"""Reading several priors on the cone, or a batch of them, as separate conjugate models."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_cs.distributions.algebra import InversePair
from pymc_cs.distributions.covariance import CSCovariance
from pymc_cs.distributions.long_normal import RowPairsRV
from pymc_cs.distributions.precision import CSPrecision, CSPrecisionRV
from pymc_cs.exact.prior import CSPrior
from pymc_cs.models.reading.affine import Dependence
from pymc_cs.models.reading.conjugate import read_priors
from pymc_cs.models.reading.evaluate import evaluate, inlined
from pymc_cs.models.reading.graph import ModelGraph
from pymc_cs.models.reading.model_source import ModelSource
from pymc_cs.models.reading.normals import read_normal, require_shared
from pymc_cs.models.reading.residual import Residual
from pymc_cs.models.reading.rewriting import opened
from pymc_cs.models.reading.variables import (
    NotUnderstood,
    Variables,
    means_beside,
    normal_parameters,
    op_type,
    quoted,
)

_MOST_ARMS = 1000


@dataclass(frozen=True)
class Arm:
    """One pair of ``variable``, at a flat ``index``, and the coefficients that go with it."""

    variable: Variable
    index: int
    prior: CSPrior
    columns: np.ndarray
    source: ModelSource


class _TiedGraph(ModelGraph):
    """A graph in which some priors stand for one and the same pair, which is its ``prior``."""

    def __init__(self, model: Any, priors: list[Variable]) -> None:
        self.priors = priors
        self._tied: dict[Variable, Variable] = {}
        shapes = {item: (*evaluate(item.owner.inputs[1], {}).tolist(), 2) for item in priors}
        self.pairs = {item: np.broadcast_to([1.0, 0.0], shape) for item, shape in shapes.items()}
        variables = Variables(priors[0], means_beside(model, priors), list(model.observed_RVs))
        super().__init__(model, variables, self.pairs[priors[0]], self.pairs)

    def tie(self, chosen: list[Variable], d: int) -> None:
        family = CSPrecision if op_type(chosen[0]) is CSPrecisionRV else CSCovariance
        self.prior = family.dist(d, (1, 1), (1, 1))
        self.prior.name, self.known[self.prior] = chosen[0].name, np.array([1.0, 0.0])
        self._tied = {item: pt.broadcast_to(self.prior, self.pairs[item].shape) for item in chosen}

    def untied(self, expression: Variable) -> list[Variable]:
        """The priors that an expression depends on."""
        return Dependence(opened(self.model, expression), self.priors, self.known).unknowns

    def dependence(self, expression: Variable) -> Dependence:
        leaves = {item: item for item in self.model.basic_RVs} | self._tied
        (tied,) = inlined([opened(self.model, expression)], leaves, keep=(InversePair,))
        return Dependence(tied, list({self.prior, *self.priors}) + self.means, self.known)


def read_arms(model: Any, priors: list[Variable]) -> tuple[ModelGraph, list[Arm]]:
    """Each group must take its covariance from one pair, and each coefficient serve one pair."""
    graph = _TiedGraph(model, priors)
    pairs = [
        (item, index, prior)
        for item in priors
        for index, prior in enumerate(read_priors(graph, item))
    ]
    if len(pairs) > _MOST_ARMS:
        raise NotUnderstood(f"The batch in {quoted(priors)} has more than {_MOST_ARMS} pairs.")
    sizes = {item: prior.d or 0 for item, _, prior in pairs}
    pieces: list[list[tuple[Variable, Residual, int | None]]] = [[] for _ in pairs]
    uses = np.zeros((len(pairs), graph.n_coefficients), dtype=bool)
    for variable in [*graph.observed, *graph.means]:
        if op_type(variable) is FlatRV:
            continue
        normal = normal_parameters(variable)
        if found := graph.untied(normal.mu):
            raise NotUnderstood(f"The mean of {variable.name!r} depends on {quoted(found)}.")
        chosen = graph.untied(normal.cov) or priors[:1]
        if len({(op_type(item) is CSPrecisionRV, sizes[item]) for item in chosen}) > 1:
            raise NotUnderstood(f"{variable.name!r} mixes {quoted(chosen)}, which are not alike.")
        graph.tie(chosen, sizes[chosen[0]])
        residual, _, mean_of = read_normal(graph, variable, sizes[chosen[0]])
        owners = np.zeros(residual.response.shape, dtype=int)
        for at, (item, index, _) in enumerate(pairs):
            if item in chosen:
                reached = np.broadcast_to(_reached(graph, variable, item, index), owners.shape)
                if residual.codes is not None:
                    require_shared(repr(variable.name), reached * 1.0, residual.codes)
                owners += reached
                if (own := reached & ~np.isnan(residual.response)).any():
                    design = np.broadcast_to(residual.design, (*own.shape, graph.n_coefficients))
                    uses[at] |= design[own].any(axis=0)
                    masked = replace(residual, response=np.where(own, residual.response, np.nan))
                    pieces[at].append((variable, masked, mean_of))
        if (owners != 1).any():
            raise NotUnderstood(
                f"A group of {variable.name!r} mixes the pairs of a batch; a closed form needs one."
            )
    terms = np.array([name for item in graph.means for name in graph.entry_names(item)], dtype=str)
    if (shared := uses.sum(axis=0) > 1).any():
        raise NotUnderstood(
            f"{str(terms[shared][0])!r} is shared by a batch of covariances in {quoted(priors)}; "
            "a closed form needs a mean for each."
        )
    uses[0] |= ~uses.any(axis=0)  # to be found undetermined
    arms = []
    for (item, index, prior), own, used in zip(pairs, pieces, uses, strict=True):
        contributions = [
            replace(residual, design=residual.design[..., used]).contribution(
                variable.name, variable in graph.observed, mean_of
            )
            for variable, residual, mean_of in own
        ]
        source = ModelSource(contributions, tuple(terms[used].tolist()), sizes[item], None)
        arms.append(Arm(item, index, prior, np.flatnonzero(used), source))
    return graph, arms


def _reached(graph: _TiedGraph, variable: Variable, prior: Variable, index: int) -> np.ndarray:
    """Which rows have a covariance that depends on one pair.

    The covariance is known to be made by linear maps and inverses, and all of those pass NaN on.
    """
    tainted = graph.pairs[prior].copy()
    tainted.reshape(-1, 2)[index] = np.nan
    cov = opened(graph.model, normal_parameters(variable).cov)
    reached = np.isnan(evaluate(cov, graph.known | {prior: tainted})).any(axis=-1)
    if op_type(variable) is MvNormalRV:
        reached = reached.any(axis=-1)
    return reached if op_type(variable) is RowPairsRV else reached[..., None]
