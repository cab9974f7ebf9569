"""Marginal means, their contrasts, and other linear combinations of the coefficients."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import equal_tails, one_of
from pymc_cs.engine.summaries.student import linear_marginals
from pymc_cs.posterior.combinations import Combinations, Means, require_few_rows
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.posterior.report import level_names


class Contrasts:
    """The methods of a posterior that ask about its coefficients together."""

    _fitted: Fitted

    def marginal_means(
        self,
        factors: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        *,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The population's mean at each level of a factor, as R's emmeans defines it.

        The levels of other factors count equally, and covariates are held at their means.

        Parameters
        ----------
        factors : str or list of str
            The column of a factor in the formula, or several for each combination of their levels.
        by : str or list of str, optional
            Give the means within each level of these factors.
        prob : float
            The mass of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`summary`. A mean that needs an empty cell is NaN, with a warning.
            ``attrs`` says what was ``averaged_over``, and what the covariates were held ``at``.
        """
        return self._summarised(self._means(factors, by).combinations, prob)

    def contrasts(
        self,
        factors: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        kind: str = "pairwise",
        *,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Differences between :meth:`marginal_means`, with no adjustment for their number.

        Parameters
        ----------
        factors, by, prob
            As in :meth:`marginal_means`.
        kind : {"pairwise", "reference"}
            Each level less each later one, or each level less the model's baseline.
        """
        one_of("kind", kind, ("pairwise", "reference"))
        return self._summarised(_differences(self._means(factors, by), kind), prob)

    def linear_combination(self, weights: Any, *, prob: float = 0.95) -> pd.DataFrame:
        """A weighted sum of the coefficients, with the columns of :meth:`summary`.

        Parameters
        ----------
        weights : dict
            A weight for some of :attr:`terms`, such as ``{"Type[T.T2]": 1, "Type[T.T3]": -1}``.
            For several rows, a dict of such dicts by name.
        prob : float
        """
        weights = _as_dict(weights)
        if not all(isinstance(item, Mapping | pd.Series) for item in weights.values()):
            weights = {None: weights}
        terms = self._fitted.source.terms
        matrix = np.array([_row(_as_dict(row), terms) for row in weights.values()])
        names = [_spelled(row) if name is None else name for name, row in weights.items()]
        index = pd.Index(names, name="combination", tupleize_cols=False)
        return self._summarised(Combinations(matrix, np.zeros(len(matrix)), index), prob)

    def _means(self, factors: Any, by: Any) -> Means:
        source: Any = self._fitted.source
        source.require_table("marginal means")
        return source.reference_grid.means(factors, by)

    def _summarised(self, rows: Combinations, prob: float) -> pd.DataFrame:
        levels = equal_tails(prob)
        names = ["mean", "sd", *level_names(levels), "prob_positive"]
        estimable, matrix = rows.estimable()
        values = np.full((len(estimable), len(names)), np.nan)
        # The model itself says what these are, such as the difference of two lines where they meet.
        certain = estimable & ~matrix.any(axis=1)
        values[certain] = rows.offsets[certain, None]
        values[certain, 1], values[certain, -1] = 0.0, rows.offsets[certain] > 0
        if (chosen := estimable & ~certain).any():
            found = linear_marginals(
                self._fitted.solution, matrix[chosen], levels, rows.offsets[chosen]
            )
            values[chosen] = np.column_stack(found)
        if rows.aliasing is not None and not estimable.all():
            warnings.warn(
                f"{np.sum(~estimable)} of {len(estimable)} rows are NaN, such as "
                f"{rows.index[~estimable].tolist()[0]!r}, because they need the mean of an empty "
                f"cell: {rows.aliasing.reason}. Use `by=` to keep to the cells that have data.",
                stacklevel=3,
            )
        table = pd.DataFrame(values, rows.index, names)
        table.attrs = dict(rows.facts)
        return table


def _differences(means: Means, kind: str) -> Combinations:
    rows, count = means.combinations, len(means.labels)
    if count < 2:
        raise ValueError(f"There is only one level, {means.labels[0]!r}, so nothing to contrast.")
    n_strata = len(rows.index) // count
    n_pairs = count * (count - 1) // 2 if kind == "pairwise" else count - 1
    require_few_rows(n_pairs * n_strata, rows.matrix.shape[1])
    if kind == "pairwise":
        first, second = np.triu_indices(count, 1)
    else:
        first = np.delete(np.arange(count), means.baseline)
        second = np.full(count - 1, means.baseline)
    shown = [f"({label})" if "-" in label else label for label in means.labels]
    names = [f"{shown[a]} - {shown[b]}" for a, b in zip(first, second, strict=True)] * n_strata
    starts = count * np.arange(n_strata)[:, None]
    first, second = (starts + first).ravel(), (starts + second).ravel()
    index = pd.Index(names, name="contrast")
    if means.n_by:
        strata = [rows.index.get_level_values(level)[first] for level in range(means.n_by)]
        index = pd.MultiIndex.from_arrays([*strata, index])
    matrix, offsets = (item[first] - item[second] for item in (rows.matrix, rows.offsets))
    # Two averages of the same numbers can differ by rounding, which a flat prior would magnify.
    matrix[np.abs(matrix) < 1e-13 * np.abs(rows.matrix[first])] = 0.0
    return replace(rows, matrix=matrix, offsets=offsets, index=index)


def _as_dict(weights: Any) -> dict:
    if not isinstance(weights, Mapping | pd.Series) or len(weights) == 0:
        raise ValueError(f"`weights` must be a dict of terms and their weights; got {weights!r}.")
    return dict(weights.items())


def _row(weights: dict, terms: Sequence[str]) -> np.ndarray:
    row = np.zeros(len(terms))
    for term, weight in weights.items():
        if term not in terms:
            shown = ", ".join(map(repr, terms[:20])) + (", ..." if len(terms) > 20 else "")
            raise ValueError(f"`weights` names {term!r}, which is not a term. There are: {shown}.")
        if not isinstance(weight, Real) or not np.isfinite(float(weight)):
            raise ValueError(f"The weight of {term!r} must be a finite number; got {weight!r}.")
        row[terms.index(term)] = float(weight)
    return row


def _spelled(weights: Mapping[str, Any]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{term}"
        for term, weight in ((term, float(weight)) for term, weight in weights.items())
        if weight
    ]
    text = " ".join(parts).removeprefix("+ ")
    return f"-{text[2:]}" if text.startswith("- ") else text or "0"
