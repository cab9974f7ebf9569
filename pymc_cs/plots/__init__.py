"""Pictures of the cone, of priors and posteriors, and of exact draws against MCMC.

Each function draws on the axes that it is given, or on new ones, and returns them.
"""

from pymc_cs.plots._comparison import plot_comparison
from pymc_cs.plots._correlations import plot_correlations
from pymc_cs.plots._covariance import plot_cone, plot_covariance
from pymc_cs.plots._forest import plot_forest
from pymc_cs.plots._icc import plot_icc
from pymc_cs.plots._lines import plot_group_lines
from pymc_cs.plots._visits import plot_residual_covariance

__all__ = [
    "plot_comparison",
    "plot_cone",
    "plot_correlations",
    "plot_covariance",
    "plot_forest",
    "plot_group_lines",
    "plot_icc",
    "plot_residual_covariance",
]
