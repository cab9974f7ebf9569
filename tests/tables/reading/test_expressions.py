"""Random expressions have the values that R gives them. `expressions.R` draws and pins them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pymc_cs.tables.reading.columns import Columns
from pymc_cs.tables.reading.expressions import variable_of
from pymc_cs.tables.reading.kinds import Kind, column_of, kind_of, numbers_of
from pymc_cs.tables.reading.tokens import tokenise
from pymc_cs.tables.reading.values import values_of

CASES = json.loads(Path(__file__).with_name("expressions.json").read_text("utf-8"))
DATA = pd.DataFrame(CASES.pop("data")).assign(
    f=lambda d: pd.Categorical(d.f, ["c", "a", "b"]),
    dose=lambda d: pd.Categorical(d.dose.astype(float)),
    rank=lambda d: pd.Categorical(d["rank"], ["lo", "mid", "hi"], ordered=True),
    day=lambda d: pd.to_datetime(d.day),
)
COLUMNS = Columns({name: column_of(DATA[name], name) for name in DATA}, {}, DATA.index)
REFUSALS = ("the test has one value", "by zero", "modulo")


def difference(expression, expected):
    """How our values differ from R's, in which None is missing or infinite; or None."""
    try:
        (column,) = values_of(variable_of(tokenise(expression, list(DATA))), COLUMNS, {}).columns
    except ValueError as error:
        return f"refused: {error}"
    if kind_of(column) is Kind.FACTOR:
        ours = [[*column.levels, None][code] for code in column.codes]
        return None if ours == expected else ours
    ours, theirs = numbers_of(column), np.array(expected, dtype=float)
    ours = np.where(np.isinf(ours), np.nan, ours)
    # In R, the type of an ifelse depends on which branches the rows happen to take.
    is_logical = "ifelse" not in expression and any(isinstance(x, bool) for x in expected)
    if not np.allclose(ours, theirs, rtol=1e-9, atol=1e-9, equal_nan=True):
        return ours.tolist()
    return "not logical" if kind_of(column) is not Kind.BOOLEAN and is_logical else None


@pytest.mark.filterwarnings("error")
def test_the_values_are_rs_or_the_expression_is_refused():
    differences = {text: difference(text, expected) for text, expected in CASES.items()}
    differences = {text: value for text, value in differences.items() if value is not None}
    for text, value in differences.items():
        assert any(reason in value for reason in REFUSALS), (text, value)
    assert len(differences) < 0.05 * len(CASES)
