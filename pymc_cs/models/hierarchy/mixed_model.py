"""One part of a traced graph, as the mixed model that the solver takes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from pymc.distributions.continuous import FlatRV

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.mixed_model import Covariance, MixedModel, Structure
from pymc_cs.engine.solver.solver import Solver
from pymc_cs.models.hierarchy.blocks import blocks_of
from pymc_cs.models.hierarchy.equations import Innovations, ObservedRows, centred
from pymc_cs.models.hierarchy.row_block import Effects, RowBlock
from pymc_cs.models.reading.forms import CONSTANT, Form
from pymc_cs.models.reading.variables import NotUnderstood, op_type, undetermined

# By the number of parameters: the most coefficients, with a crossed effect counting as half of one.
MOST_COEFFICIENTS = (2000, 300, 200, 150)
# With four parameters, more coefficients than this are sampled.
_MOST_LATTICE_COEFFICIENTS = 30
_MOST_PER_POINT = 4_000_000
_MOST_NUMBERS = 200_000_000


class TracedStructure(Structure):
    """The covariance that a graph describes. Its points are the values of the trace's scalars.

    Innovations become random terms where a block can absorb them, and else ``coefficients``.
    """

    def __init__(
        self, observed: list[ObservedRows], innovations: list[Innovations], n_parameters: int
    ) -> None:
        self.n_parameters = n_parameters
        seen = np.unique(np.concatenate([item.residuals.trimmed().slots for item in observed]))
        self._innovations = [item for item in innovations if np.isin(item.slots, seen).any()]
        normal = [item for item in self._innovations if op_type(item.variable) is not FlatRV]
        absorbable = [item for item in normal if item.slots.ndim == 1 or not item.zero_sum]
        self.blocks = [
            replace(block, effects=[term for term in block.effects if _is_whole(term, seen)])
            for block in blocks_of(observed, absorbable)
        ]
        absorbed = [block.absorbed for block in self.blocks]
        tied = [item.slots.ravel() for item in self._innovations if item.zero_sum]
        self.coefficients = np.setdiff1d(
            np.concatenate([seen, *tied]), np.concatenate([[CONSTANT], *absorbed])
        )
        normal_slots = np.concatenate([[], *(item.slots.ravel() for item in normal)])
        self._prior_precisions = np.isin(self.coefficients, normal_slots).astype(float)
        self._targets = np.append(self.coefficients, CONSTANT)
        self._forms = [block.rows.restricted_to(self._targets) for block in self.blocks]
        self._least_response = min(item.least_response for item in observed)
        #: About how many numbers the solver needs for one point.
        self.width = n_columns = self._count_columns()
        n_coefficients = (n_columns - 2 + len(self.coefficients)) / 2
        self.suits_a_lattice = n_coefficients <= _MOST_LATTICE_COEFFICIENTS
        if n_parameters:
            self.width = n_columns**2 + sum(x.numbers_per_point(n_columns) for x in self.blocks)
            self.width += max(block.scratch_per_point for block in self.blocks)
            n_rows = sum(block.rows.size for block in self.blocks)
            if self.width > max(_MOST_PER_POINT, 4 * n_columns * n_rows):
                raise NotUnderstood(
                    f"The mean of {observed[0].variable.name!r} multiplies its coefficients by too "
                    "many different functions of the other parameters for an exact posterior."
                )

    def _count_columns(self) -> int:
        """The number of columns in the mixed model equations. Too many are refused."""
        crossed = [slots for block in self.blocks for slots in block.crossed_slots]
        slots, p = np.concatenate([self.coefficients, *crossed]), len(self.coefficients)
        n_rows = sum(block.rows.size for block in self.blocks)
        most = MOST_COEFFICIENTS[min(self.n_parameters, len(MOST_COEFFICIENTS) - 1)]
        if (len(slots) + p) / 2 > most or n_rows * p > _MOST_NUMBERS:
            counts = [np.isin(item.slots, slots).sum() for item in self._innovations]
            largest = self._innovations[int(np.argmax(counts))].variable
            raise NotUnderstood(
                f"{largest.name!r} has {max(counts)} values that are not the effects of nested "
                "groups with independent errors, which is too many for an exact posterior beside "
                f"{self.n_parameters} parameter(s) and {n_rows} rows."
            )
        return len(slots) + 2

    def covariances(self, points: np.ndarray) -> Sequence[Covariance]:
        pairs = zip(self.blocks, self._forms, strict=True)
        return [
            Covariance(*block.variances(points), points[:, form.scalars]) for block, form in pairs
        ]

    @cached_property
    def solver(self) -> Solver:
        rows = list(map(self._rows, self.blocks, self._forms))
        return Solver(MixedModel(rows, self, self._prior_precisions))

    def _rows(self, block: RowBlock, form: Form) -> Rows:
        # A form holds y − Xβ, so the coefficients' columns change sign.
        loadings = (form.slots[:, None] == self._targets) * np.where(self._targets, -1.0, 1.0)
        for item in self._innovations:
            if item.zero_sum and item.slots.flat[0] in self.coefficients:
                at = np.searchsorted(self.coefficients, item.slots)
                loadings[:, at] = centred(loadings[:, at], item.zero_sum)
        return block.with_terms(form.matrix.T.toarray(), loadings)

    def log_likelihood(self, scalars: np.ndarray) -> np.ndarray:
        """The log density of the observations, given θ alone."""
        return self.solver.log_likelihood(scalars) + sum(item.log_jacobian for item in self.blocks)

    def lost_to_rounding(self, scalars: np.ndarray) -> np.ndarray:
        return self.solver.lost_to_rounding(scalars, self._least_response)

    def require_determined(self, scalars: np.ndarray) -> None:
        """Refuse flat coefficients that the rows do not determine, at one typical point."""
        if len(slots := self.coefficients[self.solver.undetermined(scalars)]):
            flat = [item for item in self._innovations if np.isin(item.slots, slots).any()]
            raise undetermined(item.variable.name for item in flat)

    def draw(self, scalars: np.ndarray, out: np.ndarray, rng: np.random.Generator) -> None:
        """Put a draw of this part's innovations for each point in ``out``, points × slots."""
        scores = rng.standard_normal((len(scalars), len(self.coefficients)))
        beta = self.solver.decompose(scalars).coefficients(scores)
        out[:, self.coefficients] = beta
        if not any(block.effects or block.slopes for block in self.blocks):
            return
        drawn = self.solver.draw_effects(scalars, beta, rng)
        for block, by_term in zip(self.blocks, drawn, strict=True):
            for index, item in enumerate(block.slopes):
                sd = np.sqrt(block.variances(scalars)[1])[:, None, None]
                root, is_crossed = item.root(scalars) / sd, index in block.groupings.crossed
                values = item.innovations(by_term[index] / sd, root, is_crossed, rng)
                out[:, item.slots[item.slots >= 0]] = values[:, item.slots >= 0]
            # A CSNormal's groups are the first term, and have no innovations.
            for term, effects in zip(block.effects[::-1], by_term[::-1], strict=False):
                out[:, term.slots] = effects / term.scale.at(scalars)[:, None]


def _is_whole(effects: Effects, seen: np.ndarray) -> bool:
    """Whether these are all the effects that any row has, of a set that adds up to zero."""
    return not np.isin(effects.slots[effects.codes.max() + 1 :], seen).any()
