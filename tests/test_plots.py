import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from scipy import integrate, stats

import pymc_cs as cs
from pymc_cs.engine.line.densities import pair_log_density, prior_solution
from tests.stack import group

PRIOR = cs.CSPrior((3, 60), (4, 50))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module", params=[False, True])
def posterior(request):
    return cs.fit(cs.datasets.dyestuff2(wide=True, cut=request.param), prior=PRIOR)


def test_the_cone_has_the_right_edges():
    ax = plt.subplots()[1]
    assert cs.plots.plot_cone(5, max_variance=2, ax=ax) is ax
    assert [tuple(line.get_xydata()[-1]) for line in ax.lines[:2]] == [(2, 2), (2, -0.5)]
    assert ax.get_xlabel() and ax.get_ylabel()


def test_the_icc_curves_are_densities_with_the_right_mass_above_zero(posterior):
    curves = {line.get_label(): line.get_xydata().T for line in cs.plots.plot_icc(posterior).lines}
    before = stats.f(8, 6).sf(50 / 4 / (60 / 3))
    for name, positive in (("prior", before), ("posterior", posterior.prob_positive())):
        x, y = curves[name]
        running = integrate.cumulative_trapezoid(y, x, initial=0)
        np.testing.assert_allclose(np.interp([0, 1], x, running), [1 - positive, 1], atol=1e-3)


def test_the_contours_hold_their_mass(posterior):
    ax = cs.plots.plot_covariance(posterior, prior=False, probs=(0.5, 0.8))
    (contours,) = [item for item in ax.collections if isinstance(item, ContourSet)]
    draws = group(posterior.sample(5000, random_seed=5), "posterior")
    points = np.column_stack(
        [draws[name].to_numpy().ravel() for name in ("variance", "covariance")]
    )
    inside = [path.contains_points(points).mean() for path in contours.get_paths()]
    np.testing.assert_allclose(inside, [0.8, 0.5], atol=0.02)


def test_the_density_of_the_pair():
    between, within = np.array([5.0, 40.0]), np.array([20.0, 3.0])
    expected = stats.invgamma(3, scale=60).pdf(between) * stats.invgamma(4, scale=50).pdf(within)
    found = np.exp(pair_log_density(prior_solution(PRIOR, 5), between, within))
    np.testing.assert_allclose(found, expected * abs(np.linalg.det([[1, 4], [1, -1]])))


def test_priors_alone_and_improper_ones():
    for plot in (cs.plots.plot_covariance, cs.plots.plot_icc):
        assert "prior" in plot(PRIOR, d=4).get_legend_handles_labels()[1]
        reference = cs.fit(cs.datasets.dyestuff(wide=True), prior="reference")
        assert "prior" not in plot(reference).get_legend_handles_labels()[1]
        for wrong, message in ((PRIOR, "`d`"), (reference.prior, "improper"), ("x", "CSPosterior")):
            with pytest.raises(ValueError, match=message):
                plot(wrong)


def test_the_comparison_has_a_labelled_panel_for_each_number(posterior):
    axes = cs.plots.plot_comparison(posterior, posterior.sample(200), ["beta", "icc"])
    assert [ax.get_xlabel() for ax in axes] == ["beta[Intercept]", "icc"]
    heights, edges, _ = axes[1].patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(0.988, abs=0.005)


def test_the_legends_show_only_what_is_drawn_and_explain_the_spikes(posterior):
    weak = cs.fit(cs.datasets.dyestuff2(wide=True))
    for fitted, style in ((weak, "None"), (posterior, "--")):
        handles, labels = cs.plots.plot_covariance(fitted).get_legend_handles_labels()
        assert labels[0].startswith("prior") and handles[0].get_linestyle() == style
    assert "prior (infinite at both ends)" in cs.plots.plot_icc(weak).get_legend_handles_labels()[1]


def test_each_grouping_has_its_icc_density():
    a, b, _ = np.indices((8, 3, 2)).reshape(3, -1)[:, 1:]
    post = cs.fit("y ~ (1|a/b)", {"y": np.random.default_rng(0).normal(size=47), "a": a, "b": b})
    curves = {line.get_label(): line.get_xydata().T for line in cs.plots.plot_icc(post).lines}
    for name in post.groupings:
        x, y = curves[name]
        running = integrate.cumulative_trapezoid(y, x, initial=0)
        ends = post.icc_interval(grouping=name)
        np.testing.assert_allclose(np.interp(ends, x, running), [0.025, 0.975], atol=3e-3)
    assert cs.plots.plot_icc(post, grouping="a").get_legend_handles_labels()[1] == ["a"]
