"""Several outcomes with their prior and their names, from a table or from a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_cs._arguments.checks import whole_number
from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.outcomes.closed_form import BlockClosedForm, BlockDraws, closed_form
from pymc_cs.engine.outcomes.data import BlockData
from pymc_cs.engine.outcomes.wishart import BlockPrior
from pymc_cs.posterior.drawing import generator


@dataclass(frozen=True, eq=False)
class BlockProblem:
    """The data, the prior and the names that define a posterior of several outcomes.

    ``sizes`` are those of the observed groups; ``data`` may also hold a mean's prior.
    """

    data: BlockData
    prior: BlockPrior
    d: int
    outcomes: tuple[str, ...]
    terms: tuple[str, ...]
    #: A name for each of the terms × outcomes coefficients, term by term.
    coefficient_names: tuple[str, ...]
    description: str
    prior_description: str
    sizes: np.ndarray
    n_dropped: int = 0
    #: The part of the log evidence that ``data`` does not show.
    log_constant: float = 0.0

    @cached_property
    def closed_form(self) -> BlockClosedForm | None:
        return closed_form(self.data, self.prior, self.d)

    def exact_draws(self, draws: int, chains: int, random_seed: Any) -> BlockDraws:
        assert self.closed_form is not None
        count = whole_number("draws", draws, 1) * whole_number("chains", chains, 1)
        self.require_memory_for(count)
        return self.closed_form.draw(count, generator(random_seed))

    def require_memory_for(self, n_draws: int, n_chains: int = 0) -> None:
        """Refuse draws that cannot be held. Each Gibbs chain needs p × p matrices too."""
        p, q = self.data.n_coefficients, self.data.n_outcomes
        require_memory(
            q * (n_draws * (7 * q + 4 * p + 4) + 4 * n_chains * p**2),
            f"{n_draws:,} draws for {q:,} outcome(s)",
            "Take fewer `draws` or `chains`, or fit fewer outcomes together.",
        )

    @property
    def typical_size(self) -> float:
        """The size of the groups whose means are correlated: d, wherever there is a closed form.

        Means of a size far above most groups' are an extrapolation, which the prior would decide.
        """
        return float(self.sizes.mean()) if len(self.sizes) else float(self.d)

    @property
    def pairs(self) -> list[str]:
        """The pairs of outcomes, in the order of ``np.triu_indices``."""
        names = self.outcomes
        return [f"{first}, {second}" for i, first in enumerate(names) for second in names[i + 1 :]]
