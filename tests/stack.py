"""What the tests need to work alike on both stacks."""

import arviz as az
import numpy as np
import pytensor
from pytensor.compile.mode import Mode

PYTHON = Mode("py", None)
QUIET = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def run(outputs, inputs=(), values=()):
    """Evaluate graphs with PyTensor's own interpreter, which needs no compiler."""
    function = pytensor.function(list(inputs), outputs, mode=PYTHON, on_unused_input="ignore")
    return function(*values)


def group(idata, name):
    found = idata[name]
    return found.to_dataset() if hasattr(found, "children") else found


def group_names(idata):
    return set(idata.children if hasattr(idata, "children") else idata.groups())


def assert_same_distribution(first, second, sigmas=4.5):
    """Two chains × draws arrays, compared at three quantiles within their Monte Carlo error."""
    first, second = np.asarray(first), np.asarray(second)
    for level in (0.1, 0.5, 0.9):
        cut = np.quantile(np.append(first, second), level)
        below = [(draws <= cut).astype(float) for draws in (first, second)]
        error = np.hypot(
            *(np.asarray(az.mcse(indicator, method="mean")).item() for indicator in below)
        )
        assert abs(below[0].mean() - below[1].mean()) < sigmas * error


def assert_same_posterior(first, second, names=None):
    first, second = group(first, "posterior"), group(second, "posterior")
    for name in names or first.data_vars:
        a, b = (
            part[name].to_numpy().reshape(*part[name].shape[:2], -1) for part in (first, second)
        )
        for index in range(a.shape[2]):
            assert_same_distribution(a[..., index], b[..., index])
