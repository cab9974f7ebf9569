import arviz as az
import numpy as np
import pytest
import xarray as xr

import pymc_cs as cs
from pymc_cs._compat import inference_data


def result(values, labels, seconds):
    variables = {
        "x": (("chain", "draw", "arm"), values),
        "fixed": (("chain", "draw"), values[..., 0] * 0),
    }
    return inference_data(
        {"posterior": xr.Dataset(variables, {"arm": labels}, {"sampling_time": seconds})}
    )


def test_differences_are_in_monte_carlo_errors_and_matched_by_label():
    first, second = np.random.default_rng(0).normal(size=(2, 4, 2500, 2))
    second[..., 0] += 0.3
    table = cs.compare_posteriors(
        result(first, ["a", "b"], 0.1), result(second, ["b", "a"], 10), prob=0.8
    )
    difference = second[..., 0].mean() - first[..., 1].mean()
    assert table.loc["x[b]", "difference_in_mcse"] == pytest.approx(
        difference / np.sqrt(2e-4), rel=0.05
    )
    assert abs(table.loc["x[a]", "difference_in_mcse"]) < 3
    np.testing.assert_allclose(
        table.loc["x[b]", ["mcmc_10%", "mcmc_90%"]], [-0.98, 1.58], atol=0.05
    )
    rates = table.loc["x[a]", ["exact_ess_per_second", "mcmc_ess_per_second"]]
    np.testing.assert_allclose(rates, [az.ess(first[..., 0]) / 0.1, az.ess(second[..., 1]) / 10])
    assert np.isnan(table.loc["fixed", "difference_in_mcse"])


def test_results_that_do_not_match_are_refused():
    first, second = (result(np.ones((2, 9, 2)), labels, 1) for labels in (["a", "b"], ["a", "c"]))
    for arguments, message in [
        ((first, second), "'x' has different"),
        ((first, first, ["y"]), r"must have \['y'\]"),
        ((first, "trace"), "`mcmc` must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            cs.compare_posteriors(*arguments)
