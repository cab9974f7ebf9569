"""What should not matter to a fit does not: names, order, library, and unrelated terms."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import pymc_cs as cs
from pymc_cs.tables.reading.forms import read_columns
from pymc_cs.tables.reading.rows import rows_to_fit

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.uniform(5, 9, 60),
        "g": np.repeat([f"s{index}" for index in range(12)], 5),
        "x": RNG.uniform(1, 5, 60),
        "n": RNG.integers(1, 4, 60) * 10**6,
        "b": RNG.random(60) < 0.5,
        "f": RNG.choice(["u", "v", "w"], 60),
        "o": pd.Categorical.from_codes(RNG.integers(0, 3, 60), ["lo", "mid", "hi"], ordered=True),
    }
)
# No two of these are collinear, and none has an empty cell.
TERMS = ["scale({x})", "log({x}):{b}", "I({n}^3 * {x})", "C({n})", "{f}", "I({o} > 'lo')", "{b}"]
terms = st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True)
TRAPS = ["C", "I", "np", "log", "scale", "class", "1", ".", "x y", "a:b", "Intercept", "group"]
TRAPS += ["µ", "μ", "_column_0", "_token_1", "v0", "T", "pi", "~", "(1|g)", "'", "\\", "{x}", " "]
name = st.sampled_from(TRAPS) | st.text(st.characters(exclude_characters="`"), max_size=6)
names = st.lists(name, min_size=7, max_size=7, unique=True)


def formula_of(chosen, spelling=None):
    text = f"sqrt({{y}}) ~ {' + '.join(chosen)} + (1|{{g}})"
    return text.format(**(spelling or {column: column for column in DATA}))


def numbers(formula, data):
    post = cs.fit(formula, data)
    assert len(set(post.terms)) == len(post.terms)
    return np.append(post.log_evidence, post.predict(data, prob=None)["mean"])


@settings(max_examples=40)
@given(terms, names, st.sampled_from(["`{}`", "Q({!r})"]))
@example(TERMS, ["y", "1", "µ", "μ", "C", "scale", "log"], "`{}`")
def test_columns_may_have_any_names(chosen, new_names, quoting):
    mapping = dict(zip(DATA, new_names, strict=True))
    spelling = {old: quoting.format(new) for old, new in mapping.items()}
    found = numbers(formula_of(chosen, spelling), DATA.rename(columns=mapping))
    np.testing.assert_array_equal(found, numbers(formula_of(chosen), DATA))


LIBRARIES = [
    lambda data: data.convert_dtypes(),
    lambda data: data.astype({name: object for name in data.columns if name != "o"}),
    lambda data: pa.Table.from_pandas(data),
    lambda data: pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype),
    lambda data: pl.from_pandas(data).cast({"o": pl.Enum(["lo", "mid", "hi"])}),
    lambda data: pl.from_pandas(data).cast({"o": pl.Enum(["lo", "mid", "hi"])}).lazy(),
    lambda data: data.to_dict("list") | {"o": data["o"].array},
]


@settings(max_examples=30)
@given(terms, st.permutations(list(DATA)), st.sampled_from(LIBRARIES), st.sampled_from(TRAPS))
def test_order_library_and_unused_columns_change_nothing(chosen, order, convert, unused):
    data = DATA[list(order)].assign(**{unused: np.nan})
    found = numbers(formula_of(chosen), convert(data))
    np.testing.assert_array_equal(found, numbers(formula_of(chosen), DATA))


@settings(max_examples=30)
@given(terms, st.sampled_from(["C({n} > 2e6)", "C({x} > 3)", "I({n} * {n})", "I({f} == 'u')"]))
def test_a_further_term_changes_no_other_column(chosen, further):
    def columns_of(right_side):
        reader, columns = read_columns(formula_of(right_side), DATA, None)
        rows = rows_to_fit(reader.formula, columns)
        return dict(zip(rows.design.names, rows.covariates, strict=True))

    more = columns_of([further, *chosen])
    for term, column in columns_of(chosen).items():
        np.testing.assert_array_equal(more[term], column)
