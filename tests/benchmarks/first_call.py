"""The first call of ``cs.sample`` in a fresh process: the closed form against NUTS."""

import statistics
import subprocess
import sys

from tests.benchmarks.measure import print_ratio

SCRIPT = """
import sys, time, pymc as pm, pymc_cs as cs
with pm.Model():
    sigma = cs.CSCovariance("sigma", d=5, alpha=(2, 2), lam=(1000, 2000))
    pm.Deterministic("icc", sigma[1] / sigma[0])
    cs.CSNormal("y", mu=pm.Flat("mu"), cov=sigma, observed=cs.datasets.dyestuff(wide=True))
    started = time.perf_counter()
    cs.sample(method=sys.argv[1], random_seed=1, progressbar=False)
    print(time.perf_counter() - started)
"""


def seconds(method):
    command = [sys.executable, "-c", SCRIPT, method]
    return float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])


def main():
    seconds("nuts")  # fills the compiler's cache, which is the case that favours NUTS
    exact, nuts = (statistics.median(seconds(m) for _ in range(3)) for m in ("auto", "nuts"))
    print(f"closed form {1000 * exact:.0f} ms, NUTS {nuts:.1f} s")
    print_ratio("speed", nuts / exact)
