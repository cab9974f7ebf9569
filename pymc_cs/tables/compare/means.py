"""``compare_means``: repeated-measures analysis of variance."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import true_or_false
from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.evidence.grand_mean import evidence_of_pairs
from pymc_cs.engine.evidence.means import condition_statistics, evidence_of_means
from pymc_cs.engine.evidence.structures import STRUCTURES
from pymc_cs.tables.compare.repeated import Measures, no_variation_error, read_measures
from pymc_cs.tables.compare.result import comparison, hypotheses


def compare_means(
    formula: Any,
    data: Any = None,
    groups: Any = None,
    *,
    structures: bool = False,
    weight: float | Sequence[float] | None = None,
    prior_odds: Mapping[Any, float] | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Do the conditions of a repeated-measures design have equal means?

    The grand mean has a flat prior under every hypothesis, and the differences between free means
    have a proper one. Under compound symmetry, subjects with gaps are used too.

    Parameters
    ----------
    formula, data, groups
        As for :func:`compare_structures`. In wide data, NaN is a gap.
    structures : bool
        Compare the four covariance structures at the same time, under the priors of
        :func:`compare_structures`, in place of assuming compound symmetry. It needs complete data.
    weight : float or list of float, optional
        By default the size of the differences is unknown, and the priors are those of R's
        ``anovaBF``, except that a clearly negative correlation is allowed for. A weight fixes
        that size, as the number of subjects that their prior is worth: the smaller it is, the
        larger the effects expected. It weighs the prior of the covariance too. A list shows
        the sensitivity.
    prior_odds : dict or list, optional
        As for :func:`compare_correlation`. By default they are equal.

    Returns
    -------
    pandas.DataFrame
        The columns of :func:`compare_correlation`, for ``"equal"`` and ``"free"``, with Bayes
        factors against ``"equal"``. With ``structures``: for each pair (structure, hypothesis),
        against ``("compound symmetric", "equal")``.

    Examples
    --------
    >>> rng = np.random.default_rng(2)
    >>> scores = rng.normal(size=(40, 1)) + rng.normal(size=(40, 3))
    >>> cs.compare_means(scores)["posterior_prob"].idxmax()
    'equal'
    >>> cs.compare_means(scores + [0, 0, 1.5], structures=True)["posterior_prob"].idxmax()
    ('compound symmetric', 'free')
    """
    true_or_false("structures", structures)
    measures = read_measures(formula, data, groups)
    index = hypotheses("equal", "free")
    if not structures:
        evidence_at = partial(evidence_of_means, *_statistics(measures))
        return comparison(index, "equal", evidence_at, weight, prior_odds)
    measures.require_complete()
    evidence_at = partial(evidence_of_pairs, *measures.about_means())
    pairs = [(structure, means) for structure in STRUCTURES for means in index]
    index = pd.MultiIndex.from_tuples(pairs, names=["structure", index.name])
    return comparison(index, ("compound symmetric", "equal"), evidence_at, weight, prior_odds)


def _statistics(measures: Measures) -> tuple[Statistics, Whitened]:
    """The statistics of the model with free means, before and after whitening."""
    measures.require_two_subjects()
    n_values, (n, d) = int(np.sum(~np.isnan(measures.values))), measures.values.shape
    require_memory(
        (n_values + 4 * n + 4 * min(n_values, 8 * d)) * d + 6 * n_values,
        f"Comparing {d:,} conditions of {n:,} subjects",
        "Compare fewer conditions or, for complete data, pass `structures=True`.",
    )
    statistics = condition_statistics(measures.values)
    if (whitened := Whitened(statistics)).within_mean_square() == 0:
        raise no_variation_error()
    return statistics, whitened
