"""``cs.sample`` falling back to NUTS on Chem97, against bambi."""

import pymc as pm

import pymc_cs as cs
from tests.benchmarks.measure import least_ess, print_ratio, require, study, timed
from tests.benchmarks.peers import bambi


def main():
    formula, data, groups = study("Chem97")
    exact = cs.fit(formula, data, groups)

    def run():
        with pm.Model():
            sigma = cs.CSCovariance("sigma", **exact.prior.covariance_params(exact.d))
            beta = pm.Flat("beta", shape=3)
            mu = beta[0] + beta[1] * data["gcsescore"] + beta[2] * (data["gender"] == "M")
            pm.Deterministic("icc", sigma[1] / sigma[0])
            cs.CSNormal("y", mu, sigma, groups=data[groups], observed=data["score"])
            return cs.sample(random_seed=1, progressbar=False)

    seconds, idata = timed(run)
    require(idata.posterior.attrs["cs_method"] == "nuts", "NUTS did not run")
    gap = cs.compare_posteriors(exact, idata, ["icc"])["difference_in_mcse"].abs().max()
    require(gap < 4, f"the ICC is {gap:.1f} Monte Carlo errors from the exact one")
    rate = least_ess(idata, ["sigma", "beta"]) / seconds
    divergences = int(idata.sample_stats["diverging"].sum())
    print(f"{seconds:.1f} s, {rate:,.0f} effective samples per second, {divergences} divergences")
    if (peer := bambi("Chem97")) is None:
        print("  bambi: absent")
    else:
        print_ratio("effective samples per second against bambi", rate * peer[0] / peer[1])
