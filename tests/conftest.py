import os
from importlib.metadata import version

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# PyMC 5 spends its time here compiling C++, not running it.
os.environ["PYTENSOR_FLAGS"] = f"gcc__cxxflags=-O0 -g0,{os.environ.get('PYTENSOR_FLAGS', '')}"
# The tests run side by side, so each keeps to one core.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    # A compiler cache of its own, whose lock it need not wait for.
    os.environ["PYTENSOR_FLAGS"] += f",base_compiledir=~/.pytensor/{worker}"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compile_only_the_gradient_of_nuts():
    """On PyMC 5, any other graph runs too few times to repay a second of g++ for each operation."""
    if not version("pymc").startswith("5."):
        yield
        return
    import pymc as pm
    from pytensor import config

    compiled = config.change_flags(cxx=config.cxx)(pm.Model.logp_dlogp_function)
    with pytest.MonkeyPatch.context() as patch, config.change_flags(cxx=""):
        patch.setattr(pm.Model, "logp_dlogp_function", compiled)
        yield
