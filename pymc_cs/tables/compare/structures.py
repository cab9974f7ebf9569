"""``compare_structures``: which covariance do repeated measures have?"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers
from pymc_cs.engine.evidence.structures import STRUCTURES, evidence_of_structures
from pymc_cs.tables.compare.occasions import in_order_of_time
from pymc_cs.tables.compare.repeated import Measures, read_measures
from pymc_cs.tables.compare.result import comparison, hypotheses

# The simplest term of ``fit`` that includes each structure.
_TERMS = {
    "spherical": "cs",
    "diagonal": "csh",
    "compound symmetric": "cs",
    "AR(1)": "ar1",
    "unstructured": "us",
}


def compare_structures(
    formula: Any,
    data: Any = None,
    groups: Any = None,
    *,
    mean: Any = None,
    ar1: bool | Sequence[Any] = False,
    weight: float | Sequence[float] | None = None,
    prior_odds: Mapping[str, float] | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Is the covariance spherical, diagonal, compound symmetric or unstructured?

    The data must be complete, but there may be fewer subjects than conditions.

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
    ar1 : bool or list
        Add the candidate ``"AR(1)"``: equal variances, and the correlation ρ^k between occasions k
        steps apart. Give the conditions in order of time. True takes them in numerical order if
        they are evenly spaced numbers, and otherwise in the order of wide data's columns.
    weight : float or list of float, optional
        By default each prior is centred on the data's precision, and the unstructured one allows
        for departures of several sizes. A weight instead restricts one Wishart, worth that many
        subjects, to each structure; far below the number of conditions, that favours compound
        symmetry even where it is false. A list shows the sensitivity.
    prior_odds : dict or list, optional
        As for :func:`compare_correlation`. By default they are equal.

    Returns
    -------
    pandas.DataFrame
        The columns of :func:`compare_correlation`, for ``"spherical"``, ``"diagonal"``,
        ``"compound symmetric"``, ``"unstructured"`` and, on request, ``"AR(1)"``, with Bayes
        factors against ``"compound symmetric"``. ``attrs["fit"]`` is the formula with which
        :func:`fit` estimates the winner, from long data.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> scores = rng.normal(size=(40, 1)) + rng.normal(size=(40, 4))
    >>> cs.compare_structures(scores)["posterior_prob"].idxmax()
    'compound symmetric'
    >>> cs.compare_structures(scores.cumsum(axis=1))["posterior_prob"].idxmax()
    'unstructured'
    >>> scores = rng.normal(size=(40, 5))
    >>> for time in range(1, 5):
    ...     scores[:, time] = 0.6 * scores[:, time - 1] + 0.8 * scores[:, time]
    >>> cs.compare_structures(scores, ar1=True)["posterior_prob"].idxmax()
    'AR(1)'
    """
    measures = read_measures(formula, data, groups)
    measures.require_complete()
    n = len(measures.values)
    if mean is None:
        cross_products, average = measures.about_means()
        residuals = measures.values - measures.values[0, 0] - average
    else:
        residuals = measures.values - _known_mean(mean, measures)
        cross_products = measures.cross_products(residuals, n)
    series = in_order_of_time(residuals, measures, ar1)
    evidence_at = partial(evidence_of_structures, cross_products, n, series)
    index = hypotheses(*STRUCTURES, *([] if series is None else ["AR(1)"]))
    table = comparison(index, "compound symmetric", evidence_at, weight, prior_odds)
    winner = table["posterior_prob"].groupby(level="hypothesis").sum().idxmax()
    response, condition, subject = measures.names
    table.attrs["fit"] = f"{response} ~ C({condition}) + {_TERMS[winner]}({condition}|{subject})"
    return table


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
