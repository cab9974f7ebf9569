import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_cs as cs
from tests.reference import simulate


def make(sizes, n_outcomes=8):
    rng = np.random.default_rng(0)
    iccs = np.linspace(-0.95 / (max(sizes) - 1), 0.99, n_outcomes)
    columns = [
        simulate(rng, sizes, icc, variance=10.0**power) for power, icc in enumerate(iccs, -3)
    ]
    groups = columns[0][1]
    data = pd.DataFrame(
        {"g": groups, "x": rng.normal(size=len(groups)), "arm": np.where(groups % 2, "p", "q")}
    )
    data["visit"] = data.groupby("g").cumcount()
    return np.column_stack([column[0] for column in columns]), data


def looped(outcomes, data, formula, **options):
    rows = []
    for y in outcomes.T:
        posterior = cs.fit(f"y ~ {formula}", data.assign(y=y).dropna(), "g", **options)
        table, terms = posterior.summary(0.9), list(posterior.terms)
        variances = table["mean"][["variance", "covariance", "within_variance"]]
        rows.append(
            [
                *table.loc["icc"][2:],
                *variances,
                *table["mean"][terms],
                *table["sd"][terms],
                posterior.n_obs,
            ]
        )
    return np.array(rows)


def assert_equals_loop(outcomes, data, formula, **options):
    table = cs.fit_many(outcomes, "g", formula=formula, data=data, prob=0.9, **options)
    assert (table["status"] == "ok").all()
    found, expected = (
        table.drop(columns="status").to_numpy(),
        looped(outcomes, data, formula, **options),
    )
    np.testing.assert_allclose(found[:, :4], expected[:, :4], atol=1e-7)
    np.testing.assert_allclose(found[:, 4:], expected[:, 4:], rtol=1e-6)


@pytest.mark.parametrize("prior", ["weak", "reference", cs.CSPrior((2, 1), (1, 3))])
@pytest.mark.parametrize(
    ("sizes", "formula"),
    [
        ([3] * 10, "visit + arm"),
        ([3] * 10, "x"),
        ([4, 1, 2, 3] * 5, "x + arm"),
        ([2, 2, 3, 3], "0"),
    ],
)
def test_it_equals_a_loop_over_fit(sizes, formula, prior):
    assert_equals_loop(*make(sizes), formula, prior=prior)


@pytest.mark.parametrize("sizes", [[3, 3], [3, 3, 3], [9, 2, 2], [30] + [2, 3] * 8])
def test_heavy_tails_and_one_largest_group(sizes):
    assert_equals_loop(*make(sizes, 3), "1")


@pytest.mark.parametrize("sizes", [[3] * 10, [4, 1, 2, 3] * 5])
def test_gaps_offsets_and_edges(sizes):
    outcomes, data = make(sizes)
    outcomes[:3, [0, 1]] = outcomes[7, 2] = np.nan
    outcomes[:, 3] += 1e7
    outcomes[:, 4] += 1e5 * np.sin(data["g"])
    assert_equals_loop(outcomes, data, "visit")


def test_unusable_outcomes_are_flagged_and_spare_the_rest():
    outcomes, data = make([3, 2] * 5)
    expected = cs.fit_many(outcomes, data["g"])
    outcomes[:, 0], outcomes[:, 1], outcomes[0, 2], outcomes[:, 3] = 2.5, np.nan, np.inf, data["g"]
    outcomes[3:, 4] = np.nan
    with pytest.warns(UserWarning, match="5 of 8 outcomes"):
        table = cs.fit_many(outcomes, data["g"])
    assert table["status"][:3].tolist() == ["constant", "empty", "infinite"]
    assert "no variation inside" in table["status"][3]
    assert "only one group" in table["status"][4]
    assert table["icc_50%"][:5].isna().all()
    pd.testing.assert_frame_equal(table[5:], expected[5:], rtol=1e-7)


def test_a_lost_baseline_level_gives_no_mislabelled_coefficients():
    outcomes, data = make([3] * 10, 2)
    outcomes[data["visit"] == 0, 0] = np.nan
    table = cs.fit_many(outcomes, "g", formula="C(visit)", data=data)
    assert table["beta[Intercept]"].isna().tolist() == [True, False]
    assert table["icc_50%"].notna().all()


def test_labels_and_dropped_rows():
    outcomes, data = make([3] * 10, 3)
    frame = pd.DataFrame(outcomes, columns=list("abc"))
    expected = cs.fit_many(frame, data["g"])
    assert expected.index.tolist() == list("abc")
    for other in (pl.from_pandas(frame), xr.DataArray(frame)):
        np.testing.assert_array_equal(cs.fit_many(other, data["g"]).loc["b"], expected.loc["b"])
    pd.testing.assert_frame_equal(cs.fit_many(list("abc"), "g", data=data.join(frame)), expected)
    with pytest.warns(UserWarning, match="Dropped 1 of 30"):
        table = cs.fit_many(frame, formula="x + (1|g)", data=data.assign(x=data["x"][1:]))
    pd.testing.assert_frame_equal(table, cs.fit_many(frame[1:], "g", formula="x", data=data[1:]))


def test_bad_input_is_named():
    outcomes, data = make([3] * 10, 2)
    for arguments, message in [
        ({"outcomes": outcomes.T}, "2 rows, but `data` has 30"),
        ({"outcomes": outcomes[:, 0]}, "rows × outcomes"),
        ({"outcomes": pd.DataFrame(outcomes).assign(item="n/a")}, "`item`.*'n/a'"),
        ({"outcomes": pd.DataFrame(outcomes)[::-1]}, "another order"),
        ({"formula": "y ~ x"}, "right-hand side"),
        ({"formula": "x + I(2*x)"}, "collinear"),
        ({"groups": None}, "Name the groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            cs.fit_many(**{"outcomes": outcomes, "groups": "g", "data": data, **arguments})
