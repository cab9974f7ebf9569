"""Running the Gibbs sampler of several outcomes until its draws are worth summarising."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import whole_number
from pymc_cs._arguments.sampling import generator
from pymc_cs.engine.outcomes.closed_form import BlockDraws
from pymc_cs.engine.outcomes.gibbs import BlockGibbs
from pymc_cs.posterior.blocks.problem import BlockProblem
from pymc_cs.posterior.datasets import draw_set
from pymc_cs.posterior.drawing import ENOUGH_PER_CHAIN, mixing_warning

TUNE = 200
DIAGNOSTICS = ["ess_bulk", "ess_tail", "r_hat"]
_LARGEST_R_HAT = 1.01
# The share of effective draws below which the chains go on, and the share that they then aim at.
_TOO_FEW, _AIM = 0.15, 0.3
_MOST_THINNING = 128


@dataclass(frozen=True, eq=False)
class Chains:
    """One run of the sampler, which kept one sweep in ``thin``."""

    draws: BlockDraws
    count: int
    tune: int
    thin: int
    progressbar: bool
    diagnostics: pd.DataFrame

    @property
    def length(self) -> int:
        return len(self.draws.within) // self.count

    @property
    def effective(self) -> pd.Series:
        """The lesser of each quantity's bulk and tail effective sample sizes."""
        return self.diagnostics[DIAGNOSTICS[:2]].min(axis=1).fillna(0)

    @property
    def complaint(self) -> str | None:
        """A warning's text if the chains have too few effective draws or disagree; else None."""
        effective, r_hat = self.effective, self.diagnostics["r_hat"]
        message = mixing_warning(effective.min(), self.count, str(effective.idxmin()))
        if message or not r_hat.max() > _LARGEST_R_HAT:
            return message
        worst = f"{r_hat.idxmax()} (R-hat {r_hat.max():.3f})"
        return f"The Gibbs chains disagree on {worst}. Raise `draws`."


def run_chains(
    problem: BlockProblem,
    draws: int,
    chains: int,
    random_seed: Any,
    tune: int | None,
    progressbar: bool,
) -> Chains:
    """Gibbs draws with their diagnostics, thinned if the chains mix slowly.

    They do where a group's mean says little of its level. Such a run becomes the warm-up of a
    longer one, which is thinned to the same length.
    """
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
    tune = whole_number("tune", TUNE if tune is None else tune, 0)
    problem.require_memory_for(draws * chains, chains)
    sampler = BlockGibbs(problem.data, problem.prior, problem.d, chains, generator(random_seed))
    thin = 1
    while True:
        sampled = sampler.run(draws, tune if thin == 1 else 0, thin, progressbar)
        table = _diagnostics(problem, sampled, chains)
        run = Chains(sampled, chains, tune, thin, progressbar, table)
        share = max(run.effective.min(), 1) / (chains * draws)
        if share >= _TOO_FEW or thin == _MOST_THINNING or draws < ENOUGH_PER_CHAIN:
            return run
        thin = min(int(np.ceil(thin * min(_AIM / share, 16))), _MOST_THINNING)


def _diagnostics(problem: BlockProblem, draws: BlockDraws, chains: int) -> pd.DataFrame:
    import arviz as az

    table = pd.DataFrame(np.nan, problem.names, DIAGNOSTICS)
    chained = draw_set({"x": problem.columns(draws)}, chains, {}, {})
    if chained.sizes["draw"] >= 4:  # the fewest that ArviZ takes
        table["ess_bulk"] = az.ess(chained, method="bulk")["x"].to_numpy()
        table["ess_tail"] = az.ess(chained, method="tail", prob=(0.05, 0.95))["x"].to_numpy()
        if chains > 1:
            table["r_hat"] = az.rhat(chained)["x"].to_numpy()
    return table
