"""The conjugate posterior of several outcomes: the eigenblocks stay inverse Wisharts."""

from typing import NamedTuple

import numpy as np

from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.engine.line.closed_form import ClosedForm, is_balanced
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.outcomes.data import BlockData
from pymc_cs.engine.outcomes.wishart import BlockPrior


class BlockDraws(NamedTuple):
    """Draws of the coefficients (draws × p × q) and of the two eigenblocks (draws × q × q)."""

    beta: np.ndarray
    between: np.ndarray
    within: np.ndarray


class BlockClosedForm:
    """The posterior of a balanced design. ``updated`` holds the eigenblocks' new parameters."""

    def __init__(self, data: BlockData, prior: BlockPrior, d: int) -> None:
        self.data, self.prior, self.d = data, prior, d
        p = data.n_coefficients
        self.updated = BlockPrior(
            prior.between.updated(data.between_dof, data.between[:, p:]),
            prior.within.updated(data.design.within_dof, data.within[:, p:]),
        )
        if not prior.proper:
            self._require_proper()

    def _require_proper(self) -> None:
        data = self.data
        for name, dof in (("between", data.between_dof), ("within", data.design.within_dof)):
            block = getattr(self.updated, name)
            if block.shape <= 0 or data.collinear_outcomes(block.cholesky):
                raise ImproperPosteriorError(
                    f"The posterior is improper: the {dof} degree(s) of freedom {name} groups do "
                    f"not span all {data.n_outcomes} outcome(s). Use the default prior."
                )

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood, with density 1 for β; NaN if the prior is improper."""
        if not self.prior.proper:
            return float("nan")
        data = self.data
        per_outcome = (data.n_rows - data.n_coefficients) * LOG_2PI + data.design.log_determinant
        gained = self.updated.log_kernel_integral() - self.prior.log_kernel_integral()
        return gained - data.n_outcomes * per_outcome / 2

    def outcome(self, index: int) -> ClosedForm:
        """One outcome's marginal posterior, to which the other outcomes add nothing."""
        return ClosedForm(self.data.outcome(index), self.prior.of_outcome(index, self.d), self.d)

    def draw(self, count: int, rng: np.random.Generator) -> BlockDraws:
        data, rank = self.data, self.data.within_rank
        between = self.updated.between.draw_roots(count, rng)
        within = self.updated.within.draw_roots(count, rng)
        noise = rng.standard_normal((count, data.n_coefficients, data.n_outcomes))
        effects = np.concatenate([noise[:, :rank] @ within, noise[:, rank:] @ between], axis=1)
        beta = data.ols + data.to_coefficients @ effects
        return BlockDraws(beta, between.mT @ between, within.mT @ within)


def closed_form(data: BlockData, prior: BlockPrior, d: int) -> BlockClosedForm | None:
    """The conjugate posterior if the design is balanced, and otherwise None."""
    return BlockClosedForm(data, prior, d) if is_balanced(data.design, d) else None
