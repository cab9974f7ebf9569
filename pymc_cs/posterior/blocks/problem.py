"""Several outcomes with their prior, and the named quantities that are reported of them."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import comb
from typing import Any

import numpy as np

from pymc_cs._arguments.checks import whole_number
from pymc_cs._arguments.memory import require_memory
from pymc_cs._arguments.sampling import generator
from pymc_cs.engine import cone
from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.outcomes.closed_form import BlockClosedForm, BlockDraws, closed_form
from pymc_cs.engine.outcomes.correlations import correlation_marginals
from pymc_cs.engine.outcomes.data import BlockData
from pymc_cs.engine.outcomes.wishart import BlockPrior
from pymc_cs.engine.summaries.student import linear_marginals
from pymc_cs.posterior.datasets import draw_set
from pymc_cs.structures.base import ENTRIES
from pymc_cs.structures.compound_symmetry import reliability

_CORRELATIONS = ("within_correlation", "between_correlation")
# Measured: a few arrays over the nodes of a correlation's integral.
_NUMBERS_PER_PAIR = 4000
# Probabilities that an ICC is positive.
_CLEARLY_POSITIVE, _IN_DOUBT = 0.975, 0.9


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
    def _pairs(self) -> list[str]:
        """The pairs of outcomes, in the order of ``np.triu_indices``."""
        return [f"{first}, {second}" for first, second in combinations(self.outcomes, 2)]

    @property
    def names(self) -> list[str]:
        """The rows of the summary."""
        return [
            *self.coefficient_names,
            *(f"icc[{outcome}]" for outcome in self.outcomes),
            *(f"{kind}[{pair}]" for kind in _CORRELATIONS for pair in self._pairs),
        ]

    def exact_summary(self, levels: np.ndarray) -> np.ndarray:
        """The closed form's mean, sd, quantiles and P(> 0) of each of ``names``."""
        solution, n_pairs, parts = self.closed_form, comb(len(self.outcomes), 2), []
        assert solution is not None
        what = f"The summary of {n_pairs:,} pairs of outcomes"
        require_memory(_NUMBERS_PER_PAIR * n_pairs, what, "Fit fewer outcomes together.")
        outcomes = [solution.outcome(index) for index in range(len(self.outcomes))]
        if self.terms:
            identity = np.eye(len(self.terms))
            tables = [np.column_stack(linear_marginals(y, identity, levels)) for y in outcomes]
            parts.append(np.concatenate(np.stack(tables, axis=1)))
        icc = reliability("icc", 1, self.d)
        parts += [np.column_stack(outcome.marginals([icc], levels)) for outcome in outcomes]
        if n_pairs:
            blocks = (solution.updated.within, solution.updated.between)
            parts += [np.column_stack(correlation_marginals(block, levels)) for block in blocks]
        return np.vstack(parts)

    def _variables(self, draws: BlockDraws) -> dict[str, np.ndarray]:
        """Draws of the coefficients, the ICCs and the two kinds of correlation."""
        blocks, d, size = (draws.between, draws.within), self.d, self.typical_size
        between, within = (np.einsum("nii->ni", block) for block in blocks)
        variance, covariance = cone.entries(between, within, d)
        arrays = {"beta": draws.beta, "icc": covariance / variance}
        first, second = np.triu_indices(len(self.outcomes), 1)
        of_means = draws.between if size == d else cone.between_of_size(size, *blocks, d)
        for name, block in zip(_CORRELATIONS, (draws.within, of_means), strict=True):
            sd = np.sqrt(np.einsum("nii->ni", block))
            arrays[name] = block[:, first, second] / sd[:, first] / sd[:, second]
        return arrays

    def positive_only_jointly(self, draws: BlockDraws) -> list[str]:
        """The outcomes whose ICC is clearly positive in these draws, but not when fitted alone.

        A prior at the mean size is restricted in every combination of outcomes. With many
        outcomes and d far above that size, this lifts each ICC, even of pure noise.
        """
        if self.prior.mean_size is None:
            return []
        names, jointly = [], np.mean(self._variables(draws)["icc"] > 0, axis=0)
        for index in np.flatnonzero(jointly > _CLEARLY_POSITIVE).tolist():
            prior = self.prior.of_outcome(index, self.d)
            with suppress(ImproperPosteriorError):  # its largest groups' means tie
                if solve(self.data.outcome(index), prior, self.d).prob_positive() < _IN_DOUBT:
                    names.append(self.outcomes[index])
        return names

    def columns(self, draws: BlockDraws) -> np.ndarray:
        """A matrix with a row for each draw, and a column for each of ``names``."""
        return np.hstack([item.reshape(len(item), -1) for item in self._variables(draws).values()])

    def as_dataset(self, draws: BlockDraws, chains: int) -> Any:
        """The draws as the posterior group of an ArviZ result."""
        arrays = {name: array for name, array in self._variables(draws).items() if array.size}
        arrays["sigma"] = np.stack(cone.entries(draws.between, draws.within, self.d), axis=1)
        dims = {name: ["pair"] for name in _CORRELATIONS}
        dims |= {"beta": ["term", "outcome"], "icc": ["outcome"]}
        dims["sigma"] = ["entry", "outcome", "other_outcome"]
        labels = {"term": self.terms, "pair": self._pairs, "entry": ENTRIES}
        labels |= {"outcome": self.outcomes, "other_outcome": self.outcomes}
        return draw_set(arrays, chains, dims, {dim: np.array(item) for dim, item in labels.items()})
