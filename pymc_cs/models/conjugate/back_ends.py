"""What solves a conjugate part, by the name of its family."""

from collections.abc import Callable

from pymc_cs.models.conjugate.intercepts import NestedGroupings, OneGrouping
from pymc_cs.models.conjugate.matching import MatchedPart
from pymc_cs.models.conjugate.outcomes import SeveralOutcomes
from pymc_cs.models.conjugate.part import ConjugatePart
from pymc_cs.models.reading.roles import Roles

BACK_ENDS: dict[str, Callable[[MatchedPart, Roles], ConjugatePart]] = {
    "plain": OneGrouping,
    "nested": NestedGroupings,
    "block": SeveralOutcomes,
}
