"""Nested random intercepts, whose components may be negative."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_cs.engine.data.groupings import Groupings
from pymc_cs.engine.solutions.balanced_chain import BalancedChain, is_balanced_chain
from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.engine.strata_prior import StrataPrior
from pymc_cs.structures.base import ENTRIES, Specification, describe_probability
from pymc_cs.structures.strata import StrataStructure


class NestedIntercepts(StrataStructure):
    @classmethod
    def suits(cls, specification: Specification) -> bool:
        return not (specification.positive or specification.rows.groupings.crossed)

    def solve(self, progress: Progress | None = None) -> Solution:
        if self.shares.min() < 1 or not is_balanced_chain(self.rows, self.spans):
            return super().solve(progress)
        self.require_proper()
        return BalancedChain(self.rows, self, self.prior, self.spans)

    def variables(self, components: Any, within: Any, xp: Any) -> dict[str, tuple[Any, str | None]]:
        variables = super().variables(components, within, xp)
        sigma = nested_entries(
            self.rows.groupings, variables["variance"][0], variables["icc"][0], xp
        )
        return variables | {"sigma": (sigma, "entry")}

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        inner = (f"within {self.names[term]}" for term in self.rows.groupings.chain)
        return super().coords | {"entry": (ENTRIES[0], *inner)}

    def facts(self, solution: Solution, group_size: float) -> dict[str, str]:
        probabilities = map(solution.prob_positive, range(self.n_parameters))
        return {
            "Components": "each may be negative (the groupings are nested)",
            "P(component > 0)": self.by_term([*map(describe_probability, probabilities)]),
        }

    def pymc_variances(self, typical_within: float) -> tuple[Any, Any]:
        import pymc as pm

        from pymc_cs.distributions.nested.covariance import NestedCSCovariance, covariance_params

        chain, prior, ones = self.rows.groupings.chain, self.prior, np.ones(self.n_parameters)
        if not prior.proper:
            prior = StrataPrior(ones, typical_within * ones, (1, typical_within))
        order = list(reversed(chain))
        outermost_first = StrataPrior(prior.shapes[order], prior.scales[order], prior.within)
        params = covariance_params(self.spans[order], outermost_first)
        if self.shares.min() < 1:
            params["mean_size"] = (self.shares * self.spans)[order]
        sigma = NestedCSCovariance("sigma", **params, dims="entry")
        steps = sigma - pm.math.concatenate([sigma[1:], [0]])
        components, within = steps[1:][np.argsort(chain)], steps[0]
        if prior is not self.prior:
            self.pymc_potential(
                components, within, pm.logp(NestedCSCovariance.dist(**params), sigma)
            )
        return components, within

    def pymc_observe(
        self, name: str, mu: Any, variables: dict[str, Any], groups: list[Any], response: np.ndarray
    ) -> None:
        observe_nested(self.rows.groupings, name, mu, variables["sigma"], groups, response)


def nested_entries(groupings: Groupings, variance: Any, iccs: Any, xp: Any) -> Any:
    """The variance, and then the covariance within a group of each level from the finest up."""
    return xp.stack([variance, *(variance * iccs[..., term] for term in groupings.chain)], axis=-1)


def observe_nested(
    groupings: Groupings, name: str, mu: Any, sigma: Any, groups: list[Any], response: np.ndarray
) -> None:
    from pymc_cs.distributions.nested.normal import NestedCSNormal

    outermost_first = [groups[term] for term in reversed(groupings.chain)]
    NestedCSNormal(name, mu, sigma, groups=outermost_first, observed=response)
