"""``compare_means``: repeated-measures analysis of variance."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.memory import require_memory
from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.evidence.anova import default_evidence_of_means
from pymc_cs.engine.evidence.grand_mean import default_evidence_of_pairs, evidence_of_pairs
from pymc_cs.engine.evidence.means import (
    condition_statistics,
    evidence_of_equal_means,
    evidence_of_free_means,
)
from pymc_cs.engine.evidence.structures import STRUCTURES
from pymc_cs.engine.prior import centred_prior
from pymc_cs.tables.compare.repeated import (
    Measures,
    no_variation_error,
    one_subject_error,
    read_measures,
)
from pymc_cs.tables.compare.result import Evidence, comparison, hypotheses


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
        The hypotheses' relative prior probabilities, by name (1 for any left out) or in the table's
        order. By default they are equal.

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
    if not isinstance(structures, bool | np.bool_):
        raise ValueError(f"`structures` must be True or False; got {structures!r}.")
    measures = read_measures(formula, data, groups)
    index = hypotheses("equal", "free")
    if not structures:
        return comparison(index, "equal", _under_compound_symmetry(measures), weight, prior_odds)
    pairs = [(structure, means) for structure in STRUCTURES for means in index]
    index = pd.MultiIndex.from_tuples(pairs, names=["structure", index.name])
    against = ("compound symmetric", "equal")
    return comparison(index, against, _under_each_structure(measures), weight, prior_odds)


def _under_compound_symmetry(measures: Measures) -> Callable[[float | None], Evidence]:
    if len(measures.values) < 2:
        raise one_subject_error(measures)
    n_values, (n, d) = int(np.sum(~np.isnan(measures.values))), measures.values.shape
    require_memory(
        (n_values + 4 * n + 4 * min(n_values, 8 * d)) * d + 6 * n_values,
        f"Comparing {d:,} conditions of {n:,} subjects",
        "Compare fewer conditions or, for complete data, pass `structures=True`.",
    )
    statistics = condition_statistics(measures.values)
    variance = Whitened(statistics).within_mean_square()
    if variance == 0:
        raise no_variation_error()

    def evidence_at(weight: float | None) -> Evidence:
        if weight is None:
            return Evidence(default_evidence_of_means(statistics))
        prior = centred_prior(variance, weight / 2)
        free = evidence_of_free_means(statistics, prior, weight)
        return Evidence(np.array([evidence_of_equal_means(statistics, prior), free]))

    return evidence_at


def _under_each_structure(measures: Measures) -> Callable[[float | None], Evidence]:
    measures.require_complete()
    cross_products, average = measures.about_means()

    def evidence_at(weight: float | None) -> Evidence:
        if weight is None:
            return Evidence(default_evidence_of_pairs(cross_products, average).ravel())
        return Evidence(evidence_of_pairs(cross_products, average, weight).ravel())

    return evidence_at
