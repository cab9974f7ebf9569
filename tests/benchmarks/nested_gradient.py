"""The gradient of ``NestedCSNormal``: against ``pm.MvNormal``, and for ten times the rows."""

import numpy as np
import pymc as pm

import pymc_cs as cs
from tests.benchmarks.measure import print_ratio, require, timed

D = (10, 10)
#: Which entry of the prior's value each two members of a full group have.
ENTRY = 2 - np.kron(np.eye(10, dtype=int), np.ones((10, 10), dtype=int)) - np.eye(100, dtype=int)


def gradient(layout, n_groups):
    y, x = np.random.default_rng(0).normal(size=(2, n_groups, *D))
    with pm.Model() as model:
        sigma, slope = cs.NestedCSCovariance("sigma", D, (2, 2, 2), (1, 1, 1)), pm.Flat("slope")
        if layout == "dense":
            pm.MvNormal("y", slope * x.reshape(-1, 100), sigma[ENTRY], observed=y.reshape(-1, 100))
        elif layout == "wide":
            cs.NestedCSNormal("y", slope * x, sigma, observed=y)
        else:
            groups = list(np.indices(y.shape).reshape(3, -1)[:2])
            cs.NestedCSNormal("y", slope * x.ravel(), sigma, groups=groups, observed=y.ravel())
    function, point = model.compile_dlogp(), model.initial_point()
    return timed(lambda: function(point), 21)


def main():
    theirs, expected = gradient("dense", 100)
    for layout in ("wide", "long"):
        (ours, found), (larger, _) = gradient(layout, 100), gradient(layout, 1000)
        require(np.allclose(found, expected), "the gradients differ")
        print(f"{layout}, 10,000 rows: {1e6 * ours:,.0f} µs against {1e6 * theirs:,.0f} µs")
        print_ratio("speed", theirs / ours)
        print_ratio("ten times the rows", larger / ours)
