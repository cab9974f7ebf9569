import os

from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# PyMC 5 spends its time here compiling C++, not running it.
os.environ["PYTENSOR_FLAGS"] = f"gcc__cxxflags=-O0,{os.environ.get('PYTENSOR_FLAGS', '')}"
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    # Each worker keeps to one core, and to a compiler cache whose lock it need not wait for.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")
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
