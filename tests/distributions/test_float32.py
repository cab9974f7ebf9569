"""Every distribution under ``floatX=float32``, against the same model in double precision."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.distributions.distribution import support_point

import pymc_cs as cs
from pymc_cs.models.reading.evaluate import evaluate
from tests.no_compiler import no_compiler  # noqa: F401
from tests.stack import PYTHON, QUIET, group

GROUPS, Y = np.repeat(range(4), 3), np.random.default_rng(0).normal(size=(12, 2))
LAM = [np.eye(2), np.eye(2)]


def plain():
    s = cs.CSCovariance("s", 3, (2, 2), (1, 1))
    cs.CSNormal("y", cs.CSMean("mu", 0, 1, s), s, groups=pm.Data("g", GROUPS), observed=Y[:, 0])


def precision():
    s = cs.CSPrecision("s", m=2, rate_matrix=np.eye(3))
    cs.CSNormal("y", cs.CSMean("mu", np.zeros(3), 1, tau=s), tau=s, observed=Y.reshape(8, 3))


def improper():
    cs.CSNormal("y", 0, cs.CSImproper("s", 3), observed=[[0.0], [np.nan]])


def nested():
    s = cs.NestedCSCovariance("s", (2, 3), (2, 2, 2), (1, 1, 1))
    cs.NestedCSNormal("y", 0, s, groups=[GROUPS // 2, GROUPS], observed=Y[:, 0])


def blocks():
    cs.BlockCSNormal("y", 0, cs.BlockCSCovariance("s", 3, (2, 2), LAM), observed=Y.reshape(4, 3, 2))


def block_precisions():
    s = cs.BlockCSPrecision("s", 3, (2, 2), LAM, shape=(2, 2, 2, 2))
    cs.BlockCSNormal("y", 0, tau=s[GROUPS % 2], groups=GROUPS, observed=Y)


def scalars():
    cs.KummerBeta("share", 2, 2, cs.ConvolvedGamma("tilt", shapes=(2, 3), rates=(1, 2)))


@pytest.mark.parametrize(
    ("build", "shapes"),
    [
        (plain, [2, ()]),
        (precision, [2, 3]),
        (improper, [2]),
        (nested, [3]),
        (blocks, [(2, 3)]),
        (block_precisions, [(2, 2, 3)]),
        (scalars, [(), ()]),
    ],
)
def test_the_density_and_its_gradient_are_those_of_double_precision(build, shapes):
    results = []
    for dtype in ("float64", "float32"):
        with pytensor.config.change_flags(floatX=dtype), pm.Model() as model:
            build()
            points = map(support_point, model.basic_RVs)
            assert {item.dtype for item in (*model.basic_RVs, *model.value_vars, *points)} == {
                dtype
            }
            if build is not improper:
                assert {draw.dtype.name for draw in pm.draw(model.basic_RVs, mode=PYTHON)} == {
                    dtype
                }
            rng = np.random.default_rng(0)
            at = {
                value: np.asarray(rng.normal(0, 0.5, shape), dtype)
                for value, shape in zip(model.value_vars, shapes, strict=True)
            }
            results.append(np.append(evaluate(model.logp(), at), evaluate(model.dlogp(), at)))
    np.testing.assert_allclose(results[1], results[0], rtol=1e-4, atol=1e-4)


def test_nuts_samples_a_block_prior():
    with pytensor.config.change_flags(floatX="float32", mode=PYTHON), pm.Model():
        blocks()
        options = {"chains": 1, "random_seed": 0, "compile_kwargs": {"mode": PYTHON}}
        idata = pm.sample(8, tune=8, nuts_sampler="pymc", max_treedepth=3, **options, **QUIET)
    draws = group(idata, "posterior")["s"].to_numpy()[0]
    assert draws.dtype == "float32" and len(np.unique(draws[:, 0, 0, 0])) > 1
    assert np.all(np.linalg.eigvalsh(draws[:, 0] - draws[:, 1]) > 0)
