"""From statistics and a prior to a posterior, or to the reason why there is none."""

import math

from pymc_cs.engine.data.whitening import Whitened
from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.engine.line.closed_form import ClosedForm, is_balanced
from pymc_cs.engine.line.prior import RatioPrior
from pymc_cs.engine.line.quadrature import Quadrature
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.prior import CSPrior, Prior

# A tail that falls more slowly than this is level but for rounding in the shapes.
_LEVEL = 1e-9


def solve(data: Whitened, prior: Prior, d: int, positive: bool = False) -> LineSolution:
    """The exact posterior, in closed form where the design has one."""
    decay = tail_decay(data, prior, d, positive)
    if RatioPrior(prior, d, positive).is_conjugate and is_balanced(data, d):
        assert isinstance(prior, CSPrior)
        return ClosedForm(data, prior, d)
    return Quadrature(data, prior, d, decay, positive)


def tail_decay(data: Whitened, prior: Prior, d: int, positive: bool = False) -> tuple[float, float]:
    """The rates at which the density of log t falls at each end; an error unless both do.

    Every part of the density ends as a power of t that a rank decides, so this is exact where
    a sampler or a truncated grid would report whatever it happened to visit.
    """
    ratio_prior, scale_b, scale_w = RatioPrior(prior, d), prior.between[1], prior.within[1]
    (low_power, high_power), p = ratio_prior.tail_powers, data.n_coefficients
    shape = ratio_prior.shape + (data.n_rows - p) / 2
    if shape < _LEVEL or not (scale_b or scale_w or data.residual_norm):
        raise _improper("the data leave no residual variation from which to learn a variance")

    n_full, largest = int((data.sizes == d).sum()), data.stratum_of_size(d)
    low = math.inf if positive else low_power - (n_full - largest.rank) / 2
    if ratio_prior.vanishes_at_edge or largest.has_residual:
        low += shape
    elif low < _LEVEL:
        raise _improper(
            f"{_why_the_low_edge_is_open(n_full, d)}, so nothing keeps the correlation away from "
            f"its lower bound, {-1 / (d - 1):.4g}"
        )
    if low < _LEVEL:
        raise _improper("there are too few observations inside groups to learn their variance")

    within = data.within_stratum
    high = (len(data.sizes) - (p - within.rank)) / 2 - high_power
    if high < _LEVEL:
        raise _improper(
            f"{len(data.sizes)} group(s) are too few to learn both the mean and the variance "
            "between groups"
        )
    if not (scale_w > 0 or within.has_residual):
        high -= shape
    if high < _LEVEL:
        raise _improper(
            "no variation is left inside any group, so nothing keeps the correlation away from 1"
        )
    return low, high


def _why_the_low_edge_is_open(n_full: int, d: int) -> str:
    if n_full == 0:
        return f"no group has all d={d} members"
    if n_full == 1:
        return f"there is one single largest group (of {d}), whose mean the model can fit exactly"
    return f"the model can fit the means of the {n_full} largest groups (of {d}) exactly"


def _improper(cause: str) -> ImproperPosteriorError:
    return ImproperPosteriorError(
        f"The posterior is improper: {cause}. Use a proper prior: prior='default' in `fit`, or "
        "CSCovariance in a model."
    )
