"""Run the benchmarks: ``python -m tests.benchmarks [name ...]``."""

import argparse
import logging
import os
import platform
import warnings
from importlib import import_module
from importlib.metadata import version

NAMES = [
    "peers",
    "summaries",
    "groupings",
    "slopes",
    "visits",
    "hierarchies",
    "many_parameters",
    "first_call",
    "gradient",
    "nested_gradient",
    "fallback",
    "scale",
    "many",
    "multivariate",
    "multivariate_coverage",
    "evidence",
    "coverage",
    "lopsided",
    "slopes_calibration",
    "visits_calibration",
    "verdicts",
    "wide_warnings",
    "kummer",
]

parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default, all")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark is called {', '.join(unknown)}")

warnings.simplefilter("ignore")
logging.disable(logging.WARNING)
print(
    f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
    f"PyMC {version('pymc')}, NumPy {version('numpy')}"
)
for name in names:
    print(f"\n== {name} ==", flush=True)
    import_module(f"tests.benchmarks.{name}").main()
