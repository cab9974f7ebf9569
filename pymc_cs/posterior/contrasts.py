"""Marginal means, their contrasts, and other linear combinations of the coefficients."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import equal_tails, true_or_false
from pymc_cs.engine.summaries.student import linear_marginals
from pymc_cs.posterior.combinations import Combinations
from pymc_cs.posterior.differences import differences
from pymc_cs.posterior.fitted import Fitted
from pymc_cs.posterior.noted import with_notes
from pymc_cs.posterior.report import level_names
from pymc_cs.posterior.transform import Transform

#: Of simultaneous intervals, whose time grows with each.
_MOST_ROWS_AT_ONCE, _MOST_FAMILIES = 5_000, 200


class Contrasts:
    """The methods of a posterior that ask about its coefficients together."""

    _fitted: Fitted

    def marginal_means(
        self,
        factors: str | Sequence[str] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        trend: str | None = None,
        back_transform: bool = False,
        simultaneous: bool = False,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The population's mean at each level of a factor, as R's emmeans defines it.

        The levels of other factors count equally, and covariates are held at their means.

        Parameters
        ----------
        factors : str or list of str, optional
            The column of a factor in the formula, or several for each combination of their levels.
            With none, there is one overall mean.
        by : str or list of str, optional
            Give the means within each level of these factors.
        at : dict, optional
            A value, or a list of them, for some columns: ``{"Time": [0, 21]}``. A covariate that is
            named here can be one of ``factors`` or ``by``; otherwise its values are averaged over.
        trend : str, optional
            Give the slope of the mean in this covariate, in place of the mean.
        back_transform : bool
            Undo a logarithm or a root on the formula's left side. Only the median and the interval
            are given. With ``trend``, a logarithm's slope becomes a ratio for each unit.
        simultaneous : bool
            Widen the intervals until all hold together with probability ``prob``, within each level
            of ``by``.
        prob : float
            The mass of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of :meth:`summary`. A mean that needs an empty cell is NaN, with a warning.
            ``attrs`` says what was ``averaged_over``, and what the covariates were held ``at``. Any
            ``notes`` there, on the scale and on interactions, are printed under the rows.
        """
        grid = self._grid("marginal means")
        rows = grid.means(factors, by, at, trend).combinations
        transform = _to_undo(grid, back_transform, are_differences=trend is not None)
        table = self._summarised(rows, prob, simultaneous)
        return transform.undone(table, are_differences=trend is not None) if transform else table

    def contrasts(
        self,
        factors: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        kind: str | Sequence[str] = "pairwise",
        *,
        at: Mapping[str, Any] | None = None,
        trend: str | None = None,
        back_transform: bool = False,
        simultaneous: bool = False,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Differences between :meth:`marginal_means`.

        Parameters
        ----------
        factors, by, at, trend, prob
            As in :meth:`marginal_means`.
        kind : {"pairwise", "reference", "consecutive", "interaction"} or list of str
            Each level less each later one, less the model's baseline, or less the one before it.
            ``"interaction"`` gives the pairwise differences in one factor of those in the others,
            and a list does so with one of the first three kinds for each factor.
        back_transform : bool
            For a logged response, give ratios, with ``prob_above_one`` and no mean or sd.
            Differences of roots stay as they are, with a warning.
        simultaneous : bool
            Widen the intervals until all hold together with probability ``prob``, within each level
            of ``by``. This is the counterpart of Tukey's and Dunnett's intervals.
        """
        grid = self._grid("marginal means")
        means = grid.means(factors, by, at, trend)
        transform = _to_undo(grid, back_transform, are_differences=True)
        rows = differences(means, kind, "/" if transform else "-")
        table = self._summarised(rows, prob, simultaneous)
        return transform.undone(table, are_differences=True) if transform else table

    def anova(self) -> pd.DataFrame:
        """For each term of the formula, how far out in its posterior "no effect" lies.

        A term's effects are contrasts of :meth:`marginal_means`, or their slopes, so the contrast
        coding does not matter. They are those of emmeans' ``joint_tests``: averaged over the other
        factors, with the other covariates at their means.

        Returns
        -------
        pandas.DataFrame
            ``df``, the number of effects; and ``tail_prob``, their posterior mass outside the
            density's contour through zero. For balanced data under ``prior="reference"``, that is
            the F test's p-value. It is not the probability that the term has no effect.
        """
        from pymc_cs.engine.summaries.contour import contour_tail_probs

        terms, notes = self._grid("the tests of terms").hypotheses()
        dfs = np.array([len(item.matrix) for item in terms], dtype=int)
        tail_probs = np.full(len(terms), np.nan)
        matrices = [item.matrix for item in terms if len(item.matrix)]
        tail_probs[dfs > 0] = contour_tail_probs(self._fitted.solution, matrices)
        incomplete = [
            f"Empty cells leave {len(matrix)} of the {full_df} effects of {term} to be tested."
            for term, matrix, full_df in terms
            if len(matrix) < full_df
        ]
        if incomplete:
            warnings.warn(" ".join(incomplete), stacklevel=2)
        index = pd.Index([item.term for item in terms], name="term")
        table = pd.DataFrame({"df": dfs, "tail_prob": tail_probs}, index)
        return with_notes(table, {}, [*notes, *incomplete])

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
        offsets, families = np.zeros(len(matrix)), np.zeros(len(matrix), np.intp)
        return self._summarised(Combinations(matrix, offsets, index, families), prob)

    def _grid(self, wanted: str) -> Any:
        source: Any = self._fitted.source
        source.require_table(wanted)
        return source.reference_grid

    def _summarised(
        self, rows: Combinations, prob: float, simultaneous: bool = False
    ) -> pd.DataFrame:
        levels, notes = equal_tails(prob), rows.notes
        names = ["mean", "sd", *level_names(levels), "prob_positive"]
        estimable, matrix = rows.estimable()
        values = np.full((len(estimable), len(names)), np.nan)
        # The model itself says what these are, such as the difference of two lines where they meet.
        certain = estimable & ~matrix.any(axis=1)
        values[certain] = rows.offsets[certain, None]
        values[certain, 1], values[certain, -1] = 0.0, rows.offsets[certain] > 0
        chosen = estimable & ~certain
        if true_or_false("simultaneous", simultaneous):
            ends = self._simultaneous(matrix[chosen], rows.families[chosen], float(prob))
            within = ", within each level of `by`" if rows.families.any() else ""
            notes += (f"The intervals hold together with probability {float(prob):g}{within}.",)
        if chosen.any():
            found = linear_marginals(
                self._fitted.solution, matrix[chosen], levels, rows.offsets[chosen]
            )
            if simultaneous:
                found.quantiles[:, ::2] = ends + rows.offsets[chosen, None]
            values[chosen] = np.column_stack(found)
        if rows.aliasing is not None and not estimable.all():
            warnings.warn(
                f"{np.sum(~estimable)} of {len(estimable)} rows are NaN, such as "
                f"{rows.index[~estimable].tolist()[0]!r}, because they need the mean of an empty "
                f"cell: {rows.aliasing.reason}. `by` and `at` can keep to the cells with data.",
                stacklevel=3,
            )
        return with_notes(pd.DataFrame(values, rows.index, names), rows.facts, notes)

    def _simultaneous(self, matrix: np.ndarray, families: np.ndarray, prob: float) -> np.ndarray:
        """The ends of each row's interval. The rows of a family are adjacent."""
        from pymc_cs.engine.summaries.simultaneous import simultaneous_intervals

        starts = np.unique(families, return_index=True)[1]
        if len(matrix) > _MOST_ROWS_AT_ONCE or len(starts) > _MOST_FAMILIES:
            raise ValueError(
                f"That would be {len(matrix):,} simultaneous intervals in {len(starts):,} level(s) "
                f"of `by`, and the limit is {_MOST_ROWS_AT_ONCE:,} in {_MOST_FAMILIES}. Choose "
                "fewer levels with `at`, or a `kind` with fewer rows."
            )
        matrices = np.split(matrix, starts)[1:]
        ends = simultaneous_intervals(self._fitted.solution, matrices, prob)
        return np.vstack([np.zeros((0, 2)), *ends])


def _to_undo(grid: Any, back_transform: bool, are_differences: bool) -> Transform | None:
    """The response's transform, if the user asks to undo it and these rows allow that."""
    if not true_or_false("back_transform", back_transform):
        return None
    transform = grid.transform()
    if transform.is_log or not are_differences:
        return transform
    warnings.warn(
        f"Differences and slopes of {grid.scale} stay on that scale, because only a logarithm's "
        "can be transformed back, as ratios. `marginal_means` can transform the means back.",
        stacklevel=3,
    )
    return None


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
