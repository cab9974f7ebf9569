"""``fit`` with mmrm's terms, from the frame to everything that a posterior offers."""

import json
import warnings
from functools import cache
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_cs as cs
from pymc_cs.engine.solver.choosing import absorber_of
from pymc_cs.posterior.posterior import fitted_of
from tests.stack import group
from tests.visits_reference import DenseVisits, beat_the_blues, fanning_out, small_trial, trial

ENDS = ["2.5%", "50%", "97.5%"]
GLS = json.loads(Path(__file__).with_name("gls.json").read_text())
FRAME = small_trial(n_subjects=40)


def fit(formula="y ~ x + us(visit|id)", data=FRAME, **options):
    return cs.fit(formula, data, **options)


@cache
def blues(structure):
    return cs.fit(f"bdi ~ pre + treatment * visit + {structure}(visit|id)", beat_the_blues())


@pytest.mark.parametrize("structure", GLS)
def test_it_agrees_with_gls_on_a_trial_with_drop_out(structure):
    post, theirs = blues(structure), {name: np.array(x) for name, x in GLS[structure].items()}
    if structure != "cs":  # at nlme's own covariance, the coefficients are the same
        rows = fitted_of(post).source.rows
        products = absorber_of(rows).cross_products(theirs["covariance"].reshape(1, -1))[1][0]
        products = rows.whitened.cholesky.T @ products @ rows.whitened.cholesky
        inverse = np.linalg.inv(products[:9, :9])
        np.testing.assert_allclose(inverse @ products[:9, 9], theirs["beta"], atol=1e-4)
        np.testing.assert_allclose(np.sqrt(np.diag(inverse)), theirs["se"], atol=1e-4)
    # The posterior averages over the covariance, which REML takes as known.
    coefficients = post.summary()[:9]
    assert np.abs((coefficients["mean"] - theirs["beta"]) / theirs["se"]).max() < 0.1
    assert (coefficients["sd"] / theirs["se"]).between(0.99, 1.1).all()
    table, sds = post.residual_covariance(), np.sqrt(np.diag(theirs["covariance"]))
    np.testing.assert_allclose(np.sqrt(np.diag(table["50%"])), sds, rtol=0.02)
    correlations = post.residual_covariance(correlation=True)["50%"]
    np.testing.assert_allclose(correlations, theirs["covariance"] / np.outer(sds, sds), atol=0.025)
    assert list(table["97.5%"].columns) == list(table.index) == [f"bdi.{m}m" for m in (2, 4, 6, 8)]


def test_complete_data_give_the_t_interval_and_the_inverse_wishart():
    n, data = 14, trial(np.random.default_rng(1), 14, fanning_out(5), dropout=0)
    post = cs.fit("y ~ 0 + visit + us(visit|id)", data)
    wide, ridge = (
        data.pivot(index="id", columns="t", values="y").to_numpy(),
        2 * post.prior.within[1],
    )
    centred = wide - wide.mean(axis=0)
    scale = centred.T @ centred + ridge * np.eye(5)
    contrast = np.array([-1, 0, 0, 0, 1])
    found = post.linear_combination(dict(zip(post.terms, contrast, strict=True)))[ENDS].to_numpy()[
        0
    ]
    dof, levels = n - 1 + 0.2, np.array([0.025, 0.5, 0.975])
    spread = np.sqrt(contrast @ scale @ contrast / n / dof)
    expected = stats.t.ppf(levels, dof, wide.mean(axis=0) @ contrast, spread)
    np.testing.assert_allclose(found, expected, atol=0.006 * np.ptp(expected))
    classical = stats.ttest_1samp(wide @ contrast, 0).confidence_interval()
    np.testing.assert_allclose(found[[0, 2]], classical, atol=0.015 * np.ptp(expected))

    expected = stats.invgamma.ppf(levels, dof / 2, scale=scale[4, 4] / 2)
    found = [post.residual_covariance()[end].iloc[4, 4] for end in ENDS]
    np.testing.assert_allclose(found, expected, atol=0.04 * np.ptp(expected))
    evidence = special.multigammaln((n + 3.2) / 2, 5) - special.multigammaln(2.1, 5)
    evidence += 2.1 * 5 * np.log(ridge) - (n + 3.2) / 2 * np.linalg.slogdet(scale)[1]
    evidence -= 5 * ((n - 1) * np.log(np.pi) + np.log(n)) / 2
    assert post.log_evidence == pytest.approx(evidence, abs=0.02)


def test_the_whole_posterior_of_ar1_against_a_dense_grid():
    data = FRAME[FRAME["id"] < 8]
    post, dense = fit("y ~ x + ar1(visit|id)", data), DenseVisits(data, "ar1", [])
    with_subjects = DenseVisits(data, "ar1", [("id", "1")])
    assert post.prior.within == pytest.approx((0.1, 0.1 * with_subjects.mean_square()))
    rhos, logs = np.linspace(-1, 1, 401)[1:-1], np.linspace(-2.5, 7, 400)
    joint = np.empty((len(rhos), len(logs)))
    for index, rho in enumerate(rhos):
        V = dense.covariance(*dense.parameters(np.ones(1), np.array([rho])))
        at_one, beta, _ = dense.restricted(V)
        distance = (r := dense.y - dense.X @ beta) @ np.linalg.solve(V, r)
        joint[index] = at_one - (len(data) - 2) * logs / 2 - distance * np.expm1(-logs) / 2
    joint += stats.invgamma.logpdf(np.exp(logs), 0.1, scale=post.prior.within[1]) + logs - np.log(2)
    evidence = special.logsumexp(joint) + np.log(0.005 * (logs[1] - logs[0]))
    assert post.method == "quadrature" and post.log_evidence == pytest.approx(evidence, abs=1e-3)
    weights, table = special.softmax(joint), post.summary()
    for name, values, marginal in (
        ("corr[residual, lag 1]", rhos, weights.sum(axis=1)),
        ("sd[residual]", np.exp(logs / 2), weights.sum(axis=0)),
    ):
        ends = np.interp([0.025, 0.5, 0.975], np.cumsum(marginal) - marginal / 2, values)
        np.testing.assert_allclose(table.loc[name, ENDS], ends, atol=0.002 * np.ptp(ends))
        assert table.loc[name, "mean"] == pytest.approx(values @ marginal, rel=2e-3)


@pytest.mark.parametrize("beside", ["", "+ (1|a)"])
def test_cs_is_the_released_model(beside):
    found, released = (fit(f"y ~ x + {term} {beside}") for term in ("cs(visit|id)", "(1|id)"))
    pd.testing.assert_frame_equal(found.summary(), released.summary())
    row = released.summary().loc["component[id]" if beside else "covariance", ENDS]
    assert [found.residual_covariance()[end].iloc[0, 3] for end in ENDS] == pytest.approx(row)
    complete = trial(np.random.default_rng(0), 9, np.eye(3), dropout=0)
    assert cs.fit("y ~ visit + cs(visit|id)", complete).method == "conjugate"


def test_the_rows_of_the_summary():
    def rows(written):
        return list(fit(f"y ~ 1 + {written}", FRAME[FRAME["t"] < 3]).summary().index[1:])

    assert rows("us(visit|id)")[2:4] == ["sd[residual, Week 2]", "corr[residual, Week 0, Week 1]"]
    assert rows("toep(visit|id)") == [
        "sd[residual]",
        "corr[residual, lag 1]",
        "corr[residual, lag 2]",
    ]
    assert rows("cs(visit|arm/id) + (1|a)") == [
        "sd[Intercept|a]",
        *(f"{kind}[residual, {arm}]" for kind in ("sd", "corr") for arm in "pq"),
    ]


def test_each_arm_has_the_posterior_of_its_own_rows():
    both = fit("y ~ 0 + arm:visit + us(visit|arm/id)").residual_covariance()
    alone = fit("y ~ 0 + visit + us(visit|id)", FRAME[FRAME["arm"] == "q"]).residual_covariance()
    width = (alone["97.5%"] - alone["2.5%"]).to_numpy()
    assert (np.abs(both.loc["q"] - alone).to_numpy() / np.tile(width, 3)).max() < 0.06


def correlation(data, written="ar1(visit|id)"):
    return fit(f"y ~ x + {written}", data).summary().loc["corr[residual, lag 1]", "50%"]


@pytest.mark.parametrize("as_type", [str, "category", pd.CategoricalDtype(ordered=True)])
def test_text_that_sorts_wrongly_is_put_in_order(as_type):
    labels = FRAME["t"].map({0: "Week 8", 1: "Week 9", 2: "Week 10", 3: "Week 11"})
    with pytest.warns(UserWarning, match="'Week 8', 'Week 9', 'Week 10', 'Week 11'"):
        post = fit("y ~ x + ar1(visit|id)", FRAME.assign(visit=labels.astype(as_type)))
    assert post.summary()["50%"].iloc[-1] == pytest.approx(correlation(FRAME))
    assert "not random effects" in repr(post) and "Week 9, Week 10" in repr(post)


@pytest.mark.parametrize(
    ("labels", "doubt"),
    [
        ([0, 1, 2, 3], None),
        (["Day -7", "Day 0", "Day 7", "Day 14"], "sort differently"),
        (["V-1", "V-2", "V-3", "V-4"], None),
        ([*pd.date_range("2020-01-01", periods=4, freq="MS")], None),
        (
            [*pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-03", "2020-03-01"]).date],
            "evenly",
        ),
        ([2, 3, 5, 8], "not evenly spaced"),
        (["m1", "m2", "m3", "m6"], "not evenly spaced"),
        (["after", "before", "during", "later"], "order of the alphabet"),
    ],
)
def test_an_order_that_is_a_guess_is_said(labels, doubt):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = correlation(FRAME.assign(visit=FRAME["t"].map(dict(enumerate(labels)))))
    assert found == pytest.approx(correlation(FRAME))
    assert [doubt in str(item.message) for item in caught] == [True] * bool(doubt)


def test_a_visit_that_nobody_has_is_a_gap():
    kept = FRAME[FRAME["t"] != 1]
    post = fit("y ~ x + ar1(visit|id)", kept)
    rho = post.summary()["50%"].iloc[-1]
    matrix = post.residual_covariance(correlation=True)["50%"]
    assert matrix.loc["Week 0"].tolist() == pytest.approx([1, rho**2, rho**3], abs=1e-4)
    assert "Week 0, (none), Week 2" in repr(post)
    with pytest.warns(UserWarning, match="Dropped"):
        blank = correlation(FRAME.assign(y=FRAME["y"].where(FRAME["t"] != 1)), "ar1(factor(t)|id)")
    assert blank == pytest.approx(rho)


def test_a_quiet_visit_is_not_lifted_by_the_prior():
    data = trial(np.random.default_rng(0), 40, np.diag([1e-4, 1, 1]), dropout=0)
    data["y"] -= data["base"]
    for structure in ("us", "csh"):
        post = cs.fit(f"y ~ visit + {structure}(visit|id)", data)
        expected = data["y"][data["t"] == 0].std()
        assert post.summary().loc["sd[residual, Week 0]", "50%"] == pytest.approx(
            expected, rel=0.04
        )
        assert "scaled down" in repr(post)


def test_a_missed_visit_borrows_from_the_others():
    post, data = blues("us"), beat_the_blues()
    rows = data[data["id"] == 1]
    new = rows[:1].assign(visit="bdi.8m")
    matrix = np.array(GLS["us"]["covariance"])
    population = post.predict(pd.concat([rows, new]).drop(columns="id"))["mean"].to_numpy()
    gain = np.linalg.solve(matrix[:2, :2], matrix[:2, 3])
    found = post.predict(new, kind="observation").iloc[0]
    assert found["mean"] == pytest.approx(
        population[2] + gain @ (rows["bdi"] - population[:2]), abs=0.2
    )
    left = np.sqrt(matrix[3, 3] - gain @ matrix[:2, 3])
    assert 1 < (found["97.5%"] - found["2.5%"]) / (2 * 1.96 * left) < 1.2
    assert post.predict(new)["mean"].item() == pytest.approx(found["mean"])
    assert np.isfinite(post.predict()["mean"]).all()


@pytest.mark.parametrize(
    "written", ["toeph(visit|arm/id)", "ar1(visit|id) + (x|id)", "ar1(visit|id)"]
)
def test_everything_that_a_posterior_offers(written):
    post = fit(f"y ~ arm * visit + {written}", weights="w")
    table = post.summary()
    drawn = post.sample(500, random_seed=0, effects=True, log_likelihood=True)
    sds = group(drawn, "posterior")["sd"].median(["chain", "draw"])
    np.testing.assert_allclose(sds, table["50%"][table.index.str.startswith("sd[")], rtol=0.1)
    assert group(drawn, "log_likelihood")["y"].shape == (4, 500, FRAME["id"].nunique())
    assert ("x|id" in group(drawn, "posterior")) == ("(x|id)" in written)
    at_first = post.contrasts("arm", by="visit")["mean"].iloc[0]
    assert abs(at_first) == pytest.approx(abs(table.loc["arm[T.q]", "mean"]), abs=0.005)
    assert list(post.anova().index) == ["arm", "visit", "arm:visit"]
    assert cs.plots.plot_residual_covariance(post).size == 2 * (1 + ("arm/" in written))


@pytest.mark.parametrize("late", [0, 1, 3])
@pytest.mark.parametrize("formula", ["y ~ x + ar1(visit|id)", "y ~ I(visit >= 'Week 2') + (1|id)"])
def test_an_update_with_a_new_visit_is_one_fit_of_everything(formula, late):
    data = FRAME.assign(visit=FRAME["visit"].cat.as_ordered()) if ">" in formula else FRAME
    early = data[data["t"] != late]
    first = fit(formula, early.assign(visit=early["visit"].cat.remove_unused_categories()))
    expected = fit(formula, data, prior=first.prior).summary()
    np.testing.assert_allclose(first.update(data[data["t"] == late]).summary(), expected, rtol=1e-6)


def test_a_new_visit_that_no_categories_place_is_said_to_be_last():
    early = FRAME[FRAME["t"] > 0]
    early = early.assign(visit=early["visit"].cat.remove_unused_categories())
    with pytest.warns(UserWarning, match="puts 'Week 0' after the visits that were fitted"):
        fit("y ~ ar1(visit|id)", early).update(FRAME[FRAME["t"] == 0].astype({"visit": str}))


def test_twelve_unstructured_visits_and_a_hundred_others():
    rng = np.random.default_rng(0)
    table = cs.fit("y ~ base + us(visit|id)", trial(rng, 80, fanning_out(12))).residual_covariance()
    is_covered = (table["2.5%"] < fanning_out(12)) & (fanning_out(12) < table["97.5%"])
    assert is_covered.to_numpy().mean() > 0.85
    data = trial(rng, 20, 0.8 ** np.abs(np.subtract.outer(*2 * [np.arange(100)])), 0, gaps=0.1)
    assert correlation(data.assign(x=data["base"])) == pytest.approx(0.8, abs=0.04)


TWICE = pd.concat([FRAME, FRAME[:1]])
APART = FRAME[(FRAME["t"] != np.where(FRAME["id"] % 2, 0, 3))]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(data=TWICE), "has visit 'Week .' more than once"),
        (lambda: fit("y ~ cs(visit|id)", TWICE), "more than once"),
        (lambda: fit(data=APART), "No subject has both 'Week 0' and 'Week 3'"),
        (
            lambda: fit(data=trial(np.random.default_rng(0), 5, np.eye(8), 0).eval("x = t * base")),
            "too few",
        ),
        (
            lambda: fit("y ~ visit + csh(visit|id)", FRAME.drop(FRAME.index[FRAME["t"] == 3][2:])),
            "too few subj",
        ),
        (lambda: fit("y ~ ar1(visit|id)", FRAME.query("id == 1")), "two or more subjects"),
        (
            lambda: fit("y ~ visit + us(visit|id)", FRAME.eval("y = y * t")),
            "fit every row at visit",
        ),
        *[
            (lambda written=written: fit(f"y ~ x + {written}"), "cannot be told apart")
            for written in (
                "us(visit|id) + (1|id)",
                "us(visit|arm/id) + (0 + t|id)",
                "cs(visit|id) + (1|id)",
                "csh(visit|id) + (x|id)",
                "toep(visit|id) + (t||id)",
                "us(visit|id) + C(id)",
            )
        ],
        (lambda: fit("y ~ ar1(visit|id) + (1|id)", FRAME.query("t < 2")), "cannot be told apart"),
        (lambda: fit("y ~ ar1(0 + visit|id)"), "In glmmTMB and lme4"),
        (lambda: fit("y ~ us(visit + 0|id)"), "In glmmTMB and lme4"),
        (lambda: fit("y ~ us(1 + x|id)"), "In glmmTMB and lme4"),
        (lambda: fit("y ~ us(visit||id)"), "was not fitted"),
        (lambda: fit("y ~ ar1(factor(t, levels=c(3, 1, 2, 0))|id)"), "one column of visits"),
        (lambda: fit("y ~ diag(visit|id)"), "For residuals there are us, cs"),
        (lambda: fit("y ~ AR1(visit|id)"), "For residuals there are us, cs"),
        (lambda: fit("y ~ un(visit|id) + (1|a)"), "For residuals there are us, cs"),
        (lambda: fit("y ~ us(visit|id/arm)"), r"write us\(visit\|arm/id\)"),
        (lambda: fit("y ~ us(visit|a/arm/id)"), "name the subjects as"),
        (lambda: fit("y ~ us(visit|id) + ar1(visit|a)"), "can have one structure"),
        (lambda: fit("y ~ x * us(visit|id)"), "added on its own"),
        (lambda: fit("y ~ us(week|id)"), "'week', which is not a column"),
        (lambda: fit("y ~ ar1(visit|c/id)"), "more than one level of 'c'"),
        (lambda: fit("y ~ us(x|id)"), "parameters, and the limit is 250"),
        (lambda: fit(residual_by="arm"), r"us\(visit\|arm/subject\)"),
        (lambda: fit(prior="reference"), "takes the default"),
        (lambda: fit(data=dd.from_pandas(FRAME, npartitions=2)), "never gathered"),
        (lambda: cs.compare_correlation("y ~ us(visit|id)", FRAME), "`fit` solves that"),
        (lambda: fit("y ~ (1|id)").residual_covariance(), "has no visits"),
        (lambda: blues("ar1").icc_interval(), "depends on their visits"),
        (lambda: blues("ar1").group_effects(), "no random effects"),
        (lambda: blues("ar1").group_means(), "no random effects"),
        (lambda: fit("y ~ ar1(visit|id)").predict({"id": [1]}), "needs its 'visit'"),
        (lambda: fit("y ~ ar1(visit|id)").predict({"id": [1], "visit": ["end"]}), "not fitted"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_warning_of_sides_that_look_swapped():
    with pytest.warns(UserWarning, match=r"you may mean `ar1\(t\|id\)`"):
        fit("y ~ t + ar1(id|t)")


def test_the_only_grouping_with_effects_need_not_be_named():
    post = fit("y ~ x + ar1(visit|id) + (1|a)")
    pd.testing.assert_frame_equal(post.group_effects(), post.group_effects(grouping="a"))


def test_warnings_of_a_slope_and_of_a_lag_that_nobody_has():
    with pytest.warns(UserWarning, match="For lme4's random slope"):
        fit("y ~ t + us(t|id)")
    with pytest.warns(UserWarning, match="two visits at lag 3"):
        fit("y ~ x + toep(visit|id)", APART)


@pytest.mark.parametrize(("covariance", "term"), [(fanning_out(4), "us"), (0.5 + np.eye(4), "cs")])
def test_the_comparison_of_structures_points_to_its_winners_fit(covariance, term):
    data = trial(np.random.default_rng(0), 300, covariance, 0).rename(columns={"t": "the day"})
    formula = cs.compare_structures("y - base ~ `the day` + (1|id)", data).attrs["fit"]
    assert formula == f"y - base ~ C(`the day`) + {term}(`the day`|id)"
    np.testing.assert_allclose(
        cs.fit(formula, data).residual_covariance()["50%"], covariance, atol=0.5
    )
