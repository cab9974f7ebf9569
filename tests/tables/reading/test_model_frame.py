"""Terms are computed before any row is dropped. `model_frame.R` pins lme4's answers."""

import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pymc_cs as cs
from pymc_cs.tables.reading.forms import read_columns
from pymc_cs.tables.reading.rows import rows_to_fit

pytestmark = pytest.mark.filterwarnings("error", "ignore:Dropped")
CASES = json.loads(Path(__file__).with_name("model_frame.json").read_text("utf-8"))
DATA = pd.DataFrame(CASES.pop("data"))
PRIOR = cs.CSPrior((2.0, 3.0), (2.0, 1.0))


def read(formula, data=DATA):
    reader, columns = read_columns(formula, data, "g")
    return rows_to_fit(reader.formula, columns)


def assert_same(first, second):
    np.testing.assert_allclose(first.summary(), second.summary(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("formula", CASES)
def test_the_rows_and_the_columns_are_lme4s(formula):
    rows, expected = read(formula), CASES[formula]
    assert np.flatnonzero(~rows.complete).tolist() == expected["dropped"]
    design = np.array(rows.covariates).T
    coefficients = np.linalg.lstsq(design, rows.response)[0]
    assert np.sum((rows.response - design @ coefficients) ** 2) == pytest.approx(expected["rss"])
    if "ns(" not in formula and "interaction" not in formula:  # another basis, another order
        np.testing.assert_allclose(coefficients, expected["coefficients"], rtol=1e-6)


def test_every_way_of_fitting_computes_terms_before_dropping_rows():
    right, plain = "I(x > median(x)) + ifelse(arm == 'trt', z, 0)", "high + dose"
    data = DATA.assign(high=DATA.x > DATA.x.median(), dose=DATA.z.where(DATA.arm == "trt", 0))
    data = data.assign(w=data.y + np.sin(data.index), half=data.t < 3)
    for use in (
        lambda right: cs.fit(f"y ~ {right}", data, "g").predict(prob=None)["mean"],
        lambda right: cs.fit(f"y ~ {right} + (1|g/half)", data).log_evidence,
        lambda right: (
            cs.fit(f"y ~ {right}", data[:40], "g", prior=PRIOR).update(data[40:]).log_evidence
        ),
        lambda right: cs.fit_many(["y", "w"], "g", formula=right, data=data).iloc[:, :-1],
        lambda right: cs.fit_multivariate(
            ["y", "w"], "g", formula=right, data=data, prior="weak"
        ).prior_params()["lam"],
    ):
        np.testing.assert_allclose(use(right), use(plain), rtol=1e-6)


def test_a_gap_that_a_term_fills_costs_no_row_in_any_use():
    data = DATA.assign(dose=DATA.z.where(DATA.arm == "trt", 0))
    formula, expected = "y ~ t + ifelse(arm == 'trt', z, 0)", cs.fit("y ~ t + dose", data, "g")
    for frame in (data, dd.from_pandas(data, npartitions=4)):
        post = pickle.loads(pickle.dumps(cs.fit(formula, frame, "g")))
        assert post.n_dropped == expected.n_dropped
        assert_same(post, expected)
        for rows in (data, data[:1].assign(z=None)):
            pd.testing.assert_frame_equal(
                post.predict(rows, prob=None), expected.predict(rows, prob=None)
            )
        means = post.marginal_means("arm")
        fitted = data.dropna(subset=["y", "g"])
        assert means.attrs["at"]["z"] == pytest.approx(fitted.z.mean())


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("np.where(u > 3, 1, 0)", lambda d: (d.u > 3).where(d.u.notna())),
        ("np.digitize(u, [2, 3])", lambda d: ((d.u >= 2) * 1 + (d.u >= 3)).where(d.u.notna())),
        ("np.select([u > 3, t > 2], [5, 1])", lambda d: 0 * d.u + np.where(d.u > 3, 5, d.t > 2)),
        ("u.between(2, 3)", lambda d: d.u.between(2, 3).where(d.u.notna())),
        ("I(u.astype(int) * 2)", lambda d: 2 * np.trunc(d.u)),
        ("I((u > 3).astype(int))", lambda d: (d.u > 3).where(d.u.notna())),
        ("f.str.contains('a')", lambda d: (d.f == "a").where(d.f.notna())),
        ("I(u - np.median(u))", lambda d: d.u - d.u.median()),
        ("I(u - mean(u))", lambda d: d.u - d.u.mean()),
        ("I(u - mean(u[t > 2]))", lambda d: d.u - d.u[d.t > 2].mean()),
        ("u.groupby(t).transform('max')", lambda d: 0 * d.u + d.u.groupby(d.t).transform("max")),
        ("u.fillna(0)", lambda d: d.u.fillna(0)),
        ("u.fillna(z).gt(1)", lambda d: d.u.fillna(d.z).gt(1).where(d.u.notna() | d.z.notna())),
        ("np.isnan(u)", lambda d: d.u.isna()),
    ],
)
def test_python_functions_never_take_a_gap_for_a_value(term, values):
    rows, expected = read(f"y ~ {term}"), read("y ~ v", DATA.assign(v=values(DATA).astype(float)))
    assert rows.complete.tolist() == expected.complete.tolist()
    np.testing.assert_allclose(rows.covariates, expected.covariates, atol=1e-12)


def test_the_fitted_rows_are_predicted_whatever_was_dropped():
    post = cs.fit("y ~ I(x - mean(x))", DATA, "g")
    pd.testing.assert_frame_equal(post.predict(), cs.fit("y ~ x", DATA, "g").predict(), rtol=1e-6)
    with pytest.raises(ValueError, match="depends on other rows"):
        post.predict(DATA[:3])
    # A dropped row may have a level, or a logarithm, that the fit has no column for.
    data = DATA.assign(arm=DATA.arm.mask(DATA.y.isna(), "lost"), v=DATA.x.mask(DATA.y.isna(), 0))
    for right in ("arm", "log(v)"):
        predicted = cs.fit(f"y ~ {right}", data, "g").predict(prob=None)["mean"]
        assert predicted.isna().tolist() == DATA.y.isna().tolist()


def test_a_number_that_is_only_compared_is_held_at_its_mean():
    post = cs.fit("y ~ arm + ifelse(x > 2, 'hi', 'lo')", DATA, "g")
    means, mean = post.marginal_means("arm"), DATA.dropna(subset=["y", "g"]).x.mean()
    assert means.attrs["at"] == {"x": pytest.approx(mean)}
    expected = post.predict({"arm": ["ctl", "trt"], "x": [mean, mean]})
    np.testing.assert_allclose(means["mean"], expected["mean"])


def test_dates_of_every_type_compare_with_iso_text():
    stamps = pd.Timestamp("2020-01-30") + pd.to_timedelta(DATA.t, "D")
    for days in (stamps, stamps.dt.date, stamps.dt.tz_localize("CET"), stamps.dt.to_period("D")):
        for term in ("day == '2020-02-01'", "day %in% c('2020-02-01')", "day > '2020-02-01'"):
            rows = read(f"y ~ I({term})", DATA.assign(day=days))
            expected = DATA.t > 2 if ">" in term else DATA.t == 2
            assert rows.covariates[1].tolist() == expected[rows.complete].tolist()
    post = cs.fit("y ~ I(day.dt.day_name() > 'S')", DATA.assign(day=stamps), "g")
    assert post.predict({"day": [pd.NaT]}, prob=None)["mean"].isna().all()


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(t > '2')", "alphabetically"),
        ("I(t == '2.0')", "'2.0' is not the number 2"),
        ("I(arm > 'd')", "no order"),
        ("I(rank > 'top')", "'top' is not a level"),
        ("I(day > 18000)", "a time is compared with a number"),
        ("I(day > '01/02/2020')", "as in '2020-01-31'"),
        ("I(arm & t)", "true or false"),
        ("I(u - mean(u, na.rm=TRUE))", "no `na.rm`; mean, median and sd always skip"),
        ("cut(x, 3)", "no function 'cut'. Add the term to the data"),
        ("C(t, base=2)", "a function got an unexpected keyword argument 'base'"),
        ("I(max(x, 3))", "use pmin, pmax"),
        ("I(1 < t < 3)", "join comparisons"),
        ("I(factor(t) %in% c(1, 2))", "the column itself"),
        ("I(x - x[1])", "R counts rows from 1"),
        ("I(t == c(0, 2))", "cannot be evaluated"),
        ("I(log(x - 2) > 0)", "no defined value"),
        ("ifelse(log(x - 2) > 0, 'a', 'b')", "no defined value"),
        ("ifelse(t > 2, dose, 0)", "its values or its codes"),
        ("factor((t + 0.3) - t)", "differ only by rounding"),
        ("C(factor(t), contr.treatment(2))", "2 is the number of levels.*have 6"),
        ("C(factor(t), contr.helmert(5))", "5 is the number of levels"),
        ("C(factor(t), contr.treatment(6, base=0))", "from 1 to 6"),
        ("C(factor(t), contr.sum(6, contrasts=FALSE))", "takes the number of levels"),
        ("C(factor(t), contr.poly(c(1, 2, 4, 8, 9, 10)))", "and then `scores`"),
    ],
)
def test_what_r_would_read_otherwise_is_refused(term, message):
    data = DATA.assign(
        day=pd.Timestamp("2020-01-30") + pd.to_timedelta(DATA.t, "D"),
        rank=pd.Categorical(DATA.arm, ordered=True),
        dose=pd.Categorical(10 * DATA.t),
    )
    with pytest.raises(ValueError, match=message):
        read(f"y ~ {term}", data)


@pytest.mark.parametrize("coding", ["contr.treatment(base=2)", "Treatment(2)"])
def test_formulaics_baseline_is_a_label(coding):
    names = read(f"y ~ C(t, {coding})").design.names[1:]
    assert [name[-2] for name in names] == list("01345")
