"""The covariance of every term's random effects, as a part of θ. Arrays have the points last.

In a term's whitened basis the effects have the covariance w·diag(s)·C·diag(s). Each s has the
density ∝ (1 + s²)^(−0.6), and C is LKJ(1), written as independent partial correlations (a C-vine).
The coordinates are the probit of each s/(1 + s) and of each (1 + partial correlation)/2, in which
every tail is about normal.
"""

from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import betaln, ndtri

from pymc_cs.engine.data.slopes import Slopes
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.vine import Tails, vine_entries

#: The density of an sd falls as the power −(1 + this), as the weak prior's does.
_TAIL = 0.2
FURTHEST_PROBIT = 7.5


def probit_at_log_sd(log_sd: float) -> tuple[float, float]:
    """The coordinate of an s that has this log, and the log of its slope there."""
    above = 1 / (1 + np.exp(log_sd))
    probit = -ndtri(above)
    return probit, float(np.log(above * (1 - above)) + probit**2 / 2)


class EffectCovariance:
    """``pairs`` has the two columns of each correlation, and the columns of their term."""

    def __init__(self, slopes: Slopes) -> None:
        self.n_sds, self._whitening = len(slopes.names), slopes.whitening
        self.pairs = [
            (first, second, span)
            for span in slopes.spans
            for first, second in combinations(range(span.start, span.stop), 2)
        ]
        #: Of the symmetric beta prior of each partial correlation.
        self._betas = np.array([(span.stop - first) / 2 for first, _, span in self.pairs])
        self.start = np.append(np.full(self.n_sds, 0.4), np.zeros(len(self.pairs)))
        self.log_prior_mass = (
            self.n_sds * (betaln(0.5, _TAIL / 2) - np.log(2))
            + betaln(self._betas, self._betas).sum()
            + len(self.start) * LOG_2PI / 2
        )

    def log_prior(self, probits: np.ndarray, tails: Tails) -> np.ndarray:
        (below, above), q = tails, self.n_sds
        of_sds = (_TAIL - 1) * np.log(above[:q])
        of_sds -= (1 + _TAIL) / 2 * np.log(below[:q] ** 2 + above[:q] ** 2)
        kernel = of_sds.sum(axis=0) + (self._betas - 1) @ np.log(below[q:] * above[q:])
        return kernel - np.sum(probits**2, axis=0) / 2

    def _entries(self, sds: Any, below: Any, above: Any) -> dict[tuple[int, int], Any]:
        pairs = [pair[:2] for pair in self.pairs]
        return vine_entries([sds[index] for index in range(self.n_sds)], pairs, below, above)

    def root(self, tails: Tails) -> np.ndarray:
        """Λ, in the whitened basis."""
        (below, above), q = tails, self.n_sds
        root = np.zeros((q, q, below.shape[1]))
        for place, values in self._entries(below[:q] / above[:q], below[q:], above[q:]).items():
            root[place] = values
        return root

    def reported(self, tails: Tails) -> tuple[np.ndarray, list[np.ndarray]]:
        """The sds over that of w, and the correlations, in the user's basis."""
        root = np.tensordot(self._whitening, self.root(tails), 1)
        sds = np.sqrt(np.einsum("ijn,ijn->in", root, root))
        correlations = [
            np.einsum("jn,jn->n", root[a, span], root[b, span]) / (sds[a] * sds[b])
            for a, b, span in self.pairs
        ]
        return sds, correlations

    def free_variables(self, tails: Tails) -> dict[str, np.ndarray]:
        (below, above), q = tails, self.n_sds
        return {"relative_sd": below[:q] / above[:q], "unit_partial_corr": below[q:]}

    def pymc_root(self) -> Any:
        """Add those variables to the current model, and return Λ in the user's basis."""
        import pymc as pm
        import pytensor.tensor as pt

        sds = pm.HalfStudentT("relative_sd", nu=_TAIL, sigma=_TAIL**-0.5, shape=self.n_sds)
        halves = pm.Beta("unit_partial_corr", self._betas, self._betas) if self.pairs else 0
        entries = self._entries(sds, halves, 1 - halves)
        rows, columns = map(np.array, zip(*entries, strict=True))
        zeros = pt.zeros((self.n_sds, self.n_sds))
        root = pt.set_subtensor(zeros[rows, columns], pt.stack([*entries.values()]))
        return pt.dot(self._whitening, root)
