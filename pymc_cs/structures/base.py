"""What a covariance structure tells users: its quantities, its printout and its PyMC form."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.visits import Visits
from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.mixed_model import MixedModel, RelativeStructure
from pymc_cs.engine.prior import Prior
from pymc_cs.engine.quantities import Quantity
from pymc_cs.engine.solutions import lattice, sampled
from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.engine.strata_prior import StrataPrior

#: The names of a covariance's first two entries.
ENTRIES = ("diagonal", "off_diagonal")


class Specification(NamedTuple):
    """What a table or a PyMC model asks for.

    ``spans`` are the largest group sizes to allow for, if not those of the rows, and ``positive``
    says that no component may be negative.
    """

    rows: Rows
    prior: Prior | StrataPrior
    spans: Sequence[float] | None = None
    positive: bool = False


class CovarianceStructure(RelativeStructure):
    """The defaults are right for any random intercepts whose components are positive.

    A subclass sets ``n_parameters``, ``shape`` and ``log_prior_mass``, and writes ``suits``,
    ``ratios``, ``log_prior`` and ``pymc_variances``. The contributors' page has an example.
    """

    def __init__(self, specification: Specification) -> None:
        self.specification, self.rows = specification, specification.rows
        self.names = tuple(term.name for term in self.rows.terms)
        spans = specification.spans
        self.spans = self.rows.groupings.spans if spans is None else np.asarray(spans, dtype=float)

    @classmethod
    @abstractmethod
    def suits(cls, specification: Specification) -> bool:
        """Whether this is the structure that was asked for."""

    @property
    def model(self) -> MixedModel:
        return MixedModel([self.rows], self)

    def solve(self, progress: Progress | None = None) -> Solution:
        """The posterior. A structure that has a quicker back end returns that instead."""
        if self.n_parameters > lattice.MOST_PARAMETERS:
            sampled.require_few_parameters(self.n_parameters)
            return self.sampled(progress)
        with _naming_remedies("integrated"):
            return lattice.LatticeSolution(self.rows, self, progress)

    def sampled(self, progress: Progress | None = None) -> Solution:
        with _naming_remedies("sampled"):
            quantities = self.quantities(self.rows.groupings.sizes[0].mean())
            return sampled.SampledSolution(self.rows, self, quantities, progress)

    def quantities(self, group_size: float) -> list[Quantity]:
        """The rows of the summary, after the coefficients. A reliability is for ``group_size``."""
        terms = range(len(self.names))
        return [
            self.variance("variance", 1, np.ones(len(terms))),
            *(self.component(f"component[{self.names[term]}]", term) for term in terms),
            self.variance("within_variance", 1, np.zeros(len(terms))),
            *map(self.icc, terms),
        ]

    def variance(self, name: str, of_residual: float, of_components: np.ndarray) -> Quantity:
        """A weighted sum of the residual variance and the components."""

        def per_unit_within(points: np.ndarray) -> np.ndarray:
            return of_residual + self.ratios(points) @ of_components

        return Quantity(name, per_unit_within, power=1, is_positive=True)

    def component(self, name: str, term: int) -> Quantity:
        return self.variance(name, 0, np.eye(len(self.names))[term])

    def icc(self, term: int) -> Quantity:
        """The correlation of two rows that share a group of this term, and nothing finer."""

        def correlation(points: np.ndarray) -> np.ndarray:
            ratios = self.ratios(points)
            return (
                ratios @ self.rows.groupings.inside[term] / (1 + ratios @ np.ones(len(self.names)))
            )

        return Quantity(f"icc[{self.names[term]}]", correlation, is_positive=True)

    def residual_entries(self, visits: Visits, scaled: bool) -> tuple[list[Quantity], np.ndarray]:
        """The distinct entries of a subject's covariance over the visits, and where each is.

        The second is arms·visits × visits. If ``scaled``, the entries are correlations.
        """
        term, which = visits.subjects, 1 - np.eye(len(visits.labels), dtype=int)
        if not scaled:
            total = self.variance("subject's variance", 1, np.eye(len(self.names))[term])
            return [total, self.component("subject's covariance", term)], which

        def correlation(points: np.ndarray) -> np.ndarray:
            return (ratio := self.ratios(points)[..., term]) / (1 + ratio)

        # The diagonal, which is 1, is left to the caller.
        return [Quantity("subject's correlation", correlation, sign_of=term)], 0 * which

    def require_signed(self) -> None:
        """Refuse to give the probability that a component is positive, if it has no components."""

    def reliability(self, size: float) -> Quantity:
        """The first term's share of the variance of a mean over ``size`` of everything else."""

        def of_one(points: np.ndarray) -> np.ndarray:
            ratios = self.ratios(points)
            return ratios[..., 0] / (1 + ratios.sum(axis=-1))

        def of_mean(share: np.ndarray) -> np.ndarray:
            return share / (share + (1 - share) / size)

        rises_with = Quantity("reliability of one", of_one), of_mean
        return Quantity(
            "reliability", lambda x: of_mean(of_one(x)), sign_of=0, rises_with=rises_with
        )

    @property
    def lowest_icc(self) -> float | None:
        """The least that the ICC can be, for a plot to mark; None if there are several."""
        return None

    def prior_alone(self) -> Solution | None:
        """The prior as a solution, if a plot can draw it."""
        return None

    def variables(self, components: Any, within: Any, xp: Any) -> dict[str, tuple[Any, str | None]]:
        """The variables of draws and of the PyMC model, each with its last dimension if it has one.

        ``components`` has the terms on its last axis. ``xp`` is NumPy or ``pytensor.tensor``.
        """
        variance = within + components.sum(axis=-1)
        iccs = xp.dot(components, self.rows.groupings.inside.T) / variance[..., None]
        return {
            "variance": (variance, None),
            "component": (components, "grouping"),
            "within_variance": (within, None),
            "icc": (iccs, "grouping"),
        }

    def draw_variables(self, points: np.ndarray, within: np.ndarray) -> dict[str, tuple]:
        return self.variables(self.ratios(points) * within[:, None], within, np)

    def pymc_variables(self, typical_within: float) -> dict[str, tuple]:
        """Add the prior to the current PyMC model, and return the variables that follow from it."""
        import pytensor.tensor as pt

        return self.variables(*self.pymc_variances(typical_within), pt)

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        """The labels of those dimensions."""
        return {"grouping": self.names}

    def describe_prior(self, numbers: str) -> str:
        return f"{numbers}, for {self.describe_sizes()}"

    def describe_sizes(self) -> str:
        """The group sizes that the prior is for, in the printout."""
        return f"the sizes {self.by_term([f'{span:.6g}' for span in self.spans])}"

    def facts(self, solution: Solution, group_size: float) -> dict[str, str]:
        """Further lines of the printout."""
        return {}

    def by_term(self, values: Sequence[str]) -> str:
        return ", ".join(f"{name} {value}" for name, value in zip(self.names, values, strict=True))

    def pymc_variances(self, typical_within: float) -> tuple[Any, Any]:
        """Add the prior to the current PyMC model, and return the components and w."""
        raise NotImplementedError("A structure writes this, or else `pymc_variables`.")

    def pymc_observe(
        self, name: str, mu: Any, variables: dict[str, Any], groups: list[Any], response: np.ndarray
    ) -> None:
        """Add the likelihood, given ``variables`` and each term's group labels for the rows."""
        import pymc as pm

        for index, term in enumerate(self.rows.terms):
            standard = pm.Normal(f"standard_effect_{index + 1}", shape=int(term.codes.max()) + 1)
            mu = mu + variables["component"][index] ** 0.5 * standard[term.codes]
        pm.Normal(name, mu, variables["within_variance"] ** 0.5, observed=response)


@contextmanager
def _naming_remedies(verb: str) -> Iterator[None]:
    try:
        yield
    except UnresolvedError as error:
        raise UnresolvedError(
            f"The posterior of the variances could not be {verb} to a known accuracy: {error}. "
            "Check the prior's units, or drop a term that has very few groups."
        ) from None


def describe_probability(value: float) -> str:
    if 1e-4 <= value <= 1 - 1e-4:
        return f"{value:.4f}"
    return "< 0.0001" if value < 0.5 else "> 0.9999"
