"""From a source and a prior to the engine's solution."""

from collections.abc import Callable
from typing import Protocol

from tqdm import tqdm

from pymc_cs.exact.data.whitening import Whitened
from pymc_cs.exact.errors import CollinearColumns
from pymc_cs.exact.prior import CSPrior, Prior
from pymc_cs.exact.solutions.solution import Solution
from pymc_cs.exact.solutions.solve import solve
from pymc_cs.exact.solutions.solve_several import solve_several
from pymc_cs.exact.strata import StrataPrior
from pymc_cs.posterior.source import GroupedSource, Source


def whiten(source: Source) -> Whitened:
    """The source's statistics, ready for the engine, or an error in the source's own words."""
    try:
        data = Whitened(source.statistics)
    except CollinearColumns as error:
        raise source.collinear_error([source.terms[index] for index in error.columns]) from None
    source.require_informative(data)
    return data


class Scaled(Protocol):
    """Data that a prior can take its scale from."""

    def within_mean_square(self) -> float: ...


def solve_source(
    source: Source, prior: Prior | Callable[[Scaled], Prior], positive: bool, progressbar: bool
) -> tuple[Solution, Prior]:
    """The solution, and the prior as numbers."""
    data = source.data if isinstance(source, GroupedSource) else whiten(source)
    numbers = prior(data) if callable(prior) else prior
    solution: Solution
    if isinstance(data, Whitened):
        solution = solve(data, numbers, source.d, positive)
    elif isinstance(numbers, CSPrior):
        names, alike = source.groupings, StrataPrior.alike(numbers, len(source.groupings))
        with tqdm(desc="Integrating", unit=" points", delay=2, disable=not progressbar) as bar:
            solution = solve_several(data, alike, names, positive=positive, report=bar.update)
    else:
        raise ValueError(
            "prior='uniform' is for one grouping, and the formula has several. Use prior='weak'."
        )
    return solution, numbers
