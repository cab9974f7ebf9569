"""In a groups × members frame, a column of IDs would pass for one more member."""

import re

import numpy as np

from pymc_cs.tables.reading.kinds import is_whole
from pymc_cs.tables.warn import warn

_SURE_NAME = re.compile(
    r"(?i:(^|[_. -])(id|index|rownames|unnamed: 0|group|batch|subj(ect)?|participant|patient)"
    r"[_. ]?(id|no|nr|number)?$)|[a-z](ID|Id)$|^(?i:id)[_. ]"
)
_LIKELY_NAME = re.compile(
    r"(?i)(id|no|nr|num|number|code|key|case|animal|student|person|respondent|sample|unit|row)$"
)
# So many distinct whole numbers are seldom measurements if they are ...
_FEWEST_CONSECUTIVE, _FEWEST_RISING, _FEWEST_UNLIKE_THE_OTHERS = 6, 8, 5
_OTHER_SCALE = 10


def about_id_columns(names: list, values: np.ndarray) -> None:
    with np.errstate(invalid="ignore"):
        whole = np.all((values == np.rint(values)) | np.isnan(values), axis=0)
    for position in np.flatnonzero(whole).tolist():
        name = names[position]
        if isinstance(name, str) and _looks_like_ids(name, values, position, whole):
            warn(
                f"Column {name!r} looks like a label, but without a formula every column is a "
                "measurement and every row a group. Drop it, or pass a formula and `groups`."
            )
            return


def _looks_like_ids(name: str, values: np.ndarray, position: int, whole: np.ndarray) -> bool:
    column = values[:, position]
    column = column[np.isfinite(column)]
    count = len(column)
    if count < 2:
        return False
    if _SURE_NAME.search(name):
        return True
    if len(np.unique(column)) < count:
        return False
    if _LIKELY_NAME.search(name) or not is_whole(column):  # or too long to be measured
        return True
    if count >= _FEWEST_CONSECUTIVE and np.ptp(column) == count - 1:
        return True
    if count >= _FEWEST_RISING and np.all(np.diff(column) > 0):
        return True
    if count < _FEWEST_UNLIKE_THE_OTHERS or len(whole) < 2:
        return False
    if whole.sum() == 1:
        return True
    # A few others are enough to show the scale, however many there are.
    others = values[:, [index for index in range(min(len(whole), 9)) if index != position]]
    others = others[np.isfinite(others)]
    if len(others) == 0:
        return False
    distance = np.median(np.abs(column - np.median(others)))
    return bool(distance > _OTHER_SCALE * np.ptp(others))
