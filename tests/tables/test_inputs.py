"""The kinds of input that users bring, and what each must give."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_cs as cs
from tests.reference import simulate

pytestmark = pytest.mark.filterwarnings("error")

Y = [3.1, 2.4, 5.0, 4.2, 4.9, 1.0, 1.8, 2.2, 0.7]
CODES = np.array([0, 0, 1, 1, 1, 2, 2, 2, 2])


@pytest.fixture
def table():
    x = [1.0, 4, 2, 0, 5, 3, 3, 6, 1]
    return pd.DataFrame({"y": Y, "g": list("aabbbcccc"), "x": x, "f": list("uvuvuvuvv")})


def numbers(posterior):
    return np.append(posterior.summary().to_numpy()[:, 2:], posterior.log_evidence)


def assert_same(first, second):
    np.testing.assert_allclose(numbers(first), numbers(second), rtol=1e-7, atol=1e-9)


def test_a_negative_icc_needs_no_warning_or_boundary():
    posterior = cs.fit("Yield ~ 1", cs.datasets.dyestuff2(), "Batch")
    assert -0.25 < posterior.icc_interval()[0] < posterior.summary().loc["icc", "50%"] < -0.05


def test_coefficients_pass_smoothly_through_zero_icc():
    rng = np.random.default_rng(0)
    noise, groups = simulate(rng, rng.integers(1, 6, 400), icc=0)
    x = rng.normal(size=len(noise))
    means = (np.bincount(groups, noise) / np.bincount(groups))[groups]
    rows = []
    for stretch in np.linspace(-0.15, 0.15, 13):
        y = x + noise + stretch * means
        summary = cs.fit(y, x, groups).summary()["mean"]
        rows.append([summary["icc"], summary["x0"], np.polyfit(x, y, 1)[0]])
    icc, slope, ols = np.transpose(rows)
    assert icc[0] < 0 < icc[-1]
    assert np.abs(np.diff(slope, 2)).max() < 1e-4
    assert np.interp(0, icc, slope - ols) == pytest.approx(0, abs=1e-4)


def test_every_layout_gives_the_same_posterior(table):
    expected = cs.fit("y ~ 1", table, "g")
    ragged = [Y[:2], Y[2:5], Y[5:]]
    wide = np.array(
        [
            [3.1, np.nan, 2.4, np.nan, np.nan],
            [*Y[2:5], np.nan, np.nan],
            [np.nan] * 5,
            [np.nan, *Y[5:]],
        ]
    )
    for data in (
        ragged,
        [np.array(row) for row in ragged],
        wide,
        pd.DataFrame(wide),
        np.ma.masked_invalid(wide),
        pl.DataFrame(wide),
        table.groupby("g")["y"].agg(list),
    ):
        assert_same(cs.fit(data), expected)
    assert_same(cs.fit(Y, groups=table["g"].tolist()), expected)
    assert_same(cs.fit("y ~ 1", {"y": Y}, CODES), expected)
    with pytest.warns(UserWarning, match="Dropped 11 of 20"):
        assert_same(cs.fit(wide.ravel(), groups=np.repeat(range(4), 5)), expected)
    assert (expected.n_obs, expected.n_groups, expected.d) == (9, 3, 4)
    with_x = cs.fit("y ~ x", table, "g")
    for covariates in (table["x"], table[["x"]], np.column_stack([np.ones(9), table["x"]])):
        assert_same(cs.fit(table["y"], covariates, table["g"]), with_x)


@pytest.mark.parametrize("gap", [np.nan, None, pd.NA])
def test_incomplete_rows_are_dropped_together(table, gap):
    extra = [[gap, "a", 1.0, "w"], [1.0, gap, 1.0, "u"], [1.0, "z", gap, "u"], [1.0, "a", 2.0, gap]]
    gappy = pd.concat([pd.DataFrame(extra, columns=table.columns, dtype=object), table])
    with pytest.warns(UserWarning, match="Dropped 4 of 13 rows") as caught:
        posterior = cs.fit("y ~ x + f", gappy.assign(unused=np.nan), "g")
    assert [warning.filename for warning in caught] == [__file__]
    assert_same(posterior, cs.fit("y ~ x + f", table, "g"))
    assert posterior.n_dropped == 4
    assert "4 row(s) dropped" in repr(posterior)


def test_order_and_names_do_not_matter(table):
    posterior = cs.fit("y ~ x + f", table, "g")
    shuffled = table.sample(frac=1, random_state=1)
    renamed = shuffled.replace({"a": "z", "c": "k", "u": "second", "v": "first"})
    assert_same(cs.fit("y ~ x + f", shuffled, "g"), posterior)
    other = cs.fit("y ~ x + f", renamed, "g")
    assert other.icc_interval() == pytest.approx(posterior.icc_interval())
    pd.testing.assert_frame_equal(other.predict(), posterior.predict().loc[shuffled.index])


@pytest.mark.parametrize(
    "labels",
    [
        np.array([70, 3, -5])[CODES],
        np.array([2**60, 2**60 + 1, 2**60 + 2])[CODES],
        np.array([0.5, 0.25, 1e9])[CODES],
        pd.to_datetime(["2020-03-01", "2019-01-01", "2021-01-01"])[CODES],
        pd.Categorical.from_codes(2 * CODES, list("zyxwvu")),
        np.array([1, "one", (2, 3)], dtype=object)[CODES],
    ],
)
def test_any_kind_of_label(table, labels, tmp_path):
    data = table.assign(g=labels).set_axis([7] * 9)
    posterior = cs.fit("y ~ x", data, "g")
    assert_same(posterior, cs.fit("y ~ x", table, "g"))
    assert posterior.predict(data, prob=None)["known_group"].all()
    posterior.sample(5, log_likelihood=True).to_netcdf(tmp_path / "draws.nc")


def test_any_kind_of_column_or_frame(table):
    table = table.assign(y=(10 * table["y"]).round())
    expected = cs.fit("y ~ I(x**3) + f", table, "g")
    for data in (
        table.convert_dtypes(),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.astype({"y": "float32", "x": "int8", "f": "category"}),
        table.assign(y=table["y"].map(Decimal)),
        pl.from_pandas(table),
        pl.from_pandas(table).cast({"g": pl.Categorical, "f": pl.Enum(["u", "v", "w"])}).lazy(),
        pa.Table.from_pandas(table),
        table.to_dict("list"),
    ):
        assert_same(cs.fit("y ~ I(x**3) + f", data, "g"), expected)


def test_long_ids_with_nulls_stay_apart_in_polars():
    ids = [*(2**60 + CODES).tolist(), None]
    with pytest.warns(UserWarning, match="Dropped 1"):
        assert cs.fit("y ~ 1", pl.DataFrame({"y": [*Y, 1.0], "g": ids}), "g").n_groups == 3


def test_awkward_column_names(table):
    data = table.rename(columns={"y": "reaction time", "x": "dose.mg", "g": "élève n°"})
    expected = cs.fit("y ~ np.sqrt(x)", table, "g")
    assert_same(cs.fit("`reaction time` ~ np.sqrt(`dose.mg`) + (1|`élève n°`)", data), expected)
    assert_same(cs.fit("reaction time ~ np.sqrt(dose.mg)", data, "élève n°"), expected)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ (1 | g)", ("Intercept",)),
        ("y ~ (1|g) + x", ("Intercept", "x")),
        ("y ~ 0 + (1|g) + f", ("f[u]", "f[v]")),
        ("y ~ x + (1|g) - 1", ("x",)),
        ("y ~ 0 + (1|g)", ()),
        ("y ~ . + (1|g)", ("Intercept", "x", "f[T.v]")),
        ("np.log(y) ~ center(x) + (1|g)", ("Intercept", "center(x)")),
        ("y ~ I((x < 1) | (x > 4)) + (1|g)", ("Intercept", "I((x < 1) | (x > 4))")),
    ],
)
def test_formulas(table, formula, terms):
    posterior = cs.fit(formula, table)
    assert posterior.terms == terms
    assert np.isfinite(posterior.predict(table[:2], kind="observation")["mean"]).all()


@pytest.mark.parametrize(
    "response", ["y - x", "(y - x)", "-y", "y / 2 + x", "y * x", "np.log(y) - x"]
)
def test_arithmetic_on_the_left_is_the_response(table, response):
    values = eval(response, {"np": np, **table})
    assert_same(cs.fit(f"{response} ~ f", table, "g"), cs.fit("z ~ f", table.assign(z=values), "g"))


@pytest.mark.parametrize("term", ["(1||g)", "(1|factor(g))", "(1 | C(g))"])
def test_other_spellings_of_the_grouping(table, term):
    assert_same(cs.fit(f"y ~ x + {term}", table), cs.fit("y ~ x", table, "g"))


@pytest.mark.parametrize("extra", [{"Subject": [7, 3, 5, 1] * 2}, {"nr": range(8)}])
def test_an_id_column_among_the_members_is_pointed_out(extra):
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 2)), columns=["left", "right"])
    for function in (cs.fit, cs.compare_means):
        function(wide)
        with pytest.warns(UserWarning, match=f"{next(iter(extra))!r} looks like a label"):
            function(wide.assign(**extra))


def test_a_condition_that_varies_only_between_subjects(table):
    with pytest.raises(ValueError, match="'arm' does not vary within any subject"):
        cs.compare_means("y ~ arm", table.assign(arm=CODES > 0), "g")


def test_lookalike_labels_are_kept_apart_and_named(table):
    with pytest.warns(UserWarning, match="'A ' and 'a'"):
        assert cs.fit("y ~ 1", table.replace("b", "A "), "g").n_groups == 3


def test_numbers_read_as_text_do_not_become_a_factor_silently():
    data = cs.datasets.dyestuff().assign(
        dose=["1,5", "2", "2,5", "3", "4", "5", "n/a"] * 4 + ["2"] * 2
    )
    with pytest.warns(UserWarning, match="'dose' is text"):
        cs.fit("Yield ~ dose", data, "Batch")
    cs.fit("Yield ~ C(dose)", data, "Batch")


def test_ids_that_restart_in_each_arm(table):
    data = table.assign(arm=list("ppqqqqqqq"), id=[1, 1, 1, 1, 1, 2, 2, 2, 2])
    for posterior in (cs.fit("y ~ 1", data, ["arm", "id"]), cs.fit("y ~ (1|arm:id)", data)):
        assert_same(posterior, cs.fit("y ~ 1", table, "g"))
        assert posterior.group_means().loc[("q", 1), "size"] == 3
        new = pd.DataFrame({"arm": ["p", "p", None], "id": [1, 2, 1]})
        assert posterior.predict(new)["known_group"].tolist() == [True, False, False]


def test_groups_of_one_are_used(table):
    posterior = cs.fit([Y[:2], Y[2:5], Y[5:], [40.0]])
    assert (posterior.n_obs, posterior.n_groups) == (10, 4)
    assert posterior.icc_interval()[0] > cs.fit("y ~ 1", table, "g").icc_interval()[0] + 0.1


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x * f", "y ~ 0 + f + x"])
def test_units_and_offsets_leave_the_icc_alone(formula):
    rng = np.random.default_rng(1)
    y, groups = simulate(rng, rng.integers(1, 7, 60), icc=0.3)
    data = pd.DataFrame(
        {
            "y": y,
            "g": groups,
            "x": rng.integers(0, 3600, len(y)),
            "f": rng.choice(["u", "v"], len(y)),
        }
    )
    expected = cs.fit(formula, data, "g").icc_interval()
    for changed in (
        {"y": y + 1e9},
        {"y": y * 1e-9},
        {"y": y * 1e30},
        {"x": data["x"] + 1_700_000_000},
    ):
        found = cs.fit(formula, data.assign(**changed), "g").icc_interval()
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ 1", {"y": ["3,1", *map(str, Y[1:])]}, {}, "`y` must hold numbers.*'3,1'"),
        ("y ~ 1", {"y": [*Y[:8], "n/a"]}, {}, "`y` must hold numbers.*'n/a'"),
        ("y ~ 1", {"y": [*Y[:8], np.inf]}, {}, "'y' has an infinite value.*row 8"),
        ("y ~ np.log(x)", {}, {}, r"'np.log\(x\)' has an infinite value.*row 3"),
        ("y ~ np.sqrt(x - 1)", {}, {}, "no defined value.*row 3"),
        ("y ~ 1", {"y": np.nan}, {}, "no rows.*'y'"),
        ("y ~ 1", {"g": "a"}, {}, "only one group, 'a'.*between groups"),
        ("y ~ 1", {"g": range(9)}, {}, "only groups of one"),
        ("y ~ 1", {"y": 0.1 * CODES}, {}, "no variation inside any group"),
        ("y ~ 1", {"y": 0.1}, {}, "no variation inside any group"),
        ("y ~ x", {"y": lambda t: 0.3 * t["x"] + CODES}, {}, "no variation inside.*covariates"),
        ("y ~ g", {}, {}, "every group's mean"),
        (
            "y ~ f + x + z",
            {"z": lambda t: 0.1 * t["x"] - 7},
            {},
            "'Intercept', 'x', 'z' are collinear",
        ),
        ("y ~ z", {"z": 0}, {}, "'z' is all zero"),
        ("y ~ (1|f)", {}, {}, "given twice"),
        ("y ~ x*(1|g)", {}, {}, "on its own"),
        ("y ~ 1|g", {}, {}, "brackets"),
        ("y ~ dose", {}, {}, "'dose', which is not a column"),
        ("y ~ x +", {}, {}, "cannot be read"),
        ("y ~ nothing(x)", {}, {}, "cannot be evaluated"),
        ("x", {}, {}, "needs a response"),
        ("y + x ~ 1", {}, {}, "one response"),
        ("y ~ t", {"t": pd.date_range("2020", periods=9)}, {}, "'t'.*Convert"),
        ("y ~ 1", {}, {"groups": None}, "Name the groups"),
        ("y ~ 1", {}, {"groups": "G"}, "'G', which is not a column"),
        ("y ~ 1", {}, {"groups": [1, 2]}, "2 labels for 9 rows"),
        ("y ~ 1", {}, {"groups": pd.Series(CODES)[::-1]}, "another order"),
        ("y ~ 1", {}, {"d": 3}, "'c' has 4 members, more than d=3"),
        ("y ~ 1", {}, {"prior": "flat"}, "`prior`.*'flat'"),
        ("y ~ 1", {}, {"prior": "reference"}, "improper"),
    ],
)
def test_errors_name_their_cause(table, formula, change, options, message):
    with pytest.raises(ValueError, match=message):
        cs.fit(formula, table.assign(**change), **{"groups": "g", **options})


def test_errors_for_empty_and_misshapen_data(table):
    for arguments in (("y ~ x", table[:0], "g"), (np.empty((0, 3)),), ([],), ([], None, [])):
        with pytest.raises(ValueError, match="no rows"):
            cs.fit(*arguments)
    for values in (Y, np.array(Y), np.ones((2, 2, 2))):
        with pytest.raises(ValueError, match="groups × members"):
            cs.fit(values)
    with pytest.raises(ValueError, match="must be a data frame"):
        cs.fit("y ~ 1", groups="g")
    for pair in ((1, -1), (1,), "ab", (np.nan, 1)):
        with pytest.raises(ValueError, match="`within` must be a pair"):
            cs.CSPrior((1, 1), pair)


def test_the_callers_data_are_neither_changed_nor_kept(table):
    y, x, before = np.array(Y), table["x"].to_numpy(copy=True), table.copy()
    posteriors = [cs.fit("y ~ x", table, "g"), cs.fit(y, x, CODES)]
    predicted = [posterior.predict() for posterior in posteriors]
    pd.testing.assert_frame_equal(table, before)
    assert y.tolist() == Y
    table.loc[:, "x"] = y[:] = x[:] = 0
    for posterior, expected in zip(posteriors, predicted, strict=True):
        pd.testing.assert_frame_equal(posterior.predict(), expected)


def test_tables_never_import_pymc():
    script = """
import sys, pymc_cs as cs
data = cs.datasets.dyestuff(cut=True)
post = cs.fit("Yield ~ 1", data, "Batch")
repr(post), post.sample(log_likelihood=True), post.predict(), post.update(data[:0])
cs.fit_many(data[["Yield"]], data["Batch"]), cs.compare_correlation("Yield ~ 1", data, "Batch")
assert not {"pymc", "pytensor"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_state_is_not_taken_for_a_missing_label():
    states = np.repeat(["ND", "SD", "MT"], 3)
    assert cs.fit(np.arange(9.0) % 4, groups=states).n_groups == 3


def test_nested_factors_that_are_added_are_pointed_to_the_slash():
    town = np.arange(48) % 4
    data = {"y": np.sin(np.arange(48)), "g": np.arange(48) // 6, "town": [f"t{t}" for t in town]}
    with pytest.raises(ValueError, match=r"collinear.*write `a / b`"):
        cs.fit("y ~ arm + town", data | {"arm": np.where(town < 2, "a", "b")}, "g")


@pytest.mark.parametrize("prior", ["default", "reference"])
def test_the_rounding_that_a_large_offset_leaves_is_not_noise(prior):
    g, (x, offset) = np.repeat(range(6), 4), np.random.default_rng(0).normal(size=(2, 24))
    data = {"g": g, "x": x, "o": 1e6 * offset, "y": 1e6 * offset + 0.3 * x + np.sin(g)}
    with pytest.raises(ValueError, match="no variation inside any group"):
        cs.fit("y ~ x + offset(o)", data, "g", prior=prior)
