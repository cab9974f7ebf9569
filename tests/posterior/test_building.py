"""``to_model`` beyond the paper's model: its density is the one that the draws follow."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_cs as cs
from tests.grouped_reference import simulate_grouped
from tests.stack import group

A, B, _ = np.indices((5, 3, 2)).reshape(3, -1)[:, np.arange(30) != 4]
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": A, "b": B, "ab": 3 * A + B, "o": RNG.normal(size=29)})
FRAME["y"] = FRAME["o"] + simulate_grouped(RNG, [A, 3 * A + B], (1, 1))


@pytest.mark.parametrize(
    ("written", "options"),
    [
        ("(1|a)", {"prior": "uniform"}),
        ("(1|a)", {"positive": True}),
        ("(1|ab) + (1|a)", {}),
        ("(1|ab) + (1|a)", {"prior": "weak"}),
        ("(1|a) + (1|ab)", {"prior": "reference"}),
        ("(1|a) + (1|ab)", {"positive": True}),
        ("(1|a) + (1|b)", {}),
    ],
)
def test_the_density_of_the_model(written, options):
    post = cs.fit(f"y ~ offset(o) + {written}", FRAME, **options)
    model, draws = post.to_model(), group(post.sample(3, 1, 0), "posterior").isel(chain=0)
    free = [rv for rv in model.free_RVs if rv.name in draws]
    assert [rv.name for rv in model.free_RVs if rv not in free] == [
        f"standard_effect_{n}" for n in (1, 2) if "(1|b)" in written
    ]
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    outputs = plain.replace_rvs_by_values([plain["icc"], plain["variance"]])
    function = plain.compile_fn(
        [plain.logp(), *outputs], inputs=plain.value_vars, mode="FAST_COMPILE"
    )
    shared = [FRAME[name].to_numpy()[:, None] == FRAME[name].to_numpy() for name in post.groupings]
    spans = np.array([*post.d.values()] if len(shared) > 1 else [post.d])
    if "prior" not in options:
        spans = 29 / FRAME[list(post.groupings)].nunique().to_numpy()
    gaps = []
    for index in range(3):
        draw = draws.isel(draw=index)
        point = {rv.name: draw[rv.name].to_numpy() for rv in free}
        components = np.atleast_1d(draw["component" if len(shared) > 1 else "covariance"])
        within, residual = (
            float(draw["within_variance"]),
            FRAME["y"] - FRAME["o"] - float(draw["beta"][0]),
        )
        if "(1|b)" in written:
            effects = [RNG.normal(size=count) for count in (5, 3)]
            point |= {f"standard_effect_{n + 1}": own for n, own in enumerate(effects)}
            residual -= np.sqrt(components) @ [effects[0][A], effects[1][B]]
            expected = stats.norm.logpdf(residual, 0, within**0.5).sum()
            expected += stats.norm.logpdf(np.concatenate(effects)).sum()
        else:
            covariance = within * np.eye(29) + np.tensordot(components, shared, 1)
            expected = stats.multivariate_normal(cov=covariance).logpdf(residual)
        inside = [[np.all(fine <= coarse) for coarse in shared] for fine in shared]
        parts = [(within, post.prior.within)]
        if options.get("prior") != "uniform":
            parts += [(value, post.prior.between) for value in within + spans * components @ inside]
        expected += sum(-(shape + 1) * np.log(x) - scale / x for x, (shape, scale) in parts)
        logp, icc, variance = function(point)
        np.testing.assert_allclose(
            np.append(icc, variance), np.append(draw["icc"], draw["variance"])
        )
        gaps.append(logp - expected)
    assert np.ptp(gaps) < 1e-8
