"""What is reported of several outcomes: exactly, or from draws with their diagnostics."""

from typing import Any

import numpy as np

from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine import cone
from pymc_cs.engine.outcomes.closed_form import BlockClosedForm, BlockDraws
from pymc_cs.engine.outcomes.correlations import correlation_marginals
from pymc_cs.engine.summaries.student import linear_marginals
from pymc_cs.posterior.blocks.problem import BlockProblem
from pymc_cs.posterior.datasets import draw_set
from pymc_cs.structures.base import ENTRIES
from pymc_cs.structures.compound_symmetry import reliability

CORRELATIONS = ("within_correlation", "between_correlation")
# Measured: a few arrays over the nodes of a correlation's integral.
_NUMBERS_PER_PAIR = 4000


def names(problem: BlockProblem) -> list[str]:
    return [
        *problem.coefficient_names,
        *(f"icc[{outcome}]" for outcome in problem.outcomes),
        *(f"{kind}[{pair}]" for kind in CORRELATIONS for pair in problem.pairs),
    ]


def exact_summary(solution: BlockClosedForm, levels: np.ndarray) -> np.ndarray:
    """For each of ``names``: the mean, the sd, the quantiles and P(> 0)."""
    data, parts = solution.data, []
    n_pairs = data.n_outcomes * (data.n_outcomes - 1) // 2
    what = f"The summary of {n_pairs:,} pairs of outcomes"
    require_memory(_NUMBERS_PER_PAIR * n_pairs, what, "Fit fewer outcomes together.")
    outcomes = [solution.outcome(index) for index in range(data.n_outcomes)]
    if data.n_coefficients:
        identity = np.eye(data.n_coefficients)
        tables = [np.column_stack(linear_marginals(y, identity, levels)) for y in outcomes]
        parts.append(np.concatenate(np.stack(tables, axis=1)))
    icc = reliability("icc", 1, solution.d)
    parts += [np.column_stack(outcome.marginals([icc], levels)) for outcome in outcomes]
    if data.n_outcomes > 1:
        blocks = (solution.updated.within, solution.updated.between)
        parts += [np.column_stack(correlation_marginals(block, levels)) for block in blocks]
    return np.vstack(parts)


def sampled_summary(problem: BlockProblem, draws: BlockDraws, levels: np.ndarray) -> np.ndarray:
    values = columns(problem, draws)
    quantiles = np.quantile(values, levels, axis=0).T
    return np.column_stack([values.mean(0), values.std(0), quantiles, (values > 0).mean(0)])


def _reported(problem: BlockProblem, draws: BlockDraws) -> dict[str, np.ndarray]:
    blocks, d = (draws.between, draws.within), problem.d
    between, within = (np.einsum("nii->ni", block) for block in blocks)
    variance, covariance = cone.entries(between, within, d)
    arrays = {"beta": draws.beta, "icc": covariance / variance}
    first, second = np.triu_indices(between.shape[1], 1)
    size = problem.typical_size
    of_means = draws.between if size == d else cone.between_of_size(size, *blocks, d)
    for name, block in zip(CORRELATIONS, (draws.within, of_means), strict=True):
        sd = np.sqrt(np.einsum("nii->ni", block))
        arrays[name] = block[:, first, second] / sd[:, first] / sd[:, second]
    return arrays


def columns(problem: BlockProblem, draws: BlockDraws) -> np.ndarray:
    """A matrix with a row for each draw, and a column for each of ``names``."""
    return np.hstack(
        [array.reshape(len(array), -1) for array in _reported(problem, draws).values()]
    )


def as_dataset(problem: BlockProblem, draws: BlockDraws, chains: int) -> Any:
    arrays = {name: array for name, array in _reported(problem, draws).items() if array.size}
    arrays["sigma"] = np.stack(cone.entries(draws.between, draws.within, problem.d), axis=1)
    dims = {
        "beta": ["term", "outcome"],
        "icc": ["outcome"],
        "sigma": ["entry", "outcome", "other_outcome"],
        **{name: ["pair"] for name in CORRELATIONS},
    }
    labels = {"term": problem.terms, "pair": problem.pairs, "entry": ENTRIES}
    labels |= {"outcome": problem.outcomes, "other_outcome": problem.outcomes}
    return draw_set(arrays, chains, dims, {dim: np.array(item) for dim, item in labels.items()})
