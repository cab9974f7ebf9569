"""What a wide table holds beside measurements is named, and measurements are left in peace."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_cs as cs
from tests.benchmarks.wide_warnings import SCALES, good_tables, messages, scores

RNG = np.random.default_rng(0)
TABLES = {
    scale: pd.DataFrame(SCALES[scale](scores(RNG, (24, 4), 0.8)), columns=list("abcd"))
    for scale in ("1 to 5", "whole, 100 ± 15", "one decimal")
}
each_table = pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
GAPS = RNG.random((24, 4)).argsort(axis=1) + np.arange(24)[:, None] % 2 == 0
SHUFFLED = RNG.permutation(24)
COLUMNS = [
    (lambda t: t.mean(axis=1), "the mean of"),
    (lambda t: t.mean(axis=1).round(1), "the mean of"),
    (lambda t: t.mean(axis=1, skipna=False).astype("float32"), "the mean of"),
    (lambda t: t.sum(axis=1), "the total of"),
    (lambda t: t.sum(axis=1, skipna=False).round(), "the total of"),
    (lambda t: t.d - t.a, "the difference of 'd' and 'a'"),
    (lambda t: (t.a - t.b).abs(), "the absolute difference of"),
    (lambda t: 3, "is constant"),
    (lambda t: np.arange(24), "a label"),
    (lambda t: 2001 + SHUFFLED, "a label"),
    (lambda t: 1000 + SHUFFLED**3, "a label"),
    (lambda t: np.arange(24) // 6, "a label"),
    (lambda t: np.arange(24) % 2, "a label"),
]


@each_table
@pytest.mark.parametrize(("make", "finding"), COLUMNS)
def test_a_column_is_named_wherever_it_stands(table, make, finding):
    for clean in (table, table.mask(GAPS)):
        assert messages(clean) == []
        for position in (0, 2, 4):
            spoilt = clean.copy()
            spoilt.insert(position, "x", make(clean))
            (message,) = messages(spoilt)
            assert message.startswith("Column 'x' ") and finding in message
            for unnamed in (spoilt.to_numpy(), spoilt.to_numpy().tolist()):
                assert messages(unnamed)[0].startswith(f"Column {position} ")


@each_table
@pytest.mark.parametrize("kind", ["mean", "total"])
def test_a_row_is_named_wherever_it_stands(table, kind):
    for clean in (table, table.mask(GAPS)):
        row = clean.agg(kind.replace("total", "sum")).round(2).to_frame("x").T
        for at in (0, 10, 24):
            (message,) = messages(pd.concat([clean[:at], row, clean[at:]]))
            assert message.startswith(f"Row 'x' looks like the {kind} of the others")


@each_table
def test_a_spreadsheet_with_everything(table):
    sheet = table.assign(m=table.mean(axis=1), t=table.sum(axis=1))
    sheet.loc["all"] = sheet.sum()
    sheet.insert(0, "n", [*range(1, 25), np.nan])
    named = [message.split("'")[1] for message in messages(sheet)]
    assert sorted(named) == ["all", "m", "n", "t"]


def test_another_variable_among_the_measurements():
    table = TABLES["whole, 100 ± 15"]
    for other in (table.std(axis=1), np.random.default_rng(0).integers(2, size=24)):
        (message,) = messages(table.assign(x=other))
        assert message.startswith("Column 'x' is on a scale of its own")
    assert messages(table.assign(a=table.a + 500)) == []


@pytest.mark.parametrize("others", ["abc", "abcd"])
def test_a_last_column_of_medians(others):
    table = TABLES["one decimal"][list(others)]
    (message,) = messages(table.assign(x=table.median(axis=1)))
    assert message.startswith("Column 'x' looks like the median of the others")


def test_a_dict_could_be_groups_or_columns():
    with pytest.raises(ValueError, match="groups or columns"):
        cs.intraclass_corr({"a": [1, 2, 4], "b": [2, 2, 5]})


def test_a_mean_that_was_taken_before_rounding_or_before_a_loss():
    table = pd.DataFrame(scores(np.random.default_rng(1), (24, 4), 0.8))
    spoilt = table.assign(x=table.mean(axis=1))
    for changed in (spoilt.round(1), spoilt.mask(np.c_[GAPS, [False] * 24])):
        assert "'x' looks like the mean" in messages(changed)[0]


@each_table
def test_a_long_table_without_names(table):
    long = np.c_[np.indices(table.shape).reshape(2, -1).T * [7, 1], table.to_numpy().ravel()]
    for rows in (long, long[:12], np.random.default_rng(0).permutation(long)[:80]):
        with pytest.warns(UserWarning, match="Columns 1 and 2 look like labels.*`targets`"):
            cs.intraclass_corr(rows[:, ::-1])


@pytest.mark.parametrize(
    "function",
    [
        cs.fit,
        cs.intraclass_corr,
        cs.maximum_likelihood,
        cs.compare_correlation,
        cs.compare_means,
        cs.compare_structures,
        lambda wide: cs.compare_populations(wide, populations=[0, 1] * 12),
        lambda wide: cs.icc_differences(wide, populations=[0, 1] * 12),
        lambda wide: cs.fit(np.random.default_rng(0).normal(size=(9, 5))).update(wide),
    ],
)
def test_every_function_that_takes_a_wide_table_checks_it(function):
    table = TABLES["one decimal"]
    with pytest.warns(UserWarning, match="Column 'x' looks like the mean of the others"):
        function(pl.from_pandas(table.assign(x=table.mean(axis=1).round(1))))


def test_good_tables_seldom_get_a_warning():
    tables = [table for _, _, table in good_tables(np.random.default_rng(1), 1)][::17]
    assert np.mean([bool(messages(table)) for table in tables]) < 0.01
    for offsets in ([0, 0, 0], [0, 1, 2]):
        assert messages(np.arange(12.0)[:, None] + offsets) == []


def test_degenerate_tables_upset_no_check():
    rng = np.random.default_rng(0)
    for _ in range(200):
        cells = rng.choice([0, 1, 2, 3, 7, 0.5, np.nan, np.nan], rng.integers(1, 8))
        table = rng.choice(cells, rng.choice([0, 1, 2, 3, 4, 6, 14], 2)) * rng.choice(
            [1, 1, 1e-200, 1e90]
        )
        assert all("wide table" in message for message in messages(table)), table
