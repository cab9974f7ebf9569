"""From a data frame to a posterior, beside statsmodels, bambi and pm.MvNormal."""

import warnings
from functools import cache
from importlib.util import find_spec

import formulaic
import numpy as np
import pymc as pm

import pymc_cs as cs
from tests.benchmarks.measure import STUDIES, least_ess, print_ratio, require, study, timed

OURS = ["beta", "variance", "within_variance", "icc"]


# Each peer returns its seconds, its least effective sample size, the ICC and the coefficients.
def statsmodels(name):
    if not find_spec("statsmodels"):
        return None
    from statsmodels.formula.api import mixedlm

    warnings.simplefilter("ignore")  # the import above turns its convergence warnings back on

    formula, data, groups = study(name)
    seconds, fit = timed(lambda: mixedlm(formula, data, groups=groups).fit(), 3)
    between = fit.cov_re.iloc[0, 0]
    terms = formulaic.model_matrix(formula, data).rhs.columns
    return seconds, None, between / (between + fit.scale), fit.fe_params[terms]


@cache
def bambi(name):
    if not (find_spec("bambi") and find_spec("nutpie")):
        return None
    import bambi as bmb

    formula, data, groups = study(name)

    def fit(draws, seed):
        model = bmb.Model(f"{formula} + (1|{groups})", data, categorical=[groups])
        options = {"chains": 4, "random_seed": seed, "progressbar": False}
        return model.fit(draws, draws, inference_method="nutpie", **options)

    fit(20, 0)  # so that what is timed finds its compiled code in the cache
    # The better of two runs, since a stuck chain would flatter us.
    runs = [timed(lambda seed=seed: fit(1000, seed), warm=False) for seed in (1, 2)]
    seconds, idata = max(runs, key=lambda run: least_ess(run[1], ["Intercept"]) / run[0])
    terms = ["Intercept", *(term for term in formula.split("~")[1].split() if term not in "1+")]
    draws, spread = idata.posterior, f"1|{groups}_sigma"
    icc = draws[spread] ** 2 / (draws[spread] ** 2 + draws["sigma"] ** 2)
    beta = [float(draws[term].mean()) for term in terms]
    return seconds, least_ess(idata, [*terms, "sigma", spread]), float(icc.median()), beta


def mvnormal(name):
    """Only for equal groups: otherwise it takes one variable for each size."""
    formula, data, groups = study(name)
    posterior = cs.fit(formula, data, groups)
    if posterior.method != "conjugate":
        return None
    y, X = map(np.asarray, formulaic.model_matrix(formula, data.sort_values(groups, kind="stable")))

    def fit():
        with pm.Model():
            sigma = cs.CSCovariance("sigma", **posterior.prior.covariance_params(posterior.d))
            mu = (X @ pm.Flat("beta", shape=X.shape[1])).reshape((-1, posterior.d))
            pm.MvNormal("y", mu, cs.cs_matrix(sigma), observed=y.reshape(-1, posterior.d))
            return pm.sample(chains=4, random_seed=1, progressbar=False)

    seconds, idata = timed(fit)
    sigma, beta = (idata.posterior[name].to_numpy() for name in ("sigma", "beta"))
    icc = np.median(sigma[..., 1] / sigma[..., 0])
    return seconds, least_ess(idata, ["sigma", "beta"]), icc, beta.mean(axis=(0, 1))


def main():
    for name in STUDIES:
        arguments = study(name)
        ours, idata = timed(lambda a=arguments: cs.fit(*a).sample(random_seed=1), 21)
        rate, table = least_ess(idata, OURS) / ours, cs.fit(*arguments).summary()
        print(f"{name}: {1000 * ours:.1f} ms, {rate:,.0f} effective samples per second")
        for peer in (statsmodels, bambi, mvnormal):
            if (result := peer(name)) is None:
                print(f"  {peer.__name__}: {'unequal groups' if peer is mvnormal else 'absent'}")
                continue
            seconds, effective, icc, beta = result
            coefficients = table.iloc[: len(beta)]
            gap = np.max(np.abs(np.asarray(beta) - coefficients["mean"]) / coefficients["sd"])
            require(gap < 0.25, f"a coefficient of {peer.__name__} is {gap:.2f} sd from ours")
            require(table.loc["icc", "2.5%"] < icc < table.loc["icc", "97.5%"], f"ICC {icc:.3f}")
            print(
                f"  {peer.__name__}: {1000 * seconds:,.1f} ms, {seconds / ours:,.1f}x our time; "
                f"ICC {icc:.3f} against {table.loc['icc', '50%']:.3f}, beta within {gap:.2f} sd"
            )
            if peer is bambi:
                print_ratio("  effective samples per second", rate * seconds / effective)
            elif effective:
                print(f"    effective samples per second: {rate * seconds / effective:,.0f}x")
