"""Several random intercepts, nested or crossed, whose components are at least zero."""

from typing import Any

import numpy as np

from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.structures.base import Specification
from pymc_cs.structures.nested import nested_entries, observe_nested
from pymc_cs.structures.strata import StrataStructure


class VarianceComponents(StrataStructure):
    @classmethod
    def suits(cls, specification: Specification) -> bool:
        return specification.positive or bool(specification.rows.groupings.crossed)

    def facts(self, solution: Solution, group_size: float) -> dict[str, str]:
        cause = "the groupings are crossed" if self.rows.groupings.crossed else "positive=True"
        return {"Components": f"none may be negative ({cause})"}

    def pymc_variances(self, typical_within: float) -> tuple[Any, Any]:
        return self.pymc_positive_variances(typical_within, "component", "grouping")

    def pymc_observe(
        self, name: str, mu: Any, variables: dict[str, Any], groups: list[Any], response: np.ndarray
    ) -> None:
        """Nested effects are integrated out, which NUTS samples far better."""
        import pytensor.tensor as pt

        groupings = self.rows.groupings
        if groupings.crossed:
            super().pymc_observe(name, mu, variables, groups, response)
        else:
            sigma = nested_entries(groupings, variables["variance"], variables["icc"], pt)
            observe_nested(groupings, name, mu, sigma, groups, response)
