"""The posterior of a group's mean or effect, or of one more observation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.mixed_model import RelativeStructure
from pymc_cs.engine.solutions.solution import Mixture, Solution
from pymc_cs.engine.solver.absorption import Absorption
from pymc_cs.engine.solver.choosing import absorber_of
from pymc_cs.engine.solver.effects import Predictor, joint_normals
from pymc_cs.engine.solver.slope_effects import SlopeEffects, SlopePredictor
from pymc_cs.engine.solver.visit_predictions import VisitPredictor
from pymc_cs.engine.solver.visits import VisitAbsorption
from pymc_cs.engine.summaries.student import student_marginals


class Targets(NamedTuple):
    """Rows to predict. ``codes`` is rows × groupings, with −1 for no known group.

    ``slopes`` and ``noise_shares`` are as in :class:`SlopePredictor`, and ``visits`` is one column.
    Each has no columns where it is not needed.
    """

    design: np.ndarray
    codes: np.ndarray
    slopes: np.ndarray
    noise_shares: np.ndarray
    visits: np.ndarray

    @classmethod
    def of(cls, design: np.ndarray, codes: np.ndarray, *others: np.ndarray | None) -> "Targets":
        """The other fields may be None, or left out from the end."""
        padded = [*others, None, None, None][:3]
        return cls(design, codes, *(design[:, :0] if item is None else item for item in padded))

    def take(self, rows: np.ndarray) -> "Targets":
        return Targets(*(part[rows] for part in self))


class Predictions:
    def __init__(self, rows: Rows, structure: RelativeStructure, solution: Solution) -> None:
        self._data, self._structure, self._solution = rows.whitened, structure, solution
        self._absorption = absorber_of(rows)

    def _predictor(self, rows: Targets, observation: bool) -> Predictor | SlopePredictor:
        design, absorption = rows.design @ self._data.to_coefficients, self._absorption
        if isinstance(absorption, Absorption):
            return Predictor(absorption, design, rows.codes, observation)
        if isinstance(absorption, VisitAbsorption) and rows.visits.size:
            return VisitPredictor(absorption, design, *rows[1:4], rows.visits[:, 0], observation)
        noise_shares = rows.noise_shares if observation else None
        effects = SlopeEffects(absorption)
        return SlopePredictor(effects, design, rows.codes, rows.slopes, noise_shares)

    def summarise(
        self,
        rows: Targets,
        levels: np.ndarray,
        observation: bool = False,
        with_room: bool = False,
    ) -> np.ndarray:
        """The mean and quantiles of each row: rows × (1 + levels). See :class:`Predictor`."""
        data, solution = self._data, self._solution
        count, least_squares = len(rows.design), rows.design @ data.ols

        def given(mixture: Mixture, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            predictor = self._predictor(rows.take(chosen), observation)
            centres, spreads = np.empty((2, len(chosen), len(mixture.points)))
            for at, ratios, means, roots in self._normals(mixture):
                centres[:, at], spreads[:, at] = predictor.moments(ratios, means, roots)
            centres *= data.residual_norm
            centres += least_squares[chosen, None]
            spreads *= mixture.scales
            return centres, spreads

        mixtures = solution.mixtures(count, of_effects=True, with_room=with_room)
        marginals = student_marginals(mixtures, given, count, solution.shape, levels)
        return np.column_stack([marginals.mean, marginals.quantiles])

    def _normals(self, mixture: Mixture) -> Iterator[tuple]:
        """In blocks of points: their positions and ratios, and the whitened ``joint_normals``."""
        data, structure = self._data, self._structure
        if self._absorption.n_dummies:
            for part in structure.in_blocks(len(mixture.points)):
                ratios = structure.ratios(structure.within_reach(mixture.points[part]))
                for at, means, roots in joint_normals(self._absorption, ratios):
                    yield part.start + at, ratios[at], means, roots
            return
        # With no crossed effects the back end has these already, and to more digits in the tails.
        for part, (_, estimate, root) in mixture.parts():
            means = (estimate - data.ols) @ data.to_whitened.T / data.residual_norm
            for block in structure.in_blocks(len(means)):
                place = slice(part.start + block.start, part.start + block.stop)
                ratios = structure.ratios(mixture.points[place])
                yield place, ratios, means[block], data.to_whitened @ root[block]

    def prob_no_room(self, codes: np.ndarray) -> np.ndarray:
        """For each row, the probability that a component is too negative for it to be added."""
        if not isinstance(self._absorption, Absorption):
            return np.zeros(len(codes))
        distinct, which = np.unique(codes, axis=0, return_inverse=True)
        predictor = Predictor(self._absorption, np.zeros((len(distinct), 0)), distinct, True)

        def variances(points: np.ndarray) -> np.ndarray:
            ratios = self._structure.ratios(self._structure.within_reach(points))
            return predictor.variances_given_the_rest(ratios)

        width = len(distinct) + len(self._data.sizes)
        return self._solution.prob_no_room(variances, width)[which.ravel()]
