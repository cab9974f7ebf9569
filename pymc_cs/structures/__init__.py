"""The covariance structures, one to a file. PyMC is imported only when a model is built."""

from pymc_cs.structures.base import CovarianceStructure, Specification
from pymc_cs.structures.compound_symmetry import CompoundSymmetry
from pymc_cs.structures.nested import NestedIntercepts
from pymc_cs.structures.slopes import RandomSlopes
from pymc_cs.structures.variance_components import VarianceComponents

#: A model gets the first of these that suits it.
STRUCTURES: list[type[CovarianceStructure]] = [
    RandomSlopes,
    CompoundSymmetry,
    NestedIntercepts,
    VarianceComponents,
]


def structure_for(specification: Specification) -> CovarianceStructure:
    return next(kind for kind in STRUCTURES if kind.suits(specification))(specification)
