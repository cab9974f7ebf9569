"""The absorber that suits some rows."""

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.solver.absorption import Absorption
from pymc_cs.engine.solver.interpolated import slope_absorption
from pymc_cs.engine.solver.slopes import EffectAbsorption
from pymc_cs.engine.solver.visits import VisitAbsorption


def absorber_of(rows: Rows) -> Absorption | EffectAbsorption:
    """X must have full rank."""
    if rows.visits is not None:
        return VisitAbsorption(rows.visit_columns)
    return Absorption(rows.sums) if rows.slopes is None else slope_absorption(rows.slope_sums)
