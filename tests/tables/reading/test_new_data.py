"""Columns whose type misleads: in the first fit, and in rows to add or to predict."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pymc_cs as cs
from pymc_cs.tables.reading.kinds import decimals

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
G = pd.Series(np.repeat(range(1, 13), 6))
DATA = pd.DataFrame({"g": G, "t": np.tile(range(6), 12), "x": RNG.uniform(1, 5, 72)})
DATA = DATA.assign(arm=["ctl", "trt"] * 36, y=DATA.x + RNG.normal(size=13)[G] + RNG.normal(size=72))
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(G, "D")


def in_parts(data):
    return dd.from_pandas(data, npartitions=2)


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_narrow_floats_are_their_shortest_decimals(dtype):
    numbers = (RNG.uniform(1, 9, 3000) * RNG.choice([-1e-3, 0.01, -1, 10, 100], 3000)).astype(dtype)
    numbers = np.append(numbers, dtype([0, 0.1, np.nan, np.inf]))
    np.testing.assert_array_equal(decimals(numbers), [float(str(x)) for x in numbers])
    assert decimals(np.float32([123456792])) == 123456792


NARROW = {
    "numpy": lambda d: d,
    "nullable": lambda d: d.astype({"dose": "Float32", "g": "Float32"}),
    "arrow dtype": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda d: d.astype({"g": "category"}),
    "objects": lambda d: d.assign(
        **{name: pd.Series(list(d[name].to_numpy()), dtype=object) for name in ("dose", "g")}
    ),
    "index": lambda d: d.set_index("g"),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "dask": in_parts,
}


@pytest.mark.parametrize("convert", NARROW.values(), ids=NARROW)
def test_float32_means_the_decimals_that_it_shows(convert):
    wide = DATA.assign(dose=(DATA.t % 3 + 1) / 10, g=G / 10)
    narrow = convert(wide.astype({"dose": "float32", "g": "float32"}))
    for right in ("I(dose > 0.2) + I(dose %in% c(0.1))", "C(dose)"):
        post, expected = (cs.fit(f"y ~ {right}", data, "g") for data in (narrow, wide))
        pd.testing.assert_frame_equal(post.summary(), expected.summary())
    new = {"dose": [0.1], "g": [0.3]}
    pd.testing.assert_frame_equal(post.predict(new), expected.predict(new))
    updated = post.update(wide)
    assert (updated.n_groups, updated.terms) == (12, expected.terms)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (G.map("{:03}".format), G),
        (G, G.map("{:03}".format)),
        (G.astype(str), G.astype(float)),
        (G, G.astype(float).astype(str)),
        (G.map("{:03}".format), G.astype(str)),
        (G.map("{:02}".format), G.astype(str)),
        (G.map("s{:02}".format), G.map("s{}".format)),
        (DAYS, DAYS.astype(str)),
        (DAYS.dt.strftime("%Y-%m-%dT%H:%M"), DAYS.dt.date),
        (DAYS, DAYS.dt.tz_localize("UTC")),
        (DAYS, DAYS.dt.to_period("D")),
        (G + 0.1, (G + 0.1).astype("float32").astype(float)),
        (G.map("s{}".format), G.map("s{}".format).str.encode("ascii")),
        (G + 2**60, (G + 2**60).astype(str)),
    ],
)
def test_ids_of_another_type_are_pointed_out(fitted, new):
    for formula in ("y ~ (1|g)", "y ~ (1|arm:g)"):
        post = cs.fit(formula, DATA.assign(g=fitted))
        for use in (post.update, lambda data, post=post: post.predict(data, prob=None)):
            with pytest.warns(
                UserWarning, match="In 'g'.*the label .* new group, though"
            ) as caught:
                use(DATA.assign(g=new))
            assert len(caught) == 1


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (G.astype(str).where(DATA.t < 3, (G * 1.0).astype(str)), "zeros.*'1' and '1.0'"),
        (G.astype(str).where(DATA.t < 3, G.map("{:03}".format)), "zeros.*'001' and '1'"),
        (G.astype(str).mask(DATA.index == 71, "Total"), "'Total' is taken as a group"),
        ((G + 2**24).astype("float32"), "labels may have merged"),
        ((G + 2**53).astype(float), "labels may have merged"),
    ],
)
def test_ids_that_a_file_has_spoilt(labels, message):
    with pytest.warns(UserWarning, match=f"'g'.*{message}"):
        cs.fit("y ~ 1", DATA.assign(g=labels), "g")


def test_ids_are_checked_in_every_form_of_fit():
    first, new = DATA.assign(g=G.map("{:03}".format)), DATA
    several, lazy = cs.fit("y ~ (1|g/arm)", first), cs.fit("y ~ 1", in_parts(first), "g")
    arrays = cs.fit(first.y, groups=first.g)
    for call in (
        lambda: several.predict(new, prob=None),
        lambda: several.update(new),
        lambda: lazy.predict(new, prob=None),
        lambda: lazy.update(new),
        lambda: lazy.update(in_parts(new)),
        lambda: arrays.update(new.y, groups=new.g),
    ):
        with pytest.warns(UserWarning, match="label 1 is taken as a new group, though '001'"):
            call()


@pytest.mark.parametrize(
    ("fitted", "new"), [(G.map("s{}".format), G), (DAYS, DAYS.dt.strftime("%d/%m/%Y"))]
)
def test_ids_whose_type_changed_get_a_warning_without_a_twin_too(fitted, new):
    post = cs.fit("y ~ 1", DATA.assign(g=fitted), "g")
    for use in (post.update, post.predict):
        with pytest.warns(UserWarning, match="'g' held .* all taken as new groups"):
            use(DATA.assign(g=new))


def test_groups_that_are_simply_new_draw_no_warning():
    for fitted, new in ((G, G + 12.0), (G.astype(str), (G + 12).astype(str)), (DAYS, DAYS.dt.date)):
        post = cs.fit("y ~ arm", DATA.assign(g=fitted), "g")
        post.update(DATA.assign(g=new, arm=DATA.arm.replace("trt", "high")))
        post.predict({"g": ["new"], "arm": ["ctl"]})
    post = cs.fit("y ~ 1", DATA.assign(g=G.map("1.{}".format))[:54], "g")
    assert post.update(DATA.assign(g=G.map("1.{}".format))[50:]).n_groups == 12


@pytest.mark.parametrize("convert", [pd.DataFrame, in_parts])
def test_a_factors_codes_after_its_labels(convert):
    codes = DATA.t % 2 + 1
    post = cs.fit("y ~ arm", convert(DATA), "g")
    for use in (post.update, post.predict):
        for arm in (codes, codes.astype(float), codes.astype("category"), codes == 1):
            with pytest.raises(ValueError, match="'arm' held text such as 'ctl', but now has"):
                use(DATA.assign(arm=arm))
    for arm in (codes.astype(str), DATA.arm.where(DATA.t < 4, codes.astype(str))):
        with pytest.warns(UserWarning, match="'arm' held labels.*its codes"):
            post.update(DATA.assign(arm=arm))
    with pytest.warns(UserWarning, match="'arm' had 2 levels.*renamed"):
        post.update(DATA.assign(arm=["control", "treated"] * 36))
    for fitted, new, held in ((codes, DATA.arm, "numbers"), (codes == 1, codes, "booleans")):
        with pytest.raises(ValueError, match=f"'arm' held {held}"):
            cs.fit("y ~ C(arm)", convert(DATA.assign(arm=fitted)), "g").update(DATA.assign(arm=new))


@pytest.mark.parametrize(
    "values",
    [
        pd.Categorical(DATA.t % 4 + 1.0),
        pd.Categorical((DATA.t % 4 + 1.0).replace(4, "very often")),
        ["0,5", "1", "1,5"] * 24,
        DATA.t.map("${}.50".format),
    ],
)
def test_numbers_that_arrive_as_a_factor(values):
    with pytest.warns(UserWarning, match=r"'k' is (categorical|text).*write C\(k\)"):
        cs.fit("y ~ k", DATA.assign(k=values), "g")
    cs.fit("y ~ C(k)", DATA.assign(k=values), "g")


def test_a_factor_declared_on_integers_draws_no_warning():
    cs.fit("y ~ t", DATA.astype({"t": "category"}), "g")


@pytest.mark.parametrize("right", ["x", "log(x)", "I(x > 3)", "x + (1|g) + (1|t)"])
def test_an_error_names_the_stray_cell(right):
    warnings.filterwarnings("ignore", "Column 'x' is text")
    data = DATA.assign(x=DATA.x.astype(str).mask(DATA.index == 7, "<LOD"))
    with pytest.raises(ValueError, match=r"Column 'x' is text.*'<LOD'"):
        cs.fit(f"y ~ {right}", data, "g")


@pytest.mark.parametrize("formula", ["y ~ x + (1|g)", "y ~ (1|g) + (1|t)"])
def test_labels_from_merged_cells(formula):
    with pytest.raises(
        ValueError, match=r"Dropped 60 of 72 rows.*'g'.*merged cells.*ffill"
    ) as caught:
        cs.fit(formula, DATA.assign(g=G.where(DATA.t == 0)))
    assert "Drop it" not in str(caught.value)


def test_targets_from_merged_cells():
    data = DATA.assign(g=G.where(DATA.t == 0))
    with pytest.warns(UserWarning, match="Dropped 60.*merged cells"), pytest.raises(ValueError):
        cs.intraclass_corr(data, targets="g", raters="t", ratings="y")


def test_an_error_after_a_drop_gives_the_count():
    warnings.filterwarnings("ignore", "Dropped")
    data = DATA.assign(x=DATA.x.where(DATA.t == 0), z=DATA.t.where(DATA.t < 2))
    for count, call in (
        (60, lambda: cs.fit("y ~ x", data, "g")),
        (60, lambda: cs.fit("y ~ x", in_parts(data), "g")),
        (60, lambda: cs.fit_many(["y"], "g", formula="x", data=data)),
        (60, lambda: cs.maximum_likelihood("y ~ x", data, "g")),
        (48, lambda: cs.fit("y ~ z + arm", data, "g")),
        (48, lambda: cs.fit("y ~ z + C(g)", data, "g")),
    ):
        with pytest.raises(ValueError, match=f"Dropped {count} of 72 rows") as caught:
            call()
        assert str(caught.value).count("Dropped") == 1
