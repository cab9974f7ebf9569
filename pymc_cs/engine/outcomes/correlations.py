"""The correlations of an inverse Wishart, with no Monte Carlo error.

Two outcomes' 2×2 block is an inverse Wishart too. Its inverse is a Wishart with the opposite
correlation, so the correlation has the distribution of a sample correlation coefficient.
"""

import numpy as np
from scipy.special import hyp2f1, stdtr

from pymc_cs.engine.integration.line import LineDensity
from pymc_cs.engine.outcomes.wishart import InverseWishart
from pymc_cs.engine.quantities import Marginals

# From here on SciPy's transformations of 2F1 can overflow, and the plain series needs few terms.
_LARGE, _TERMS = 30, 40


def correlation_marginals(block: InverseWishart, levels: np.ndarray) -> Marginals:
    """The correlation of each pair of outcomes, in the order of ``np.triu_indices``."""
    dof = 2 * block.shape + 1
    directions = (block.cholesky / np.linalg.norm(block.cholesky, axis=0)).T
    first, second = (directions[index] for index in np.triu_indices(len(directions), 1))
    # Fisher's z of the scale matrix's correlation, in a form that is accurate near ±1.
    centres = np.log(
        np.linalg.norm(first + second, axis=1) / np.linalg.norm(first - second, axis=1)
    )

    # The offset from the centre is stretched, so that one set of panels serves every dof.
    stretch = np.sqrt(dof)
    line = LineDensity(
        lambda points: _log_density(points[:, None] / stretch, centres, dof),
        decay=((dof - 1) / stretch,) * 2,
    )
    values = np.tanh(centres + line.nodes[:, None] / stretch)
    mean = np.sum(line.weights * values, axis=0)
    sd = np.sqrt(np.sum(line.weights * (values - mean) ** 2, axis=0))
    quantiles = np.tanh(centres + line.ppf(levels) / stretch).T
    return Marginals(mean, sd, quantiles, stdtr(dof, stretch * np.sinh(centres)))


def _log_density(offset: np.ndarray, centre: np.ndarray, dof: float) -> np.ndarray:
    """Hotelling's form of the density of Fisher's z = centre + offset, up to a constant."""
    z = centre + offset
    log_cosh = np.log1p(2 * np.sinh(offset / 2) ** 2)
    series = _hypergeometric(dof + 0.5, (1 + np.tanh(centre) * np.tanh(z)) / 2)
    return np.logaddexp(z, -z) / 2 - (dof - 0.5) * log_cosh + np.log(series)


def _hypergeometric(c: float, x: np.ndarray) -> np.ndarray:
    """2F1(½, ½; c; x), for x in [0, 1]."""
    if c < _LARGE:
        return hyp2f1(0.5, 0.5, c, x)
    total = np.ones_like(x)
    for n in reversed(range(_TERMS)):
        total = 1 + total * x * ((n + 0.5) ** 2 / ((c + n) * (n + 1)))
    return total
