"""One grouping: the paper's model, with one variance and one covariance within groups."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cs.distributions.potentials import add_smooth_prior
from pymc_cs.engine import cone
from pymc_cs.engine.line.densities import prior_solution
from pymc_cs.engine.line.prior import RatioPrior
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.prior import CSPrior, Prior, UniformPrior
from pymc_cs.engine.quantities import Quantity
from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.structures.base import ENTRIES, Specification, describe_probability
from pymc_cs.structures.strata import StrataStructure


class CompoundSymmetry(StrataStructure):
    """θ is log t whatever its range, since the line's back ends can end at a bound."""

    def __init__(self, specification: Specification) -> None:
        super().__init__(specification._replace(positive=False))
        self.specification, self.d = specification, int(self.spans[0])
        assert isinstance(specification.prior, Prior)
        self._prior, self._at_least_zero = specification.prior, specification.positive
        self._ratio_prior = RatioPrior(self._prior, self.d, self._at_least_zero)

    @classmethod
    def suits(cls, specification: Specification) -> bool:
        return len(specification.rows.terms) == 1 and isinstance(specification.prior, Prior)

    def log_prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_ratio, prior = points[:, 0], self._ratio_prior
        is_excluded = self._at_least_zero & (log_ratio < 0)
        return np.where(is_excluded, -np.inf, prior.log_kernel(log_ratio)), prior.scale(log_ratio)

    @property
    def log_prior_mass(self) -> float:  # type: ignore[override]
        return self._ratio_prior.log_mass()

    def solve(self, progress: Progress | None = None) -> LineSolution:
        return solve(self.rows.whitened, self._prior, self.d, self._at_least_zero)

    def quantities(self, group_size: float) -> list[Quantity]:
        quantities = [
            self.variance("variance", 1, np.ones(1)),
            self.component("covariance", 0),
            self.variance("within_variance", 1, np.zeros(1)),
            self.icc(0),
            self.reliability(group_size),
        ]
        return [replace(q, is_positive=q.is_positive or self._at_least_zero) for q in quantities]

    def icc(self, term: int) -> Quantity:
        return reliability("icc", 1, self.d)

    def reliability(self, size: float) -> Quantity:
        return reliability("reliability", size, self.d)

    @property
    def lowest_icc(self) -> float:
        return -1 / (self.d - 1)

    def prior_alone(self) -> LineSolution | None:
        prior = self._prior
        return prior_solution(prior, self.d, self._at_least_zero) if prior.proper else None

    def variables(self, components: Any, within: Any, xp: Any) -> dict[str, tuple[Any, str | None]]:
        covariance = components[..., 0]
        variance = within + covariance
        return {
            "variance": (variance, None),
            "covariance": (covariance, None),
            "within_variance": (within, None),
            "icc": (covariance / variance, None),
            "sigma": (xp.stack([variance, covariance], axis=-1), "entry"),
        }

    @property
    def coords(self) -> dict[str, Sequence[str]]:
        return {"entry": ENTRIES}

    def describe_sizes(self) -> str:
        if self.shares[0] == 1:
            return f"d={self.d}"
        return f"the mean size {self.shares[0] * self.d:.4g}, within the range for d={self.d}"

    def facts(self, solution: Solution, group_size: float) -> dict[str, str]:
        mean_of = f"of the mean of {group_size:.4g} members"
        if self._at_least_zero:
            return {"Reliability": mean_of, "Correlation": "at least 0 (positive=True)"}
        positive = describe_probability(solution.prob_positive())
        if isinstance(self._prior, UniformPrior):
            before = describe_probability(self._ratio_prior.prob_positive())
            positive += f", where the prior alone gives {before}"
        if solution.prob_positive() < 0.975:
            mean_of += "; below 0, groups' means differ less than chance would make them"
        return {"Reliability": mean_of, "P(correlation > 0)": positive}

    def pymc_variances(self, typical_within: float) -> tuple[Any, Any]:
        """A prior that is not the paper's is put on the variables in which it is simplest."""
        import pymc as pm

        if isinstance(self._prior, UniformPrior):
            icc = pm.Uniform("icc", 0 if self._at_least_zero else self.lowest_icc, 1)
            within = pm.InverseGamma("within_variance", *self._prior.within)
            return (within * icc / (1 - icc))[None], within
        if self._at_least_zero:
            return self.pymc_positive_variances(typical_within, "covariance", None)
        assert isinstance(self._prior, CSPrior)
        sigma = _cone_variable(self._prior, self.d)
        return sigma[1:], sigma[0] - sigma[1]

    def pymc_observe(
        self, name: str, mu: Any, variables: dict[str, Any], groups: list[Any], response: np.ndarray
    ) -> None:
        from pymc_cs.distributions.normal import CSNormal

        CSNormal(name, mu, variables["sigma"], groups=groups[0], observed=response)


def reliability(name: str, size: float, d: int) -> Quantity:
    """Of the mean of ``size`` members (Spearman–Brown); a size of 1 gives the ICC."""

    def of(points: np.ndarray) -> np.ndarray:
        # A negative correlation need not hold for more than d members, so there it counts as none.
        return cone.reliability(np.maximum(points[..., 0], -np.inf if size <= d else 0), size, d)

    return Quantity(name, of, sign_of=0)


def _cone_variable(prior: CSPrior, d: int) -> Any:
    from pymc_cs.distributions.covariance import CSCovariance
    from pymc_cs.distributions.improper import CSImproper

    if prior.proper:
        return CSCovariance("sigma", **prior.covariance_params(d), dims="entry")
    shapes, scales = np.transpose([prior.between, prior.within])
    sigma = CSImproper("sigma", d, shapes, dims="entry")
    if scales.any():
        between, within = cone.eigenvalues(sigma[0], sigma[1], d)
        add_smooth_prior("prior_scales", -scales[0] / between - scales[1] / within)
    return sigma
