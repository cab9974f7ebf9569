"""Compiled functions and assertions that the KummerBeta and ConvolvedGamma tests share."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy import stats

#: Runs the kernels without compiling the graph around them.
UNCOMPILED = Mode("py", None)
#: The same, after the rewrites that can change a result.
REWRITTEN = Mode("py", "fast_run").excluding("fusion", "inplace")


def log_uniform(low, high):
    return st.floats(np.log(low), np.log(high)).map(lambda log: float(np.exp(log)))


SHAPES = log_uniform(0.05, 1e5)
TILTS = st.builds(lambda sign, size: sign * size, st.sampled_from([-1, 1]), log_uniform(1e-3, 1e6))


@cache
def with_gradient(quantity, make_dist, n_parameters):
    """A function of the value and the parameters, whose rows are ``quantity`` and its gradient."""
    value, *parameters = inputs = [pt.dvector() for _ in range(n_parameters + 1)]
    result = quantity(make_dist(*parameters), value)
    # The tails take long to compile, and the NUTS tests run them on the real backends.
    mode = None if quantity is pm.logp else REWRITTEN
    compiled = pytensor.function(inputs, [result, *pt.grad(result.sum(), inputs)], mode=mode)

    def evaluate(*arguments):
        arrays = np.broadcast_arrays(*arguments)
        rows = compiled(*(array.astype(float).flatten() for array in arrays))
        return np.reshape(rows, (len(rows), *arrays[0].shape))

    return evaluate


@cache
def sampler(make_dist, n_parameters):
    """A function of a count and the parameters, compiled for the default backend and seeded."""
    inputs = [pt.dvector() for _ in range(n_parameters)]
    draws = make_dist(*inputs)
    compiled = pm.compile(inputs, draws)

    def draw(count, *parameters):
        pm.pytensorf.reseed_rngs([draws.owner.inputs[0]], 1)
        return compiled(*(np.full(count, parameter, dtype=float) for parameter in parameters))

    return draw


def evaluate(tensor):
    return tensor.eval(mode=UNCOMPILED)


def assert_accurate(actual, expected):
    """The documented bounds, on a value followed by its gradient."""
    assert abs(actual[0] - expected[0]) <= 1e-9 * max(1, abs(expected[0]))
    # A derivative that crosses zero has no relative accuracy; one that underflows has none either.
    np.testing.assert_allclose(actual[1:], expected[1:], rtol=1e-6, atol=1e-14)


def assert_draws_follow(draws, cdf):
    """A chi-squared test whose outer bins hold a thousandth of the draws each."""
    cuts = np.quantile(
        draws[:2000], [0.001, 0.01, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.99, 0.999]
    )
    cuts = np.unique(cuts[(cuts > draws.min()) & (cuts < draws.max())])
    counts = np.bincount(np.searchsorted(cuts, draws[2000:]), minlength=cuts.size + 1)
    shares = np.diff([0, *map(cdf, cuts), 1])
    assert stats.chisquare(counts, shares * counts.sum()).pvalue > 1e-3
