"""Ratings, long or wide, as one row for each."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers
from pymc_cs._arguments.memory import require_memory
from pymc_cs.tables.reading import advice
from pymc_cs.tables.reading.arrays import as_wide
from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.forms import require_in_memory
from pymc_cs.tables.reading.formula import require_columns
from pymc_cs.tables.reading.frames import Frame
from pymc_cs.tables.reading.kinds import labels_of


def read_ratings(data: Any, targets: Any, raters: Any, ratings: Any) -> pd.DataFrame:
    """A frame with a row for each ``rating``, and the codes of its ``target`` and ``rater``."""
    require_in_memory(data)
    names = {"targets": targets, "raters": raters, "ratings": ratings}
    if all(name is None for name in names.values()):
        wide = as_wide(data, "data", "name its columns as `targets`, `raters` and `ratings`")
        target, rater = np.nonzero(~np.isnan(wide))
        table = pd.DataFrame({"target": target, "rater": rater, "rating": wide[target, rater]})
    elif all(isinstance(name, str) for name in names.values()) and len({*names.values()}) == 3:
        frame = Frame(data)
        for argument, name in names.items():
            require_columns([name], frame.names, f"`{argument}`")
        table = _from_long(frame, targets, raters, ratings)
    else:
        raise ValueError(
            f"`targets`, `raters` and `ratings` must name three different columns; got {names}. "
            "For a targets × raters table, leave out all three."
        )
    if not len(table):
        raise ValueError("There are no ratings.")
    return table


def _from_long(frame: Frame, targets: str, raters: str, ratings: str) -> pd.DataFrame:
    frame.want([targets, raters, ratings])
    n_rows = len(frame.index)
    require_memory(20 * n_rows, f"Reading {n_rows:,} ratings", "Pass a sample of the targets.")
    labels = {name: labels_of(frame[name], name) for name in (targets, raters)}
    for (name, column), role in zip(labels.items(), ("target", "rater"), strict=True):
        advice.about_labels(name, column.levels, role)
    target, rater = labels.values()
    scores = as_numbers(frame[ratings], ratings)
    # A missing rating is expected. One whose label is missing is lost, and worth a warning.
    rated, labelled = ~np.isnan(scores), (target.codes >= 0) & (rater.codes >= 0)
    advice.about_dropped_rows(Columns({}, labels, frame.index).take(rated))
    table = pd.DataFrame({"target": target.codes, "rater": rater.codes, "rating": scores})
    table = table[rated & labelled]
    if len(repeated := table[table.duplicated(["target", "rater"])]):
        raise ValueError(
            f"{raters} '{rater.levels[repeated['rater'].iloc[0]]}' rates {targets} "
            f"'{target.levels[repeated['target'].iloc[0]]}' more than once. Average the repeats, "
            f"or `fit` them with (1|{targets}) + (1|{raters}) + (1|{targets}:{raters})."
        )
    return table
