"""The visits of a residual structure: their order in time, and which of them each row is."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import listing
from pymc_cs.engine.data.visits import Visits
from pymc_cs.structures.residuals import RESIDUALS
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.formula import ModelFormula, VisitTerm
from pymc_cs.tables.reading.kinds import Kind, Labels, as_labels, kind_of, positions
from pymc_cs.tables.reading.residuals import arms_of
from pymc_cs.tables.reading.rows import FittedRows
from pymc_cs.tables.warn import warn

MOST_VISITS = 400
# A minus sign counts only where it cannot be a hyphen.
_NUMBER = re.compile(r"((?:(?<!\S)-)?\d+(?:\.\d+)?)")
_REMEDY = "To choose the order, make the column a pandas Categorical with every step as a category."


def read_visits(
    formula: ModelFormula, columns: Columns, fitted: FittedRows
) -> tuple[Visits, pd.Index]:
    """The visits of the complete rows, and their labels. Dropped rows still mark their steps."""
    term, used = formula.visits, fitted.columns
    assert term is not None
    every = as_labels(columns.variables[term.column])
    if len(every.levels) > MOST_VISITS:
        raise ValueError(
            f"{term.column!r} has {len(every.levels):,} different values, and the limit is "
            f"{MOST_VISITS} visits. It must name planned occasions that subjects share."
        )
    schedule = _schedule(every, term)
    steps, codes = np.unique(
        as_labels(used.variables[term.column]).codes_among(schedule), return_inverse=True
    )
    labels = schedule[steps].rename(term.column)
    subjects = fitted.groups[term.subjects]
    _require_one_arm_each(formula, term, used, subjects)
    _require_one_row_each(term, subjects, codes, labels)
    if term.column not in formula.covariate_columns:
        _warn_if_swapped(formula, term, len(labels), len(subjects.levels))
        advice.about_labels(term.column, labels, "visit")
    is_a_slope = any(item.tree is None and item.name == term.column for item in formula.variables)
    if term.structure == "us" and is_a_slope and kind_of(columns.variables[term.column]) is None:
        warn(
            f"`{term.written}` is read as in mmrm, as the covariance of the residuals over the "
            f"{len(labels)} values of {term.column!r}. For lme4's random slope, leave out `us`."
        )
    shown = tuple(map(str, labels))
    return Visits(term.structure, term.subjects, codes, shown, steps - steps[0]), labels


def with_room_for_visits(formula: ModelFormula, fitted: Columns, more: Columns) -> Columns:
    """The fitted rows, with the categories of further rows that say where a new visit belongs."""
    if (term := formula.visits) is None:
        return fitted
    old, new = fitted.variables[term.column], as_labels(more.variables[term.column])
    if not isinstance(old, Labels) or old.categories is None:
        return fitted
    old = old.placed_among(new)
    unplaced = new.levels[positions(new.levels, old.categories) < 0]
    if len(unplaced) and RESIDUALS[term.structure].is_ordered:
        warn(
            f"`{term.written}` puts {listing(unplaced.tolist())} after the visits that were "
            f"fitted. {_REMEDY}"
        )
    return replace(fitted, variables={**fitted.variables, term.column: old})


def _schedule(labels: Labels, term: VisitTerm) -> pd.Index:
    """Every step, in order of time. Where a structure depends on a guess at it, that is said."""
    is_declared = labels.categories is not None
    levels = labels.levels if labels.categories is None else labels.categories
    doubt, texts = "", levels.tolist()
    if all(isinstance(text, str) for text in texts) and texts == sorted(texts):
        # This order may be no more than the alphabet's, in which 10 comes before 2.
        parts = sorted((_parts(text), text) for text in texts)
        levels = levels[positions(pd.Index([text for _, text in parts], dtype=object), levels)]
        is_numbered = len({key[::2] for key, _ in parts}) == 1 and len(parts[0][0]) == 3
        if levels.tolist() != texts:
            doubt = "sort differently as text, and were put in the order of their numbers"
        elif not (is_numbered or labels.ordered or len(texts) < 3):
            doubt = "are in the order of the alphabet, which may not be that of time"
        elif is_numbered and not is_declared:
            doubt = _uneven([key[1] for key, _ in parts])
    elif not is_declared and labels.kind is Kind.TIME:
        times = pd.to_datetime(texts, utc=True) if levels.dtype == object else levels
        doubt = _uneven(times.asi8)
    elif not is_declared and levels.dtype.kind in "iuf":
        doubt = _uneven(texts)
    if doubt and RESIDUALS[term.structure].is_ordered:
        warn(
            f"The visits of {term.column!r} {doubt}. `{term.written}` takes them as equal steps, "
            f"in this order: {listing(levels.tolist())}. {_REMEDY}"
        )
    return levels


def _parts(text: str) -> tuple:
    """A label's words and numbers, in turns."""
    pieces = _NUMBER.split(text)
    return tuple(float(piece) if index % 2 else piece for index, piece in enumerate(pieces))


def _uneven(times: Sequence[float]) -> str:
    steps = np.diff(np.asarray(times, dtype=float))
    # Months differ by a tenth.
    return "are not evenly spaced" if len(steps) and steps.max() > 1.11 * steps.min() else ""


def _warn_if_swapped(
    formula: ModelFormula, term: VisitTerm, n_visits: int, n_subjects: int
) -> None:
    subject, *others = formula.groupings[term.subjects]
    if n_visits > n_subjects and not others and subject in formula.covariate_columns:
        warn(
            f"`{term.written}` has {n_subjects} subjects at {n_visits} visits. The visit comes "
            f"first, so you may mean `{term.structure}({subject}|{term.column})`."
        )


def _require_one_arm_each(
    formula: ModelFormula, term: VisitTerm, used: Columns, subjects: Labels
) -> None:
    arms, of_subject = arms_of(formula, used), np.zeros(len(subjects.levels), dtype=np.intp)
    of_subject[subjects.codes] = arms.codes
    if len(mixed := subjects.codes[of_subject[subjects.codes] != arms.codes]):
        arm, names = formula.residual_by, ":".join(formula.groupings[term.subjects])
        remedy, right = "If the labels start again in each level", f"{arm}/{arm}:{names}"
        if len(arms.levels) > len(subjects.levels):
            remedy, right = f"If {names!r} is the arm", f"{names}/{arm}"
        raise ValueError(
            f"Subject {subjects.levels.tolist()[mixed[0]]!r} is in more than one level of {arm!r}, "
            f"but has one covariance. {remedy}, write {term.structure}({term.column}|{right})."
        )


def _require_one_row_each(
    term: VisitTerm, subjects: Labels, codes: np.ndarray, labels: pd.Index
) -> None:
    if len(labels) < 2 or not 1 < len(subjects.levels) < len(codes):
        raise ValueError(
            f"`{term.written}` needs two or more subjects, and some with two or more visits. The "
            f"{len(codes):,} rows have {len(subjects.levels):,} subject(s) and {len(labels)} "
            "visit(s)."
        )
    cells = pd.Index(subjects.codes * len(labels) + codes)
    if cells.has_duplicates:
        subject, visit = divmod(cells[cells.duplicated()][0], len(labels))
        raise ValueError(
            f"Subject {subjects.levels.tolist()[subject]!r} has {term.column} "
            f"{labels.tolist()[visit]!r} more than once, and `{term.written}` takes one row for "
            "each subject and visit. If the subjects' labels start again in each site, name "
            "them as `site:id`."
        )
