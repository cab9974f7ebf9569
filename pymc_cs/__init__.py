"""Compound-symmetric Gaussian models for PyMC, with exact posteriors.

Names are imported on first use, so that work on tables never waits for PyMC to load.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from pymc_cs._version import __version__ as __version__

if _TYPE_CHECKING:
    pass

_HOMES = {
    "distributions.algebra": [
        "cov_to_precision",
        "cs_det",
        "cs_inverse",
        "cs_logdet",
        "cs_matrix",
        "in_cone",
        "nearest_cs",
        "precision_to_cov",
    ],
    "distributions.convolved_gamma": ["ConvolvedGamma"],
    "distributions.covariance": ["CSCovariance"],
    "distributions.improper": ["CSImproper"],
    "distributions.kummer_beta": ["KummerBeta"],
    "distributions.mean": ["CSMean"],
    "distributions.normal": ["CSNormal"],
    "distributions.precision": ["CSPrecision"],
    "exact.errors": ["ImproperPosteriorError", "NotConjugateError"],
    "exact.prior": ["CSPrior"],
    "models.factorize": ["factorize"],
    "models.recognize": ["Conjugacy", "recognize"],
    "models.sample": ["sample"],
    "posterior.posterior": ["CSPosterior"],
    "tables.fit": ["fit"],
    "tables.fit_many": ["fit_many"],
    "tables.maximum_likelihood": ["MaximumLikelihood", "maximum_likelihood"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
_MODULES = ["datasets", "plots"]
__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
