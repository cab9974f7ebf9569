"""What the four comparisons share: the table, the invariances, and finding the truth."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_cs as cs

COMPARISONS = {
    "signs": (cs.compare_correlation, {}),
    "range": (cs.compare_correlation, {"icc": (0.2, 0.7)}),
    "structures": (cs.compare_structures, {}),
    "structures and AR(1)": (cs.compare_structures, {"ar1": ["p", "q", "r"]}),
    "means": (cs.compare_means, {}),
    "means and structures": (cs.compare_means, {"structures": True}),
    "common": (cs.compare_populations, {"populations": "arm"}),
    "iccs": (cs.compare_populations, {"populations": "arm", "order": ["a", "b"]}),
    "co-precisions": (
        cs.compare_populations,
        {"populations": "arm", "order": ["a", "b"], "quantity": "co-precision"},
    ),
}
each_comparison = pytest.mark.parametrize("name", COMPARISONS)


def long_data(seed=0, n=12, d=3):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n, d)) + rng.normal(size=(n, 1)) + np.arange(d) / 2
    subject, time = np.divmod(np.arange(n * d), d)
    columns = {"y": values.ravel(), "id": subject, "time": np.array(list("pqrstu"))[time]}
    return pd.DataFrame(columns).assign(arm=np.where(subject % 2, "a", "b"))


def run(name, data, **changes):
    function, options = COMPARISONS[name]
    return function("y ~ time + (1|id)", data, **options | changes)


@each_comparison
def test_the_columns_follow_from_the_evidence(name):
    data = long_data()
    odds = np.arange(1.0, len(run(name, data)) + 1)
    table = run(name, data, prior_odds=odds)
    evidence = np.exp(table.log_evidence)
    np.testing.assert_allclose(table.bayes_factor, evidence / evidence[table.attrs["against"]])
    np.testing.assert_allclose(np.exp(table.log_bayes_factor), table.bayes_factor)
    np.testing.assert_allclose(table.prior_prob, odds / odds.sum())
    np.testing.assert_allclose(table.posterior_prob, odds * evidence / (odds @ evidence))
    pd.testing.assert_frame_equal(data, long_data())


@each_comparison
def test_several_weights_give_one_block_each(name):
    table = run(name, long_data(), weight=[4, 0.5])
    assert table.index.unique("weight").tolist() == [4, 0.5]
    assert not np.allclose(table.loc[4].log_bayes_factor, table.loc[0.5].log_bayes_factor)
    pd.testing.assert_frame_equal(table.loc[0.5], run(name, long_data(), weight=0.5))


@each_comparison
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([1e-9, -3.0, 1e12]), st.floats(-1e6, 1e6))
def test_units_origin_labels_and_row_order_change_nothing(name, seed, unit, origin):
    data = long_data(seed)
    if "structures" not in name:
        data = data.drop([1, 9, 10])
    changed = data.sample(frac=1, random_state=seed).assign(
        y=lambda frame: (frame.y + origin) * unit,
        id=lambda frame: "s" + (frame.id * 5 % 12).astype(str),
        time=lambda frame: frame.time.map({"p": "z", "q": "x", "r": "y"}),
        arm=lambda frame: frame.arm.map({"a": 2, "b": 1}),
    )
    renamed = {"order": [2, 1]} if "order" in COMPARISONS[name][1] else {}
    renamed |= {"ar1": ["z", "x", "y"]} if "ar1" in COMPARISONS[name][1] else {}
    before, after = run(name, data), run(name, changed, **renamed)
    np.testing.assert_allclose(after.log_bayes_factor, before.log_bayes_factor, atol=1e-6)


@each_comparison
def test_polars_gives_the_same(name):
    data = long_data()
    pd.testing.assert_frame_equal(run(name, pl.DataFrame(data.to_dict("list"))), run(name, data))


@each_comparison
def test_missing_rows_are_dropped_with_one_warning(name):
    data = long_data()
    holed = data.assign(y=data.y.mask(data.id == 0), time=data.time.mask(data.id == 1))
    with pytest.warns(UserWarning, match="Dropped 6 of 36") as caught:
        table = run(name, holed)
    assert len(caught) == 1
    pd.testing.assert_frame_equal(table, run(name, data[data.id > 1]))


@each_comparison
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(y=data.y.mask(data.index == 4, np.inf)), "'y' has an infinite"),
        (lambda data: data.assign(y="3,1"), "`y` must hold numbers.*'3,1'"),
        (lambda data: data.assign(y=data.id / 10 + (data.time == "p") / 3), "no variation inside"),
        (lambda data: data[data.id == 3], "only one (group|subject), '3'"),
        (lambda data: data[:0], "no rows"),
    ],
)
def test_data_that_teach_nothing_are_refused(name, change, message):
    with pytest.raises(ValueError, match=message):
        run(name, change(long_data()))


@each_comparison
@pytest.mark.parametrize("weight", [1e-6, 1e6])
def test_the_extreme_weights_work(name, weight):
    assert np.isfinite(run(name, long_data(n=6), weight=weight).log_evidence).all()


def test_odds_by_name_default_to_one_and_may_rule_a_hypothesis_out():
    table = run("signs", long_data(), prior_odds={"zero": 0, "positive": 3})
    assert table.prior_prob.tolist() == pytest.approx([0.25, 0, 0.75])
    assert table.posterior_prob["zero"] == 0
    joint = run("means and structures", long_data(), prior_odds={("diagonal", "free"): 3})
    assert joint.prior_prob["diagonal", "free"] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("argument", "value"),
    [("weight", value) for value in (0, -1, np.nan, 1e9, "1", True, [None], [], [1, 1], [[1, 2]])]
    + [
        ("prior_odds", value)
        for value in (2, [1, 2], [1, -1, 1], [0, 0, 0], [1, np.inf, 1], "abc", {"null": 1})
    ],
)
def test_bad_weights_and_odds_are_named(argument, value):
    with pytest.raises(ValueError, match=f"`{argument}`"):
        run("signs", long_data(), **{argument: value})


def draw(rng, n, covariance, means=0.0):
    return rng.multivariate_normal(np.zeros(3), covariance, n) + means


def symmetric(icc):
    return (1 - icc) * np.eye(3) + icc


def of(function, covariance, means=0.0, **options):
    return lambda rng, n: function(draw(rng, n, covariance, means), **options)


def of_two(first, second, sd=1, **options):
    def compare(rng, n):
        values = np.vstack([draw(rng, n, symmetric(first)), sd * draw(rng, n, symmetric(second))])
        return cs.compare_populations(values, populations=np.repeat([0, 1], n), **options)

    return compare


AUTOREGRESSIVE, RISING = 0.6 ** np.abs(np.subtract.outer(range(3), range(3))), [0, 0.1, 0.3]


@pytest.mark.parametrize(
    ("truth", "compare"),
    [
        ("negative", of(cs.compare_correlation, symmetric(-0.15))),
        ("zero", of(cs.compare_correlation, symmetric(0))),
        ("positive", of(cs.compare_correlation, symmetric(0.15))),
        ("inside", of(cs.compare_correlation, symmetric(0.8), icc=(0.75, 1))),
        ("outside", of(cs.compare_correlation, symmetric(0.7), icc=(0.75, 1))),
        ("spherical", of(cs.compare_structures, symmetric(0))),
        ("diagonal", of(cs.compare_structures, np.diag([1, 1.5, 2]))),
        ("compound symmetric", of(cs.compare_structures, symmetric(0.3))),
        ("unstructured", of(cs.compare_structures, AUTOREGRESSIVE)),
        ("AR(1)", of(cs.compare_structures, AUTOREGRESSIVE, ar1=True)),
        ("equal", of(cs.compare_means, symmetric(0.3))),
        ("free", of(cs.compare_means, symmetric(0.3), RISING)),
        (("unstructured", "equal"), of(cs.compare_means, AUTOREGRESSIVE, structures=True)),
        (("spherical", "free"), of(cs.compare_means, symmetric(0), RISING, structures=True)),
        ("common", of_two(0.3, 0.3)),
        ("separate", of_two(0.2, 0.5)),
        ("equal ICCs", of_two(0.3, 0.3, sd=1.3)),
        ("equal ICCs", of_two(0.3, 0.3, sd=2, order=[0, 1])),
        ("increasing", of_two(0.3, 0.45, order=[0, 1])),
        ("otherwise", of_two(0.3, 0.45, order=[0, 1], quantity="co-precision")),
    ],
    ids=lambda value: "" if callable(value) else str(value),
)
def test_more_data_make_the_truth_surer(truth, compare):
    rng = np.random.default_rng(0)
    few, some, many = (
        np.mean([compare(rng, n).posterior_prob[truth] for _ in range(8)]) for n in (10, 150, 3000)
    )
    assert few < some < many
    assert many > 0.9


def test_pymc_is_not_imported():
    script = (
        "import sys, numpy as np, pymc_cs as cs\n"
        "y = np.random.default_rng(0).normal(size=(8, 3))\n"
        "cs.compare_correlation(y), cs.compare_structures(y), cs.compare_means(y)\n"
        "cs.compare_populations(y, populations=[0, 1] * 4)\n"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
