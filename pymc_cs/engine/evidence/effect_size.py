"""The default prior of how far the means differ: each contrast has g times the error's variance.

With g ~ InverseGamma(1/2, 1/8), the standardised contrasts are jointly Cauchy of scale 1/2. One
fixed g would expect every contrast to be large, and count many small ones as evidence for none.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammaln, logsumexp

_SHAPE, _SCALE = 1 / 2, 1 / 8
_BATCH = 16
_NEGLIGIBLE = -24.0


def log_cauchy_mixing(log_g: np.ndarray, scale: float) -> np.ndarray:
    """The density of log g, for g ~ InverseGamma(1/2, scale)."""
    return _SHAPE * (np.log(scale) - log_g) - scale * np.exp(-log_g) - gammaln(_SHAPE)


def over_effect_sizes(
    log_evidence: Callable[[np.ndarray], np.ndarray], n_contrasts: int
) -> np.ndarray:
    """Some log evidences with g integrated out. ``log_evidence`` gives a row of them for each g.

    No evidence falls faster than g^(−n_contrasts/2). That bounds both how low the mode in log g can
    lie and how sharp it can be, so the trapezoid rule needs only to find where to stop.
    """
    shape = _SHAPE + n_contrasts / 2
    step, start = min(0.4, 0.7 / np.sqrt(shape)), np.log(_SCALE / (shape + 30 + 8 * np.sqrt(shape)))
    batches: list[np.ndarray] = []
    while True:
        log_g = start + step * (_BATCH * len(batches) + np.arange(_BATCH))
        log_prior = log_cauchy_mixing(log_g, _SCALE)
        batches.append(log_evidence(np.exp(log_g)) + log_prior[:, None])
        logs = np.vstack(batches)
        if not np.any((logs[-1] > logs.max(axis=0) + _NEGLIGIBLE) | (logs[-1] > logs[-2])):
            return logsumexp(logs, axis=0) + np.log(step)
