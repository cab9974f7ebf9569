"""``compare_structures``: which covariance do repeated measures have?"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers
from pymc_cs.exact.evidence.structures import (
    STRUCTURES,
    evidence_with_flat_mean,
    evidence_with_known_mean,
    matched_prior,
)
from pymc_cs.tables.compare.repeated import Measures, read_measures
from pymc_cs.tables.compare.result import Evidence, comparison, hypotheses


def compare_structures(
    formula: Any,
    data: Any = None,
    groups: Any = None,
    *,
    mean: Any = None,
    weight: float | Sequence[float] = 1.0,
    prior_odds: Mapping[str, float] | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Is the covariance spherical, diagonal, compound symmetric or unstructured?

    The four priors are restrictions of one Wishart. The data must be complete, but there may be
    fewer subjects than conditions.

    Parameters
    ----------
    formula : str or array_like
        Subjects × conditions. Or, for long data, ``"y ~ condition + (1|subject)"``, whose one term
        is a factor even if it holds numbers. Or the response as a vector.
    data : data frame or array_like, optional
        For a formula, the frame. For a vector, each value's condition.
    groups : str, list of str or array_like, optional
        The subjects, as for :func:`fit`.
    mean : float, dict or array_like, optional
        The known mean: one number, a dict or Series by condition or, for wide data, one number per
        column. By default each condition has an unknown mean, with a flat prior.
    weight : float or list of float
        The number of subjects that the prior is worth. A list shows the sensitivity.
    prior_odds : dict or list, optional
        The hypotheses' relative prior probabilities, by name (1 for any left out) or in the table's
        order. By default they are equal.

    Returns
    -------
    pandas.DataFrame
        The columns of :func:`compare_correlation`, for ``"spherical"``, ``"diagonal"``,
        ``"compound symmetric"`` and ``"unstructured"``, with Bayes factors against
        ``"compound symmetric"``.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> scores = rng.normal(size=(40, 1)) + rng.normal(size=(40, 4))
    >>> cs.compare_structures(scores)["posterior_prob"].idxmax()
    'compound symmetric'
    >>> cs.compare_structures(scores.cumsum(axis=1))["posterior_prob"].idxmax()
    'unstructured'
    """
    measures = read_measures(formula, data, groups)
    measures.require_complete()
    if mean is None:
        scatter, evidence = measures.about_average()[0], evidence_with_flat_mean
    else:
        residuals = measures.values - _known_mean(mean, measures)
        scatter, evidence = measures.scatter(residuals, len(residuals)), evidence_with_known_mean

    def evidence_at(weight: float) -> Evidence:
        return Evidence(evidence(scatter, matched_prior(scatter, weight)))

    index = hypotheses(*STRUCTURES)
    return comparison(index, "compound symmetric", evidence_at, weight, prior_odds)


def _known_mean(mean: Any, measures: Measures) -> np.ndarray:
    conditions, columns = measures.conditions, measures.columns
    is_labelled = isinstance(mean, Mapping | pd.Series)
    if is_labelled:
        by_label = dict(mean.items())
        if missing := [label for label in conditions if label not in by_label]:
            raise ValueError(f"`mean` has no value for the condition '{missing[0]}'.")
    values = as_numbers([by_label[label] for label in conditions] if is_labelled else mean, "mean")
    if values.ndim and not is_labelled:
        if columns is None:
            raise ValueError(
                "Long data give the conditions no order, so `mean` must be one number or a dict by "
                f"condition; got {mean!r}."
            )
        if values.shape == columns.shape:
            values = values[columns.isin(conditions)]
    if values.shape not in ((), conditions.shape) or not np.isfinite(values).all():
        raise ValueError(
            f"`mean` must be one finite number, or one for each of the {len(conditions)} "
            f"conditions; got {mean!r}."
        )
    return values
