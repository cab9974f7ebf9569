"""``intraclass_corr``: Shrout and Fleiss's six coefficients of rater reliability."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import equal_tails, one_of, true_or_false, whole_number
from pymc_cs.engine.prior import WEAK_SHAPE
from pymc_cs.engine.summaries.agreement import with_fixed_raters, without_residual
from pymc_cs.posterior.posterior import fitted_of
from pymc_cs.posterior.report import level_names
from pymc_cs.tables.fit import fit
from pymc_cs.tables.reading.ratings import read_ratings
from pymc_cs.tables.warn import warn

# By pingouin's letter, in the order of Shrout and Fleiss's numbers.
_MODELS = {
    "1": "rating ~ (1|target)",
    "A": "rating ~ (1|target) + (1|rater)",
    "C": "rating ~ C(rater) + (1|target)",
}
_FIXED = "fixed"
# Sampled raters are pointed out if fixed ones would raise the interval's lower end by this much.
_NOTABLE_GAIN = 0.1
_PRIOR_SHAPES = {"default": WEAK_SHAPE, "weak": WEAK_SHAPE, "reference": 0.0}


def intraclass_corr(
    data: Any,
    targets: str | None = None,
    raters: str | None = None,
    ratings: str | None = None,
    *,
    k: int | None = None,
    prob: float = 0.95,
    prior: str = "default",
    raters_fixed: bool | None = None,
) -> pd.DataFrame:
    """The exact posteriors of the six intraclass correlations of ratings.

    Ratings may be missing, and no target is dropped for that.

    Parameters
    ----------
    data : data frame or array_like
        A row for each rating; or, without the next three, targets × raters with NaN for the absent.
    targets, raters, ratings : str, optional
        The columns that hold what was rated, by whom, and the score.
    k : int, optional
        The number of ratings whose mean the last three rows are for. By default it is the median
        number that a target has, which on complete data is the number of raters. For a mean of
        more ratings than any target has, a negative correlation counts as zero.
    prob : float
        The mass of the equal-tailed intervals.
    prior : {"default", "weak", "reference"}
        As in :func:`fit`. On complete data, ``"reference"`` gives the classical F intervals of the
        one-way and consistency coefficients.
    raters_fixed : bool, optional
        Whether absolute agreement is among these raters alone, as for a test and its retest. By
        default they are a sample of raters, of whom two or three say little: a warning says so
        where it matters, unless this is False.

    Returns
    -------
    pandas.DataFrame
        The columns of :meth:`CSPosterior.summary`, in rows named as in pingouin: ``ICC(1,1)`` for
        the one-way model, ``ICC(A,1)`` for absolute agreement and ``ICC(C,1)`` for consistency, and
        then the same with ``k``. The column ``shrout_fleiss`` has the older names, ``ICC1`` to
        ``ICC3k``. The agreement of sampled raters is never negative. Raters who agree exactly get
        1. A row that the design cannot give is NaN, with a warning.

    Examples
    --------
    >>> scores = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9]]
    >>> cs.intraclass_corr(scores)[["2.5%", "50%", "97.5%"]].head(3).round(2)
              2.5%   50%  97.5%
    Type
    ICC(1,1) -0.13  0.25   0.79
    ICC(A,1)  0.03  0.31   0.81
    ICC(C,1)  0.34  0.76   0.96
    """
    levels, prior = equal_tails(prob), one_of("prior", prior, tuple(_PRIOR_SHAPES))
    table = read_ratings(data, targets, raters, ratings)
    counts = table["target"].value_counts()
    k = int(np.ceil(counts.median())) if k is None else whole_number("k", k, 1)
    is_fixed = raters_fixed is not None and true_or_false("raters_fixed", raters_fixed)
    rows = np.full((2, len(_MODELS), len(levels) + 3), np.nan)
    for index, letter in enumerate(_MODELS):
        model = _FIXED if letter == "A" and is_fixed else letter
        try:
            rows[:, index] = _coefficients(table, model, [1, k], levels, prior)
        except ValueError as error:
            if letter == "1":  # then the fault is in the ratings, and not in who gave them
                raise type(error)(f"With each target as a group: {error}") from None
            cause = _same_for_all(table) or f"Of `{_formula(model)}`: {error}"
            warn(f"ICC({letter},1) and ICC({letter},k) are NaN. {cause}")
    n_raters, (sampled, consistency) = table["rater"].nunique(), rows[0, 1:, 2]
    # Fixed raters agree no better than they are consistent.
    if raters_fixed is None and n_raters <= 3 and consistency > sampled + _NOTABLE_GAIN:
        _point_to_fixed_raters(table, sampled, levels, prior)
    result = pd.DataFrame(
        rows.reshape(6, -1),
        pd.Index([f"ICC({letter},{size})" for size in "1k" for letter in _MODELS], name="Type"),
        ["mean", "sd", *level_names(levels), "prob_positive"],
    )
    result["shrout_fleiss"] = [f"ICC{number}{size}" for size in ("", "k") for number in "123"]
    result.attrs = {"k": k, "n_targets": len(counts), "n_raters": n_raters}
    return result


def _same_for_all(table: pd.DataFrame) -> str | None:
    """The cause of a NaN, if it is that no rater tells any targets apart."""
    if len(table.drop_duplicates(["rater", "rating"])) == table["rater"].nunique() < len(table):
        return "Each rater gives every target the same rating."
    return None


def _point_to_fixed_raters(
    table: pd.DataFrame, sampled_low: float, levels: np.ndarray, prior: str
) -> None:
    low, _, high = _coefficients(table, _FIXED, [1], levels, prior)[0, 2:-1]
    if low > sampled_low + _NOTABLE_GAIN:
        warn(
            f"ICC(A,1) takes the {table['rater'].nunique()} raters for a sample of raters, so its "
            f"interval reaches down to {sampled_low:.2f}. If they are the only ones of interest, "
            f"such as a test and its retest, pass raters_fixed=True: {low:.2f} to {high:.2f}. "
            "raters_fixed=False keeps this result, without the warning."
        )


def _formula(model: str) -> str:
    return _MODELS["C" if model == _FIXED else model]


def _coefficients(
    table: pd.DataFrame, model: str, sizes: list[float], levels: np.ndarray, prior: str
) -> np.ndarray:
    """One model's summary of the reliability of a mean of each size."""
    try:
        fitted = fitted_of(fit(_formula(model), table, prior=prior, positive=model == "A"))
    except ValueError:
        rating = table["rating"].to_numpy()
        target, rater = (pd.factorize(table[name])[0] for name in ("target", "rater"))
        limit = without_residual(rating, target, rater, model, sizes, levels, _PRIOR_SHAPES[prior])
        if limit is None:
            raise
        return limit
    if model == _FIXED:
        return with_fixed_raters(fitted.solution, fitted.structure, sizes, levels)
    quantities = [fitted.structure.reliability(size) for size in sizes]
    return np.column_stack(fitted.solution.marginals(quantities, levels))
