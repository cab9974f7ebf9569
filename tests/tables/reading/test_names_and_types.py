"""Names, types and formulas that are easily misread, in each function that takes a table."""

import datetime
import tracemalloc
import unicodedata

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_cs as cs

pytestmark = pytest.mark.filterwarnings("error")
LONG = 2**60


@pytest.fixture
def d():
    r, g = np.random.default_rng(0), np.repeat(range(12), 5)
    d = pd.DataFrame({"g": g, "t": np.tile(range(5), 12), "x": r.uniform(1, 5, 60)})
    d = d.assign(z=r.normal(0, 10, 60), b=r.random(60) < 0.5)
    return d.assign(y=10 + d.x + 0.1 * d.z + r.normal(size=12)[g] + r.normal(size=60))


def icc(posterior):
    return posterior.summary().loc["icc", "50%"]


PRIOR = cs.CSPrior((2.0, 3.0), (2.0, 1.0))
HALVES = np.repeat(["p", "q"], 30)


def _updated(right, data):
    first = cs.fit(f"y ~ {right}", data[:40], "g", prior=PRIOR)
    return first.update(data[40:]).icc_interval()


def _many(right, data):
    table = cs.fit_many(["y"], "g", formula=right, data=data)
    return table[["icc_2.5%", "icc_50%", "variance"]].to_numpy()


def _joint(right, data):
    """These designs need MCMC, but the weak prior's scale is their exact residual covariance."""
    offset = data["z"] if "offset" in right else 0
    data = data.assign(other=np.sin(np.arange(len(data))) + offset)
    joint = cs.fit_multivariate(["y", "other"], "g", formula=right, data=data)
    return joint.prior_params()["lam"]


#: Each gives numbers that depend on the model, and not on how its terms are coded.
USES = {
    "fit": lambda right, data: cs.fit(f"y ~ {right}", data, "g").icc_interval(),
    "update": _updated,
    "fit_many": _many,
    "maximum_likelihood": lambda right, data: cs.maximum_likelihood(f"y ~ {right}", data, "g").icc,
    "compare_correlation": lambda right, data: cs.compare_correlation(f"y ~ {right}", data, "g")[
        "posterior_prob"
    ],
    "compare_populations": lambda right, data: cs.compare_populations(
        f"y ~ {right}", data, "g", populations=HALVES
    )["posterior_prob"],
    "fit_multivariate": _joint,
    "dask": lambda right, data: cs.fit(f"y ~ {right}", in_parts(data), "g").icc_interval(),
}
every_use = pytest.mark.parametrize("use", USES.values(), ids=USES)


def in_parts(data):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(data, npartitions=3, sort=False)


def spelled_out(d, *columns):
    """A right side of plain numeric columns, and a frame that has them."""
    named = {f"c{index}": np.asarray(column, float) for index, column in enumerate(columns)}
    return " + ".join(["0", *named]), d[["y", "g"]].assign(**named)


def with_extras(d):
    order = pd.Categorical.from_codes(d.t % 3, ["low", "mid", "high"], ordered=True)
    return d.assign(
        a=(d.x * 1e6).round().astype("int64"),
        f=order,
        arrow=pd.arrays.ArrowExtensionArray(pa.array(order)),
        long=LONG + d.t,
        day=[datetime.date(2020, 1, 1 + t) for t in d.t],
        **dict.fromkeys(("C", "center", "yield", "class", "dose_µg", "CD4+", "pi2"), d.x),
        **{"CD4-": d.z},
    )


ONE = np.ones(60)
MEANINGS = {
    "0 + b": lambda d: (d.b, ~d.b),
    "b/x": lambda d: (d.b, ~d.b, d.b * d.x, ~d.b * d.x),
    "x:b": lambda d: (ONE, d.b * d.x, ~d.b * d.x),
    "t + I(t^2) + C(t>0)": lambda d: (ONE, d.t, d.t**2, d.t > 0),
    "C(a>2e6) + a + I(a**2) + I(a**3)": lambda d: (
        ONE,
        d.a > 2e6,
        *((d.a / 1e6) ** power for power in (1, 2, 3)),
    ),
    "log(`CD4+`) + I(`CD4-`^2)": lambda d: (ONE, np.log(d.x), d.z**2),
    "I(f > 'low')": lambda d: (ONE, d.t % 3 > 0),
    "I(arrow > 'low')": lambda d: (ONE, d.t % 3 > 0),
    "C(long)": lambda d: [d.t == t for t in range(5)],
    "C(day)": lambda d: [d.t == t for t in range(5)],
    "C(C > 3) + log(center) + I(yield * class) + exp(dose_µg)": lambda d: (
        *(ONE, d.x > 3, np.log(d.x), d.x**2, np.exp(d.x)),
    ),
    "factor(t) + I(b & (x > 3))": lambda d: (*(d.t == t for t in range(5)), d.b & (d.x > 3)),
    "relevel(f, ref='mid') + poly(x, 2, raw=TRUE) + sin(pi * z)": lambda d: (
        *(*(d.t % 3 == t for t in range(3)), d.x, d.x**2, np.sin(np.pi * d.z)),
    ),
}


@every_use
def test_each_right_side_means_its_columns(d, use):
    d = with_extras(d)
    step = 4 if use is _joint else 1  # it samples, which is slow
    for right, columns in list(MEANINGS.items())[::step]:
        expected = use(*spelled_out(d, *columns(d)))
        np.testing.assert_allclose(use(right, d), expected, rtol=1e-5, err_msg=right)


@pytest.mark.parametrize("right", MEANINGS)
def test_predictions_mean_the_same_columns(d, right):
    d = with_extras(d)
    plain, data = spelled_out(d, *MEANINGS[right](d))
    expected = cs.fit(f"y ~ {plain}", data, "g").predict(data[7:9], prob=None)
    found = cs.fit(f"y ~ {right}", d, "g").predict(d[7:9].iloc[:, ::-1], prob=None)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_figures_from_dense_matrices(d):
    d = with_extras(d)
    assert icc(cs.fit("y ~ 0 + b", d, "g")) == pytest.approx(0.116, abs=5e-4)
    cubic = cs.fit("y ~ C(a>2e6) + a + I(a**2) + I(a**3)", d, "g")
    assert icc(cubic) == pytest.approx(0.010, abs=5e-4)
    scaled = cs.fit("y ~ scale(`CD4+`) + scale(`CD4-`)", d, "g").summary()["mean"]
    assert scaled.iloc[1:3].tolist() == pytest.approx([0.986, 1.061], abs=5e-4)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
def test_named_covariates_match_by_name(d, make):
    post = cs.fit(d.y, make({"x": d.x.tolist(), "z": d.z.tolist()}), d.g)
    assert post.terms == ("Intercept", "x", "z")
    new = make({"z": [20], "note": ["unused"], "x": [3]})
    assert post.predict(new)["mean"].item() == pytest.approx(14.82, abs=5e-3)
    for by_position in ([[3, 20]], pd.DataFrame([[3, 20]])):
        assert post.predict(by_position)["mean"].item() == pytest.approx(14.82, abs=5e-3)
    with pytest.raises(ValueError, match="'x', which is not a column"):
        post.predict(make({"z": [20], "X": [3]}))
    swapped = post.update((d.y, make({"z": d.z.tolist(), "x": d.x.tolist()})), groups=d.g + 12)
    expected = post.update((d.y, d[["x", "z"]].to_numpy()), groups=d.g + 12)
    pd.testing.assert_frame_equal(swapped.summary(), expected.summary())


def test_covariates_named_like_the_response_match_by_name_too(d):
    post = cs.fit(d.y, pd.DataFrame({"y": d.x, "group": d.z}), d.g)
    assert post.predict({"group": [20], "y": [3]})["mean"].item() == pytest.approx(14.82, abs=5e-3)


def test_a_covariate_named_group_does_not_label_new_rows(d):
    post = cs.fit("y ~ group", d.assign(group=d.t), d.g.to_numpy())
    assert not post.predict({"group": [1, 2]})["known_group"].any()


def test_the_dot_leaves_out_every_response(d):
    data, terms = d[["g", "x", "y"]], ("Intercept", "x")
    assert cs.fit("log(my.y) ~ .", data.rename(columns={"y": "my.y"}), "g").terms == terms
    assert cs.fit("scale(log(y)) ~ . + (1|g)", data).terms == terms
    assert cs.fit("log(y) ~ .", in_parts(data), "g").terms == terms
    data = data.assign(w=d.z)
    expected = cs.fit_many(["y", "w"], "g", formula="x", data=data)
    for outcomes in (["y", "w"], data[["y", "w"]]):
        found = cs.fit_many(outcomes, "g", formula=".", data=data)
        pd.testing.assert_frame_equal(found, expected)


def test_an_ordered_factor_keeps_its_order_in_every_library(d):
    data = with_extras(d)[["y", "g", "f"]]
    arrow = pa.Table.from_pandas(data)
    polars = pl.from_pandas(data).cast({"f": pl.Enum(["low", "mid", "high"])})
    expected = cs.fit("y ~ I(f > 'low')", data, "g").summary()
    for frame in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), polars):
        assert cs.fit("y ~ f", frame, "g").terms == ("Intercept", "f[T.mid]", "f[T.high]")
        pd.testing.assert_frame_equal(cs.fit("y ~ I(f > 'low')", frame, "g").summary(), expected)


@pytest.mark.parametrize(
    "make",
    [
        list,
        lambda ids: pd.Series(ids, dtype="Int64"),
        lambda ids: pd.Series(ids, dtype=object),
        lambda ids: pd.Series(ids, dtype="int64[pyarrow]"),
        pl.Series,
        pa.array,
    ],
)
def test_long_ids_with_a_gap_stay_apart(d, make):
    ids = make([None, *(LONG + d.g[1:]).tolist()])
    expected = cs.fit("y ~ 1", d[1:], "g").icc_interval()
    for arguments in (("y ~ 1", d, ids), (d.y, None, ids), ("y ~ 1", {"y": d.y, "g": ids}, "g")):
        with pytest.warns(UserWarning, match="Dropped 1 of 60"):
            post = cs.fit(*arguments)
        assert post.icc_interval() == pytest.approx(expected)
    new = post.predict({"g": make([LONG + 3, LONG + 12, None])})
    assert new["known_group"].tolist() == [True, False, False]
    levels = make([None, *(LONG + d.t[1:]).tolist()])
    with pytest.warns(UserWarning, match="Dropped 1 of 60"):
        terms = cs.fit("y ~ C(t)", {"y": d.y, "g": d.g, "t": levels}, "g").terms
    assert terms[1:] == tuple(f"C(t)[T.{LONG + t}]" for t in range(1, 5))


def test_long_ids_name_conditions_and_subjects(d):
    found = cs.compare_structures("y ~ t", d.assign(t=d.t + LONG, g=d.g + LONG), "g")
    pd.testing.assert_frame_equal(found, cs.compare_structures("y ~ t", d, "g"))


@pytest.mark.parametrize("name", ["StudentID", "pid", "case", "Animal", "anything"])
@pytest.mark.parametrize("ids", [range(1, 13), [907, 15, 3, 88, 41, 7, 300, 12, 9, 64, 5, 2]])
def test_an_id_column_in_a_wide_frame(d, name, ids):
    wide = pd.DataFrame(d.y.to_numpy().reshape(12, 5), columns=list("abcde")).assign(**{name: ids})
    shuffled = wide.sample(frac=1, random_state=0)
    for frame in (wide, shuffled, pl.from_pandas(shuffled), pa.Table.from_pandas(wide)):
        for function in (cs.fit, cs.compare_structures):
            with pytest.warns(UserWarning, match=f"{name!r} looks like a label"):
                function(frame)
    with pytest.raises(ValueError, match=f"`{name}` must hold numbers"):
        cs.fit(wide.assign(**{name: list("abcdefghijkl")}))


def test_measurements_are_not_taken_for_ids(d):
    values = d.y.to_numpy().reshape(12, 5)
    cs.fit(pd.DataFrame(values, columns=["case", "control", "patient", "acid", "index"]))
    cs.fit(pd.DataFrame((100 * values).round(), columns=list("abcde")))
    with pytest.warns(UserWarning, match="'e' looks like a label"):
        cs.fit(pd.DataFrame((values * [9, 9, 9, 9, 1e6]).round(), columns=list("abcde")))


@every_use
@pytest.mark.parametrize(
    ("right", "change", "message"),
    [
        ("1", lambda d: {"g": d.g.astype(str).replace("3", "NA")}, "In 'g', the label 'NA'"),
        ("1", lambda d: {"g": d.g.astype(str).replace("3", "")}, "In 'g', the label ''"),
        ("k", lambda d: {"k": ["n/a", *"01" * 29, "1"]}, "'k' is text.*'n/a'"),
        ("k", lambda d: {"k": pd.Series([1, 2, "", 1, 2] * 12)}, "'k' is text.*''"),
        (
            "k",
            lambda d: {"k": ["é", unicodedata.normalize("NFD", "é")] * 30},
            "'k'.*Unicode.*u0301",
        ),
        ("k", lambda d: {"k": ["#VALUE!", *"01" * 29, "1"]}, "'k' is text.*'#VALUE!'"),
        ("k", lambda d: {"k": ["a b", "a\tb", "a b"] * 20}, "'k', some labels differ"),
        ("x + k", lambda d: {"k": "only"}, "'k' has only one level, 'only'"),
        ("x + k", lambda d: {"k": True}, "'k' has only one level"),
    ],
)
def test_warnings_name_the_column_and_the_value(d, use, right, change, message):
    with pytest.warns(UserWarning, match=message):
        use(right, d.assign(**change(d)))


def test_ordinary_factors_draw_no_warning(d):
    cs.fit("y ~ k + dose", d.assign(k=["0", "1", "2+"] * 20, dose=["none", "low"] * 30), "g")


def test_a_column_that_is_nearly_there_is_pointed_out(d):
    with pytest.raises(ValueError, match="Did you mean ' Y'"):
        cs.fit("y ~ 1", d.rename(columns={"y": " Y"}), "g")
    with pytest.raises(ValueError, match="wrong separator"):
        cs.fit("y ~ (1|g)", {"g;y": ["1;2.5"]})


def test_the_comparisons_of_conditions_warn_too(d):
    for change, name in (({"g": d.g.replace(3, "NA")}, "g"), ({"t": d.t.replace(3, "NA")}, "t")):
        with pytest.warns(UserWarning, match=f"In '{name}', the label 'NA'"):
            cs.compare_structures("y ~ factor(t)", d.assign(**change), "g")


@every_use
def test_times_of_every_type_are_refused_as_terms(d, use):
    stamps = pd.Timestamp("2020") + pd.to_timedelta(d.t, "D")
    spans = stamps - stamps[0]
    objects = pd.Series([span.to_pytimedelta() for span in spans], dtype=object)
    for values in (stamps, stamps.dt.date, stamps.dt.to_period("D"), spans, objects):
        for right in ("when", "x:when"):
            with pytest.raises(ValueError, match=r"'when' has values such as.*C\(when\)"):
                use(right, d.assign(when=values))


@every_use
def test_an_empty_cell_loses_its_coefficient(d, use):
    d = d.assign(f=np.where((d.g % 2 == 0) | (d.t == 3), "a", "b"))
    cells = [(d.f == f) & (d.t == t) for f in "ab" for t in range(5) if (f, t) != ("b", 3)]
    with pytest.warns(UserWarning, match="no rows with f=b, t=3"):
        found = use("f*C(t)", d)
    np.testing.assert_allclose(found, use(*spelled_out(d, *cells)), rtol=1e-5)


@pytest.mark.parametrize("empty", [("b", 3), ("a", 0), ("b", 0)])
def test_an_empty_cell_has_no_prediction(d, empty):
    d = d.assign(f=np.where(d.g % 2, "b", "a"))
    kept = (d.f != empty[0]) | (d.t != empty[1])
    with pytest.warns(UserWarning, match="fitted without"):
        post = cs.fit("y ~ f*C(t) + x", d[kept], "g")
    with pytest.warns(UserWarning, match="6 row.* in a cell that had no data"):
        found = post.predict(d, prob=None)["mean"]
    assert found.notna().tolist() == kept.tolist()
    np.testing.assert_allclose(found[kept], post.predict(prob=None)["mean"])
    assert len(post.update(d[~kept]).terms) == len(post.terms) + 1
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="'x', 'z' are collinear"):
        cs.fit("y ~ f*C(t) + x + z", d[kept].assign(z=2 * d.x), "g")


@every_use
def test_an_offset_is_taken_off_the_response(d, use):
    expected = use("x", d.assign(y=d.y - d.z))
    np.testing.assert_allclose(use("x + offset(z)", d), expected, rtol=1e-6)


def test_an_offset_is_added_to_predictions(d):
    post, plain = cs.fit("y ~ x + offset(z)", d, "g"), cs.fit("y - z ~ x", d, "g")
    for rows in (None, d):
        difference = post.predict(rows)["2.5%"] - plain.predict(rows)["2.5%"]
        np.testing.assert_allclose(difference, d.z)
    for fitted in (post, cs.fit("y ~ x + offset(z)", in_parts(d), "g")):
        means = fitted.group_means(None)
        np.testing.assert_allclose(means["observed_mean"], d.groupby("g").y.mean())
        difference = means["mean"] - plain.group_means(None)["mean"]
        np.testing.assert_allclose(difference, d.groupby("g").z.mean(), atol=1e-7)
    gappy = d.assign(y=d.y.mask(d.index == 3))
    many = cs.fit_many(["y"], "g", formula="x + offset(z)", data=gappy)
    expected = icc(cs.fit("y - z ~ x", gappy.dropna(), "g"))
    assert many["icc_50%"].item() == pytest.approx(expected, rel=1e-5)


@every_use
def test_groups_in_the_index_are_used(d, use):
    np.testing.assert_allclose(use("x", d.set_index("g")), use("x", d))


def test_the_index_serves_any_role_but_is_not_in_the_dot(d):
    indexed = d[["g", "t", "x", "y"]].set_index(["g", "t"])
    assert cs.fit("y ~ . + (1|g)", indexed).terms == ("Intercept", "x")
    found = cs.compare_structures("y ~ t + (1|g)", indexed)
    pd.testing.assert_frame_equal(found, cs.compare_structures("y ~ t", d, "g"))


def test_weights_in_the_formula_are_pointed_to_the_argument(d):
    for function in (cs.fit, cs.compare_means, cs.compare_correlation):
        with pytest.raises(ValueError, match=r"weights\(x\).*not supported.*`weights=`"):
            function("y | weights(x) ~ t", d, "g")


def test_a_lazy_frame_computes_only_the_columns_used_and_only_once(d):
    d = d.assign(half=HALVES, w=d.y + d.z)
    lazy = pl.from_pandas(d).lazy().with_columns(bad=pl.col("half").cast(pl.Int64))
    runs = []

    def shuffle(frame):
        runs.append(1)
        return frame.sample(fraction=1, shuffle=True, seed=len(runs))

    shuffled = pl.from_pandas(d).lazy().map_batches(shuffle)
    for call in (
        lambda data: cs.fit("y ~ x", data, "g").update(data).icc_interval(),
        lambda data: np.sort(cs.fit("y ~ x", d, "g").predict(data, prob=None)["mean"]),
        lambda data: cs.fit_many(["y", "w"], "g", formula="x", data=data)["icc_50%"],
        lambda data: cs.compare_structures("y ~ t", data, "g")["posterior_prob"],
        lambda data: cs.compare_populations("y ~ x", data, "g", populations="half")[
            "posterior_prob"
        ],
    ):
        for frame in (lazy, shuffled):
            np.testing.assert_allclose(call(frame), call(d), rtol=1e-6)
    assert len(runs) == 6


@pytest.mark.parametrize("prior", ["weak", "reference", PRIOR])
def test_fit_many_takes_any_covariate(d, prior):
    d = d.assign(x=np.random.default_rng(0).normal(size=60), first=d.g == 0, row=d.index == 0)
    found = cs.fit_many(["y"], "g", formula="x + first + row", data=d, prior=prior)
    expected = icc(cs.fit("y ~ x + first + row", d, "g", prior=prior))
    assert found["icc_50%"].item() == pytest.approx(expected, rel=1e-5)


def test_a_name_is_never_run_and_never_shared(d):
    name = "__import__('sys').exit(1)"
    data = d.assign(**{name: d.x, "Intercept": d.z, "t:b": d.x**2})
    assert cs.fit(f"y ~ log(`{name}`)", data, "g").terms[1] == f"log(`{name}`)"
    assert cs.fit("y ~ Intercept", data, "g").terms == ("Intercept", "`Intercept`")
    assert len(set(cs.fit("y ~ t*b + `t:b`", data, "g").terms)) == 5


def test_huge_designs_are_refused_before_they_are_allocated():
    rng, rows = np.random.default_rng(0), np.arange(60_000)
    data = pd.DataFrame({"y": rng.normal(size=60_000), "g": rows % 50, "k": rows % 70})
    data = data.assign(id=[f"s{row // 2}" for row in rows], j=rows % 3000, m=rows % 71)
    transposed = rng.normal(size=(5, 30_000))
    calls = [
        ("'id' needs 30,000.*an ID", lambda: cs.fit("y ~ id", data, "g")),
        ("'id' needs 30,000", lambda: cs.fit_many(["y"], "g", formula="id", data=data)),
        ("'id' needs 10,000", lambda: cs.fit("y ~ id", in_parts(data), "g")),
        (r"'C\(j\)' needs 3,000", lambda: cs.maximum_likelihood("y ~ C(j)", data, "g")),
        (r"'C\(k\):C\(m\)' needs 4,970", lambda: cs.fit("y ~ C(k) * C(m)", data, "g")),
        ("5 subjects × 30,000.*transposed", lambda: cs.compare_structures(transposed)),
        ("5 subjects × 30,000.*transposed", lambda: cs.compare_means(transposed)),
        ("× 30,000.*'id' an ID", lambda: cs.compare_means("y ~ id", data, "g")),
        ("30,000 terms.*transposed", lambda: cs.fit(np.ones(5), transposed, range(5))),
    ]
    tracemalloc.start()
    try:
        for message, call in calls:
            with pytest.raises(ValueError, match=message):
                call()
        assert tracemalloc.get_traced_memory()[1] < 60e6
    finally:
        tracemalloc.stop()
