"""Draws from a solution, by the method that was asked for."""

import logging
from typing import Any

import numpy as np

from pymc_cs._arguments.checks import whole_number
from pymc_cs._arguments.memory import require_memory
from pymc_cs._arguments.sampling import generator
from pymc_cs._progress import SlowProgress
from pymc_cs.engine.solutions.solution import Draws, Solution

_log = logging.getLogger("pymc_cs")
ENOUGH_PER_CHAIN = 100


def draw(
    solution: Solution,
    method: str,
    draws: int,
    chains: int,
    random_seed: Any,
    tune: int | None,
    progressbar: bool,
) -> Draws:
    """``chains`` × ``draws`` draws: from the Gibbs sampler, or else from the solution itself."""
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
    rng = generator(random_seed)
    # With nothing observed, every Gibbs step is a fresh draw from the prior.
    if method != "gibbs" or solution.data.n_rows == 0:
        with SlowProgress("Drawing", " points", progressbar) as progress:
            return solution.draw_with_progress(chains * draws, rng, progress)

    tune = whole_number("tune", 1000 if tune is None else tune, 0)
    require_memory(10 * chains * len(solution.data.sizes), f"{chains:,} chains", "Run fewer.")
    result = solution.gibbs(draws, chains, tune, rng, progressbar)
    _warn_if_mixing_slowly(result, chains)
    return result


def _warn_if_mixing_slowly(draws: Draws, chains: int) -> None:
    import arviz as az

    columns = np.column_stack([draws.beta, draws.between, draws.within]).T
    if columns.shape[1] < 4 * chains:
        return
    effective = min(float(az.ess(column.reshape(chains, -1))) for column in columns)
    if message := mixing_warning(effective, chains, "the slowest parameter"):
        _log.warning("%s Or use method='exact', whose draws are independent.", message)


def mixing_warning(effective: float, chains: int, name: str) -> str | None:
    """A warning's text if the chains have too few effective draws of ``name``; else None."""
    if effective >= ENOUGH_PER_CHAIN * chains:
        return None
    held = f"about {effective:.0f} effective draws of {name}"
    return f"The Gibbs chains hold only {held}. Raise `draws`."
