"""The absorber that suits some rows, and the predictor that suits an absorber."""

from typing import NamedTuple

import numpy as np

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.solver.absorption import Absorption
from pymc_cs.engine.solver.effects import Predictor
from pymc_cs.engine.solver.interpolated import slope_absorption
from pymc_cs.engine.solver.slope_effects import SlopeEffects, SlopePredictor
from pymc_cs.engine.solver.slopes import EffectAbsorption
from pymc_cs.engine.solver.visit_predictions import VisitPredictor
from pymc_cs.engine.solver.visits import VisitAbsorption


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


def absorber_of(rows: Rows) -> Absorption | EffectAbsorption:
    """X must have full rank."""
    if rows.visits is not None:
        return VisitAbsorption(rows.visit_columns)
    return Absorption(rows.sums) if rows.slopes is None else slope_absorption(rows.slope_sums)


def predictor_of(
    absorption: Absorption | EffectAbsorption, targets: Targets, observation: bool
) -> Predictor | SlopePredictor:
    """The targets' design must be for the whitened coefficients."""
    design, codes, slopes, noise_shares, visits = targets
    if isinstance(absorption, Absorption):
        return Predictor(absorption, design, codes, observation)
    if isinstance(absorption, VisitAbsorption) and visits.size:
        arguments = design, codes, slopes, noise_shares, visits[:, 0]
        return VisitPredictor(absorption, *arguments, observation)
    effects = SlopeEffects(absorption)
    return SlopePredictor(effects, design, codes, slopes, noise_shares if observation else None)
