"""The posterior of a group's mean or effect, or of one more observation."""

from collections.abc import Iterator

import numpy as np

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.mixed_model import RelativeStructure
from pymc_cs.engine.solutions.solution import Mixture, Solution
from pymc_cs.engine.solver.absorption import Absorption
from pymc_cs.engine.solver.choosing import Targets, absorber_of, predictor_of
from pymc_cs.engine.solver.effects import Predictor, joint_normals
from pymc_cs.engine.summaries.student import student_marginals


class Predictions:
    def __init__(self, rows: Rows, structure: RelativeStructure, solution: Solution) -> None:
        self._data, self._structure, self._solution = rows.whitened, structure, solution
        self._absorption = absorber_of(rows)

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
        whitened = rows._replace(design=rows.design @ data.to_coefficients)

        def given(mixture: Mixture, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            predictor = predictor_of(self._absorption, whitened.take(chosen), observation)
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
