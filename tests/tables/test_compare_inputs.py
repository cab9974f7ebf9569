"""The forms of data and the arguments that belong to each comparison."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import logsumexp

import pymc_cs as cs

FORMULA = "y ~ day + (1|id)"
ARMS = np.repeat(["a", "b"], 6)


@pytest.fixture
def wide():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(12, 3)) + rng.normal(size=(12, 1)) + [0, 1, 0.2]
    return pd.DataFrame(values, pd.RangeIndex(12, name="id"), pd.Index([7, 1, 30], name="day"))


def melted(wide):
    long = wide.melt(value_name="y", ignore_index=False).dropna().reset_index()
    return long.assign(arm=ARMS[long.id])


def test_the_two_signs_add_up_to_the_fit():
    data = cs.datasets.dyestuff(cut=True)
    variance = (data.Yield - data.groupby("Batch").Yield.transform("mean")).pow(2).sum() / 21
    prior = cs.CSPrior((0.5, variance / 2), (0.5, variance / 2))
    posterior = cs.fit("Yield ~ 1", data, "Batch", prior=prior)
    table = cs.compare_correlation("Yield ~ 1", data, "Batch", prior_odds={"zero": 0})
    assert table.posterior_prob["positive"] == pytest.approx(posterior.prob_positive())
    assert logsumexp(table.log_evidence, b=table.prior_prob) == pytest.approx(
        posterior.log_evidence
    )


def test_a_range_that_shrinks_to_zero_has_the_evidence_of_zero(wide):
    narrow = cs.compare_correlation(wide, icc=(-1e-7, 1e-7)).log_evidence["inside"]
    assert narrow == pytest.approx(cs.compare_correlation(wide).log_evidence["zero"], abs=1e-6)


@pytest.mark.parametrize(
    "icc", [0.75, (0.5,), (0.8, 0.2), (0.5, 0.5), (0, 75), (np.nan, 1), "ab", (-1, -0.5), (-0.5, 1)]
)
def test_a_bad_range_is_named(wide, icc):
    with pytest.raises(ValueError, match="`icc`"):
        cs.compare_correlation(wide, icc=icc)


def test_only_the_correlation_works_through_dask(wide):
    long = melted(wide)
    parts = dd.from_pandas(long, npartitions=3)
    assert_frame_equal(*(cs.compare_correlation(FORMULA, data) for data in (parts, long)))
    with pytest.raises(ValueError, match="compute"):
        cs.compare_means(FORMULA, parts)
    with pytest.raises(ValueError, match="compute"):
        cs.compare_populations(FORMULA, parts, populations="arm")


@pytest.mark.parametrize("compare", [cs.compare_structures, cs.compare_means])
def test_every_form_of_repeated_measures_agrees(wide, compare):
    if compare is cs.compare_means:
        wide.iloc[0, 1] = wide.iloc[3, :2] = np.nan
    long, by_name = melted(wide), wide.rename(columns=str).to_dict("list")
    restarting = long.assign(id=long.id % 6)
    forms = [
        (wide.to_numpy(),),
        (wide.to_numpy().tolist(),),
        (pl.DataFrame(by_name),),
        (pa.table(by_name),),
        (wide.astype("Float64"),),
        (wide.reindex(index=range(14), columns=[0, 7, 1, 30]),),
        (FORMULA, long),
        ("y ~ 0 + C(day)", long.assign(day=pd.to_datetime(long.day, unit="D")), "id"),
        (FORMULA, long.assign(day=pd.Categorical(long.day, [30, 2, 1, 7]))),
        ("y ~ visit day", long.rename(columns={"day": "visit day"}), long.id),
        ("y ~ day", restarting, ["arm", "id"]),
        ("log(y) ~ day + (1|id)", long.assign(y=np.exp(long.y))),
        (long.y, long.day, long.id),
    ]
    for form in forms:
        assert_frame_equal(compare(*form), compare(wide), rtol=1e-9)


def test_a_known_mean_follows_its_labels(wide):
    expected = cs.compare_structures(wide - [0.5, 1, 2], mean=0)
    by_day = {30: 2, 7: 0.5, 1: 1}
    for table in [
        cs.compare_structures(wide, mean=[0.5, 1, 2]),
        cs.compare_structures(wide, mean=pd.Series(by_day)),
        cs.compare_structures(wide.reindex(columns=[7, 0, 1, 30]), mean=[0.5, 9, 1, 2]),
        cs.compare_structures(FORMULA, melted(wide), mean=by_day),
    ]:
        assert_frame_equal(table, expected)
    with pytest.raises(ValueError, match="no order, so `mean`"):
        cs.compare_structures(FORMULA, melted(wide), mean=[0.5, 1, 2])


@pytest.mark.parametrize(
    "mean", [[1, 2], np.nan, [0, np.inf, 0], "zero", {7: 0}, np.zeros((12, 3))]
)
def test_a_bad_mean_is_named(wide, mean):
    with pytest.raises(ValueError, match="`mean`"):
        cs.compare_structures(wide, mean=mean)


def test_structures_need_complete_data_with_varying_totals(wide):
    with pytest.raises(ValueError, match="same total"):
        cs.compare_structures(wide.div(wide.sum(axis=1), axis=0))
    wide.loc[4, 30] = np.nan
    with pytest.raises(ValueError, match="subject '4' in condition '30'"):
        cs.compare_structures(wide)
    with pytest.raises(ValueError, match="subject '4' in condition '30'"):
        cs.compare_means(FORMULA, melted(wide), structures=True)


def test_data_that_are_not_repeated_measures_are_refused(wide):
    long = melted(wide)
    for arguments, message in [
        ((FORMULA, long.assign(id=long.id % 6)), "more than one row for subject '0'"),
        (("y ~ 1 + (1|id)", long), "one term"),
        (("y ~ day + arm + (1|id)", long), "one term"),
        (("y ~ C(day > 5) + (1|id)", long), "one term"),
        ((wide[[7]],), "only one condition, '7'"),
        (([[1, 2, 4], [2, 1], [3, 3, 7]],), "from 2 to 3 values"),
        ((wide.mask(wide == wide.loc[2, 1], np.inf),), "infinite value for subject '2'"),
        ((long.y, None, long.id), "condition as `data`"),
        ((long.y, long.day[:5], long.id), "5 conditions for 36"),
        ((long.y, long.day[::-1], long.id), "`data` has the same index"),
    ]:
        with pytest.raises(ValueError, match=message):
            cs.compare_means(*arguments)
    with pytest.raises(ValueError, match=r"`structures`.*'all'"):
        cs.compare_means(wide, structures="all")


def test_every_form_of_populations_agrees(wide):
    wide.iloc[0, 1] = wide.iloc[7, :] = np.nan
    long = melted(wide)
    ragged = [row.dropna().tolist() for _, row in wide.iterrows()]
    for form, populations in [
        ((ragged,), ARMS.tolist()),
        (("y ~ 1", long, "id"), "arm"),
        (("y ~ 1", long, "id"), long.arm),
        (("y ~ arm", long, "id"), "arm"),
        (("y ~ 1", long.assign(id=long.id % 6), ["arm", "id"]), "arm"),
        ((long.y, None, long.id), long.arm),
    ]:
        table = cs.compare_populations(*form, populations=populations)
        assert_frame_equal(table, cs.compare_populations(wide, populations=ARMS))


def test_each_population_has_separate_coefficients(wide):
    long = melted(wide).query("arm == 'a' or day != 1")
    moved = long.assign(y=long.y + (long.arm == "b") * (50 + long.day.astype(float)))
    tables = (
        cs.compare_populations("y ~ C(day)", data, "id", populations="arm")
        for data in (long, moved)
    )
    assert_frame_equal(*tables)


def test_iccs_can_be_ordered_across_units(wide):
    rescaled = wide.mul(np.where(ARMS == "a", 1e-20, 1), axis=0)
    options = {"populations": ARMS, "order": ["a", "b"]}
    before, after = (cs.compare_populations(data, **options) for data in (wide, rescaled))
    np.testing.assert_allclose(after.bayes_factor, before.bayes_factor)
    with pytest.raises(ValueError, match="same units"):
        cs.compare_populations(rescaled, quantity="co-precision", **options)


def test_iccs_are_compared_whatever_the_group_sizes():
    """The large groups have the smaller ICC, but by far the larger ratio of eigenvalues."""
    rng = np.random.default_rng(0)
    pairs = rng.normal(size=(400, 2)) + rng.normal(size=(400, 1))
    large = rng.normal(size=(200, 20)) + 0.5 * rng.normal(size=(200, 1))
    labels = ["pairs"] * 400 + ["large"] * 200
    table = cs.compare_populations([*pairs, *large], populations=labels, order=["large", "pairs"])
    assert table.posterior_prob["increasing"] > 0.999

    opposed = rng.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 400)
    with pytest.warns(UserWarning, match=r"'pairs'.*below -0\.05263"):
        cs.compare_populations([*opposed, *large], populations=labels)


def test_a_population_outside_the_order_is_left_free(wide):
    labels = np.repeat(["a", "b", "c"], 4)
    all_three = cs.compare_populations(wide, populations=labels, order=["c", "a"])
    two = cs.compare_populations(
        wide[labels != "b"], populations=labels[labels != "b"], order=["c", "a"]
    )
    np.testing.assert_allclose(all_three.posterior_prob, two.posterior_prob)


def test_a_row_without_a_population_is_dropped(wide):
    long = melted(wide)
    holed = long.assign(arm=long.arm.mask(long.index == 3))
    with pytest.warns(UserWarning, match="Dropped 1 of 36 rows.*'arm'"):
        table = cs.compare_populations(FORMULA, holed, populations="arm")
    assert_frame_equal(table, cs.compare_populations(FORMULA, long.drop(3), populations="arm"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"populations": "country"}, "`populations` names 'country'"),
        ({"populations": ["a", "b"]}, "`populations` has 2 labels for 36 rows"),
        ({"populations": None}, "`populations` must hold one label"),
        ({"populations": ["a"] * 36}, "only one label, 'a'"),
        ({"populations": "day"}, "Group '0' is in the populations"),
        ({"populations": (["x"] + ["y"] * 11) * 3}, "In population 'x': There is only one group"),
        ({"order": ["a", "c"]}, "`order` names 'c'"),
        ({"order": ["a"]}, "`order` must list"),
        ({"order": ["a", "b", "a"]}, "`order` must list"),
        ({"order": {"a", "b"}}, "`order` must list"),
        ({"order": "ab"}, "`order` must list"),
        ({"quantity": "variance"}, "`quantity` must be"),
        ({"quantity": "co-precision"}, "what `order` is about"),
        ({"d": 2}, "more than d=2"),
    ],
)
def test_bad_populations_are_named(wide, options, message):
    with pytest.raises(ValueError, match=message):
        cs.compare_populations(FORMULA, melted(wide), **{"populations": "arm"} | options)
