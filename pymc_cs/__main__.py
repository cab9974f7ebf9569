"""``python -m pymc_cs``: the Dyestuff data as a table, in closed form, and through NUTS."""

import argparse
import sys
import warnings

import arviz as az
import pandas as pd
import pymc as pm

import pymc_cs as cs


def analyse(title: str, yields: pd.DataFrame) -> None:
    print(f"\n== {title} ==", flush=True)
    with pm.Model(coords={"entry": ["variance", "covariance"]}):
        sigma = cs.CSImproper("sigma", d=5, dims="entry")
        mu = pm.Flat("mu")
        pm.Deterministic("icc", sigma[1] / sigma[0])
        cs.CSNormal("yield", mu=mu, cov=sigma, observed=yields)
        posterior = cs.recognize().posterior
        idata = cs.sample(5000, random_seed=1, target_accept=0.9, progressbar=False)
    assert isinstance(posterior, cs.CSPosterior)
    share = float((idata.posterior["icc"] <= 0).mean())
    print(f"Method: {idata.posterior.attrs['cs_method']}")
    print(az.summary(idata, round_to=3).to_string())
    print(f"P(σ2 ≤ 0) = {1 - posterior.prob_positive():.5f} exactly; {share:.4f} of the draws")


def main() -> None:
    argparse.ArgumentParser(prog="python -m pymc_cs", description=__doc__).parse_args()
    # These graphs have no matrix product, which is all that PyTensor wants a BLAS library for.
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
    print("Box and Tiao's Dyestuff: the yields of 5 samples from each of 6 batches.")
    print("\n== A table, under the default prior ==")
    print(cs.fit("Yield ~ 1 + (1|Batch)", cs.datasets.dyestuff()))
    analyse("A PyMC model, under the reference prior", cs.datasets.dyestuff(wide=True))
    analyse("The same, with three values removed", cs.datasets.dyestuff(wide=True, cut=True))


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]  # for consoles without σ
    main()
