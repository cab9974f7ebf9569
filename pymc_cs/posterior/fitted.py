"""A source of data, solved: what summaries, draws, predictions and plots all start from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from pymc_cs._progress import SlowProgress
from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.engine.prior import MeanSizePrior, Prior
from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.engine.summaries.prediction import Predictions
from pymc_cs.posterior.source import Source
from pymc_cs.structures import structure_for
from pymc_cs.structures.base import CovarianceStructure, Specification


class Scaled(Protocol):
    """Data that a prior can take its scale from."""

    def within_mean_square(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Fitted:
    """The labelled data, their covariance structure, and the back end's posterior.

    ``prior`` holds the prior's numbers, and ``prior_name`` what the user called it, if anything.
    """

    source: Source
    structure: CovarianceStructure
    solution: Solution
    prior: Prior
    prior_name: str | None

    @classmethod
    def of(
        cls,
        source: Source,
        prior: Prior | Callable[[Scaled], Prior],
        prior_name: str | None = None,
        *,
        positive: bool = False,
        progressbar: bool = True,
    ) -> "Fitted":
        """A prior that takes its scale from the data is given as a function."""
        source.whitened()
        numbers = prior(source) if callable(prior) else prior
        spans = None if source.d is None else [source.d]
        if isinstance(numbers, MeanSizePrior):
            numbers = numbers.for_groups(
                source.sizes, spans or source.rows.groupings.spans.tolist()
            )
        structure = structure_for(Specification(source.rows, numbers, spans, positive))
        try:
            with SlowProgress("Integrating", " points", progressbar) as progress:
                return cls(source, structure, structure.solve(progress), numbers, prior_name)
        except ImproperPosteriorError:
            if not isinstance(numbers, MeanSizePrior) or numbers.d is not None:
                raise
        # Ties make the likelihood infinite at the lowest correlation, where this prior has no mass.
        name = "weak (the largest groups' means tie exactly)"
        weak = numbers.at_largest_size()
        return cls.of(source, weak, name, positive=positive, progressbar=progressbar)

    @cached_property
    def predictions(self) -> Predictions:
        return Predictions(self.source.rows, self.structure, self.solution)

    @property
    def typical_size(self) -> float:
        """The mean size of the first grouping's groups."""
        sizes = self.source.sizes[0]
        return float(sizes.mean() if len(sizes) else self.structure.spans[0])
