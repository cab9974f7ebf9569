"""The density and its gradient for 1,000 groups of 100: ``CSNormal`` against ``pm.MvNormal``."""

import numpy as np
import pymc as pm

import pymc_cs as cs
from tests.benchmarks.measure import print_ratio, require, timed

Y = np.random.default_rng(0).normal(size=(1000, 100))


def gradient(dense, mean_shape):
    with pm.Model() as model:
        sigma, mu = cs.CSCovariance("sigma", 100, (2, 2), (1, 1)), pm.Flat("mu", shape=mean_shape)
        if dense:
            pm.MvNormal("y", mu * np.ones(100), cs.cs_matrix(sigma), observed=Y)
        else:
            cs.CSNormal("y", mu, sigma, observed=Y)
    function, point = model.compile_dlogp(), model.initial_point()
    return timed(lambda: function(point), 51)


def main():
    for label, shape in (("one mean", ()), ("a mean per member", (100,))):
        (ours, found), (theirs, expected) = gradient(False, shape), gradient(True, shape)
        require(np.allclose(found, expected), "the gradients differ")
        print(f"{label}: {1e6 * ours:.0f} µs against {1e6 * theirs:,.0f} µs")
        print_ratio("speed", theirs / ours)
