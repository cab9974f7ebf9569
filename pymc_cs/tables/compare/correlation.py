"""``compare_correlation``: the sign of the within-group correlation, or a range of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs.engine.cone import log_ratio_of_icc
from pymc_cs.engine.evidence import Evidence
from pymc_cs.engine.evidence.correlation import Range, evidence_of_range, evidence_of_signs
from pymc_cs.engine.line.solve import solve
from pymc_cs.engine.prior import centred_prior
from pymc_cs.tables.compare.result import comparison, hypotheses, in_order, is_number
from pymc_cs.tables.sources import read_source


def compare_correlation(
    formula: Any,
    data: Any = None,
    groups: Any = None,
    *,
    icc: tuple[float, float] | None = None,
    weight: float | Sequence[float] | None = None,
    prior_odds: Mapping[str, float] | Sequence[float] | None = None,
    d: int | None = None,
) -> pd.DataFrame:
    """Is the correlation within groups negative, zero or positive? Or is it in a given range?

    A random intercept can describe only a correlation that is not negative. Groups may have any
    sizes, and the coefficients have the same flat prior under every hypothesis.

    Parameters
    ----------
    formula, data, groups, d
        As for :func:`fit`.
    icc : (float, float), optional
        Compare this range of the intraclass correlation, such as ``(0.75, 1)``, with the rest.
    weight : float or list of float, optional
        The prior's weight: both eigenvalues of the covariance are inverse gammas of shape
        ``weight``/2, centred on the within-group mean square. By default it is 1. A list shows
        the sensitivity.
    prior_odds : dict or list, optional
        The hypotheses' relative prior probabilities, by name (1 for any left out) or in the table's
        order. By default the three signs are equally likely, and a range keeps the probability that
        the prior gives it.

    Returns
    -------
    pandas.DataFrame
        ``log_evidence``, ``log_bayes_factor``, ``bayes_factor``, ``prior_prob`` and
        ``posterior_prob`` of ``"negative"``, ``"zero"`` and ``"positive"``, with Bayes factors
        against ``"zero"``. With ``icc``: of ``"inside"`` and ``"outside"``, against ``"outside"``.
        A list of weights adds an outer level, ``weight``, to the index.

    Examples
    --------
    >>> dyestuff = cs.datasets.dyestuff()
    >>> table = cs.compare_correlation("Yield ~ 1 + (1|Batch)", dyestuff)
    >>> table["posterior_prob"].round(2).to_dict()
    {'negative': 0.01, 'zero': 0.09, 'positive': 0.9}
    >>> table = cs.compare_correlation("Yield ~ 1 + (1|Batch)", dyestuff, icc=(0.75, 1))
    >>> table["posterior_prob"].round(2).to_dict()
    {'inside': 0.05, 'outside': 0.95}
    """
    source = read_source(formula, data, groups, d)
    whitened = source.whitened()
    variance = whitened.within_mean_square()
    bounds = None if icc is None else _log_ratio_bounds(icc, source.single_d)

    def evidence_at(weight: float | None) -> Evidence:
        solution = solve(whitened, centred_prior(variance, (weight or 1) / 2), source.single_d)
        return evidence_of_range(solution, *bounds) if bounds else evidence_of_signs(solution)

    if bounds is None:
        index, against = hypotheses("negative", "zero", "positive"), "zero"
    else:
        index, against = hypotheses("inside", "outside"), "outside"
    return comparison(index, against, evidence_at, weight, prior_odds)


def _log_ratio_bounds(icc: Any, d: int) -> Range:
    ends = in_order(icc)
    if len(ends) != 2 or not all(map(is_number, ends)) or not -1 <= ends[0] < ends[1] <= 1:
        raise ValueError(
            f"`icc` must be a range (low, high) between -1 and 1, such as (0.75, 1); got {icc!r}."
        )
    lowest = -1 / (d - 1)
    low, high = (-np.inf if end <= lowest else float(log_ratio_of_icc(end, d)) for end in ends)
    if not low < high or (low, high) == (-np.inf, np.inf):
        raise ValueError(
            f"`icc`={icc!r} covers {'all' if low < high else 'none'} of the correlations that "
            f"groups of d={d} can have, {lowest:.4g} to 1, so there is nothing to compare."
        )
    return low, high
