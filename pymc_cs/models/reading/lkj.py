"""``pm.LKJCholeskyCov`` and ``pm.LKJCorr``, as sds and independent partial correlations.

PyMC's own coordinates have hard edges on one stack and long tails on the other, and the two
normalise the density differently. So the correlations' part of it is written here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from pymc.distributions.multivariate import LKJCorrRV, _LKJCholeskyCovRV
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable
from scipy.special import betaln

from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.vine import Tails, vine_entries
from pymc_cs.models.reading.variables import NotUnderstood, op_type

LKJ_PRIORS = (_LKJCholeskyCovRV, LKJCorrRV)


@dataclass(frozen=True)
class LKJ:
    """``sd_dist`` is None for a correlation matrix. ``layout`` says what the variable holds:

    ``"packed"``, the lower triangle of a covariance's Cholesky factor; ``"cholesky"``, that factor
    of the correlation matrix (PyMC 6); or ``"correlations"``, those above the diagonal (PyMC 5).
    """

    n: int
    eta: float
    sd_dist: Variable | None
    layout: str

    @classmethod
    def of(cls, model: Any, variable: Variable, fixed: Callable[..., Any]) -> "LKJ":
        """``fixed`` is ``Roles.fixed``."""
        default = _default_transform(variable.owner.op, variable)
        if op_type(variable) is _LKJCholeskyCovRV:
            (_, n, eta, sd_dist), layout = variable.owner.inputs, "packed"
        else:
            (_, _, n, eta), sd_dist = variable.owner.inputs, None
            layout = "cholesky" if default.name == "cholesky_corr" else "correlations"
        is_single = variable.ndim == 1 + (layout == "cholesky")
        if not is_single or type(model.rvs_to_transforms[variable]) is not type(default):
            raise NotUnderstood(
                f"{variable.name!r} is a batch of LKJ priors, or has a transform of its own; an "
                "exact posterior takes one plain LKJ variable for each matrix."
            )
        n, eta = int(fixed(n, "n", variable)), float(fixed(eta, "eta", variable))
        if n < 2 or not eta > 0:
            raise NotUnderstood(f"The parameters of {variable.name!r} are invalid.")
        return cls(n, eta, sd_dist, layout)

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(self.n), 2))

    @property
    def identity(self) -> np.ndarray:
        return self.values(np.ones((1, self.n)), np.zeros((1, len(self.pairs))))[0]

    def log_densities(self, probits: np.ndarray) -> np.ndarray:
        """Of the probit of each (1 + partial correlation)/2, which is a symmetric beta."""
        betas = self.eta + (self.n - 2 - np.array(self.pairs)[:, 0]) / 2
        below, above = Tails.of(probits)
        logs = (betas - 1) * np.log(below * above) - betaln(betas, betas)
        return logs - (probits**2 + LOG_2PI) / 2

    def values(self, sds: np.ndarray, probits: np.ndarray) -> np.ndarray:
        """The variable at each point."""
        root = np.zeros((len(probits), self.n, self.n))
        for place, entry in vine_entries(list(sds.T), self.pairs, *Tails.of(probits.T)).items():
            root[:, *place] = entry
        if self.layout == "correlations":
            return (root @ root.mT)[:, *np.triu_indices(self.n, 1)]
        return root[:, *np.tril_indices(self.n)] if self.layout == "packed" else root
