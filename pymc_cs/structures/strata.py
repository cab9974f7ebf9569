"""Random intercepts under the paper's prior, which is on the variances of the strata.

A grouping F has a component σ_F and a stratum variance λ_F = w + Σ n_G·σ_G, over F and every finer
grouping G. Each λ_F and w has an inverse-gamma prior. θ_F is log(λ_F/w) or, where components must
be positive, log(n_F·σ_F/w). Either way, every variance is linear in w·(1, exp(θ)).
The default prior takes each n at the mean group size, while θ keeps the largest.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_cs.distributions.potentials import add_smooth_prior
from pymc_cs.engine.data.anova import full_contrasts, whitened_means
from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.engine.mixed_model import REACH
from pymc_cs.engine.prior import UniformPrior
from pymc_cs.engine.quantities import Quantity
from pymc_cs.engine.solutions.solution import Solution
from pymc_cs.engine.solver.absorption import Progress
from pymc_cs.engine.strata_prior import StrataPrior
from pymc_cs.structures.base import CovarianceStructure, Specification

# A stratum variance cannot be told from zero if its log is this far below the largest one's.
_RANGE = 29.0


class StrataStructure(CovarianceStructure):
    def __init__(self, specification: Specification) -> None:
        super().__init__(specification)
        prior, groupings = specification.prior, self.rows.groupings
        self.n_parameters, self.inside = len(groupings), groupings.inside
        self.positive = specification.positive or bool(groupings.crossed)
        if isinstance(prior, UniformPrior) and self.n_parameters > 1:
            raise ValueError(
                "prior='uniform' is for one grouping, and the formula has several. Use "
                "prior='default'."
            )
        if not isinstance(prior, StrataPrior):
            prior = StrataPrior.alike(prior, len(groupings))
        self.prior, self.shares = prior, prior.shares(self.spans)
        self.prior_weights = prior.weights(self.inside, self.spans, self.positive)
        self.shape = float(self.prior.shapes.sum() + self.prior.within[0])

    @cached_property
    def _to_components(self) -> np.ndarray:
        """The matrix that turns each λ_F − w into each σ_F."""
        return np.round(np.linalg.inv(self.inside)) / self.spans

    def ratios(self, points: np.ndarray) -> np.ndarray:
        if self.positive:
            return np.exp(points) / self.spans
        return (np.exp(points) - 1) @ self._to_components

    def log_prior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.minimum(points, 600)
        growth = np.exp(np.maximum(points, -600))
        log_strata = np.log(self.prior_weights[0] + growth @ self.prior_weights[1:])
        log_jacobian = np.sum(points - log_strata + np.log(self.shares), axis=1)
        scale = np.exp(-log_strata) @ self.prior.scales + self.prior.within[1]
        return log_jacobian - log_strata @ self.prior.shapes, scale

    @cached_property
    def log_prior_mass(self) -> float:  # type: ignore[override]
        return self.prior.log_mass(self.prior_weights)

    def describe_sizes(self) -> str:
        if self.shares.min() == 1:
            return super().describe_sizes()
        return f"the mean sizes {self.by_term([f'{n:.4g}' for n in self.shares * self.spans])}"

    @property
    def signs(self) -> np.ndarray:
        """A component is positive where its stratum's coordinate exceeds that of the one below."""
        return super().signs if self.positive else np.sign(self._to_components.T)

    def within_reach(self, points: np.ndarray) -> np.ndarray:
        points = super().within_reach(points)
        if self.positive:
            return points
        return np.maximum(points, np.maximum(points.max(axis=1, keepdims=True) - _RANGE, -REACH))

    def starting_point(self, rows: Rows) -> np.ndarray:
        """As if each grouping's means varied for its sake alone."""
        data = rows.whitened
        within = (rows.residual_line[1] + 2 * self.prior.within[1] / data.n_rows) or 1.0
        squares = [
            np.mean(whitened_means(rows, term)[:, -1] ** 2) for term in range(len(self.names))
        ]
        strata = self.spans * squares * data.residual_norm**2 / within
        return np.log(np.clip(strata, 1, np.exp(REACH - 2)))

    def variance(self, name: str, of_residual: float, of_components: np.ndarray) -> Quantity:
        slopes = (
            of_components / self.spans if self.positive else self._to_components @ of_components
        )
        weights = np.append(of_residual - (0 if self.positive else slopes.sum()), slopes)
        return replace(super().variance(name, of_residual, of_components), weights=weights)

    def component(self, name: str, term: int) -> Quantity:
        return replace(super().component(name, term), is_positive=self.positive, sign_of=term)

    def icc(self, term: int) -> Quantity:
        is_outermost = self.inside[term].sum() == 1
        sign_of = term if is_outermost else None
        return replace(super().icc(term), is_positive=self.positive, sign_of=sign_of)

    def solve(self, progress: Progress | None = None) -> Solution:
        self.require_proper()
        return super().solve(progress)

    def require_proper(self) -> None:
        """Each variance needs residual variation to keep it from zero, and groups to bound it."""
        if (prior := self.prior).proper and self.shares.min() == 1:
            return
        rows, (dof, mean_square) = self.rows, self.rows.residual_line
        if prior.within[0] + dof / 2 <= 0 or not (prior.within[1] or mean_square):
            raise _improper("no variation is left inside the groups")
        for term, name in enumerate(self.names):
            means = np.sqrt(rows.groupings.sizes[term])[:, None] * whitened_means(rows, term)
            # Directions of X that are constant in its groups take a degree of freedom each.
            constant = np.sum(np.linalg.svd(means[:, :-1], compute_uv=False) > 1 - 1e-9)
            if prior.shapes[term] + (len(means) - constant) / 2 <= 0:
                raise _improper(f"{name!r} has too few groups to learn their variance")
        strata = {} if self.positive else full_contrasts(rows, self.spans)
        for term, (contrasts, count) in strata.items():
            stratum = rows.whitened.stratum(contrasts)
            # A prior at the mean size is flat at the bound, as a shape of −1 and no scale are.
            shape, scale = prior.stacked[:, 1 + term] if self.shares[term] == 1 else (-1, 0)
            if not (scale or stratum.has_residual) and shape + (count - stratum.rank) / 2 >= 0:
                raise _improper(
                    f"too few groups of {self.names[term]!r} have the full {self.spans[term]:g} "
                    "rows, or the model fits their means exactly, so nothing keeps its component "
                    "away from its lower bound"
                )

    def pymc_positive_variances(self, start: float, name: str, dims: str | None) -> tuple[Any, Any]:
        """Positive components of this name, and ``within_variance``, with the prior's density."""
        import pymc as pm

        params = {"mu": np.log(start), "sigma": 1.0}
        components = pm.LogNormal(name, dims=dims, **params).reshape((-1,))
        within = pm.LogNormal("within_variance", **params)
        lent = pm.logp(pm.LogNormal.dist(**params), pm.math.concatenate([components, [within]]))
        self.pymc_potential(components, within, lent)
        return components, within

    def pymc_potential(self, components: Any, within: Any, lent: Any) -> None:
        """The prior's log kernel, less the log density ``lent`` by the free variables.

        Their distributions only lend them a transform and a starting point. An ``initval`` would
        bar the model from PyMC's transformations.
        """
        import pytensor.tensor as pt

        excess = pt.dot(components, (self.shares * self.spans)[:, None] * self.inside)
        variances, (shapes, scales) = within + pt.concatenate([[0], excess]), self.prior.stacked
        kernel = -(shapes + 1) * pt.log(variances) - scales / variances
        add_smooth_prior("prior", kernel.sum() - lent.sum())


def _improper(cause: str) -> ImproperPosteriorError:
    return ImproperPosteriorError(
        f"The posterior is improper: {cause}. Use a proper prior, such as prior='default'."
    )
