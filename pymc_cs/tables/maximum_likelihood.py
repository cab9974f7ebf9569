"""``maximum_likelihood``: point estimates by EM."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import positive_number, whole_number
from pymc_cs.engine import cone
from pymc_cs.engine.iterative.completion import CompletedGroups
from pymc_cs.engine.iterative.em import EMResult, run_em
from pymc_cs.tables.sources import read_source
from pymc_cs.tables.warn import warn


@dataclass(frozen=True, eq=False)
class MaximumLikelihood:
    """Where EM stopped.

    Attributes
    ----------
    coefficients : pandas.Series
    variance, covariance, icc, log_likelihood : float
    converged : bool
        Whether this is a maximum inside the cone.
    unbounded : bool
        Whether the likelihood grows without limit at the cone's edge. If so, a maximum inside is
        only a local one; it is the one that mixed-model software reports.
    history : numpy.ndarray
        The log-likelihood at the start and after each iteration. It never falls.
    """

    coefficients: pd.Series
    variance: float
    covariance: float
    icc: float
    log_likelihood: float
    converged: bool
    unbounded: bool
    history: np.ndarray = field(repr=False)


def maximum_likelihood(
    formula: Any,
    data: Any = None,
    groups: Any = None,
    *,
    d: int | None = None,
    max_iterations: int = 5000,
    tolerance: float = 1e-10,
) -> MaximumLikelihood:
    """Maximum likelihood (not REML) by EM, for any group sizes and either sign of the correlation.

    It warns if it does not converge, or if the likelihood is unbounded.

    Parameters
    ----------
    formula, data, groups, d
        As in :func:`fit`.
    max_iterations : int
    tolerance : float
        Stop when an iteration raises the log-likelihood by less than this.

    Examples
    --------
    >>> estimate = cs.maximum_likelihood("Yield ~ 1", cs.datasets.dyestuff2(cut=True), "Batch")
    >>> round(estimate.icc, 4), round(estimate.log_likelihood, 3), estimate.converged
    (-0.1655, -72.337, True)
    """
    max_iterations = whole_number("max_iterations", max_iterations, 1)
    tolerance = positive_number("tolerance", tolerance)
    source = read_source(formula, data, groups, d)
    completion = CompletedGroups(source.whitened(), source.single_d)
    result = run_em(completion, max_iterations, tolerance)
    if message := _caveat(result, source.single_d, max_iterations):
        warn(message)
    variance, covariance = cone.entries(result.between, result.within, source.single_d)
    return MaximumLikelihood(
        pd.Series(completion.coefficients(result.rotated_beta), list(source.terms), dtype=float),
        variance,
        covariance,
        covariance / variance,
        float(result.history[-1]),
        result.converged,
        result.unbounded,
        result.history,
    )


def _caveat(result: EMResult, d: int, max_iterations: int) -> str | None:
    edge = f"the cone's edge (ICC {-1 / (d - 1):.4g})"
    cause = "because the mean can fit the largest groups' means exactly"
    if result.at_edge:
        how = f"where the likelihood is unbounded, {cause}" if result.unbounded else "and stopped"
        return f"EM did not converge: it ran to {edge}, {how}. `fit` has no such trouble."
    if not result.converged:
        return f"EM did not converge in {max_iterations} iterations. Raise `max_iterations`."
    if result.unbounded:
        return f"This maximum is a local one: the likelihood is unbounded at {edge}, {cause}."
    return None
