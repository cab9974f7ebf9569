"""``us``: any covariance matrix, under the prior InverseWishart(T − 1 + 2·shape, 2·scale·I).

That is a regression of each visit on the earlier ones. The t-th leaves a variance that is
InverseGamma(shape + (t − 1)/2, scale), and its slopes are normal with that variance over 2·scale.
A slope's coordinate is its distance from a rough estimate, in that estimate's standard errors.
"""

from functools import cached_property
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pymc_cs.engine.data.visits import ArmVisits
from pymc_cs.structures.residuals.base import ResidualCovariance


class Unstructured(ResidualCovariance):
    description, is_heterogeneous = "unstructured", True
    parameter_name = "slope_on_earlier_visit"

    def __init__(self, visits: ArmVisits, shape: float, scale: float) -> None:
        super().__init__(visits, shape, scale)
        self.shapes += np.arange(self.n_visits) / 2
        self._later = np.tril_indices(self.n_visits, -1)[0]
        first, second = np.triu_indices(self.n_visits, 1)
        self.correlation_of = np.zeros((self.n_visits,) * 2, dtype=int)
        places = 1 + np.arange(len(first))
        self.correlation_of[first, second] = self.correlation_of[second, first] = places
        labels = map(", ".join, combinations(visits.labels, 2))
        self.reported = dict(zip(labels, places.tolist(), strict=True))
        self.start = np.zeros(len(first))

    @classmethod
    def count_parameters(cls, steps: np.ndarray) -> int:
        return comb(len(steps) + 1, 2)

    @classmethod
    def require_informative(cls, visits: ArmVisits, where: str) -> None:
        labels, shared = visits.labels, visits.seen.T.astype(int) @ visits.seen
        if np.diag(shared).all() and not shared.all():
            first, second = (labels[index] for index in np.argwhere(shared == 0)[0])
            raise ValueError(
                f"No subject{where} has both {first!r} and {second!r}, so under `us` nothing is "
                "learned of their covariance. Drop one of the two, or use `ar1h` or `csh`."
            )
        order = np.argsort(-visits.dofs, kind="stable")
        for rank, visit in enumerate(order, 1):
            if visits.dofs[visit] < max(rank, 2) - 0.5:
                raise ValueError(
                    f"There are too few subjects{where} for `us` with {len(labels)} visits: "
                    f"{labels[visit]!r} has {shared[visit, visit]}, which leave "
                    f"{visits.dofs[visit]:.0f} degrees of freedom where it needs {max(rank, 2)}. "
                    "Use a structure with fewer parameters, such as `ar1h` or `toep`."
                )

    def _regressions(self, ridge: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each visit's residual variance, all the slopes, and a root of their covariance over it.

        A gap is filled with its prediction.
        """
        seen, values = self.visits.seen, self.visits.residuals.copy()
        variances, slopes, roots = [], [], []
        for visit, present in enumerate(seen.T):
            earlier, later = values[present, :visit], values[present, visit]
            root = np.linalg.inv(np.linalg.cholesky(earlier.T @ earlier + ridge * np.eye(visit))).T
            slopes.append(root @ root.T @ (earlier.T @ later))
            squares = np.sum((later - earlier @ slopes[-1]) ** 2) + ridge
            variances.append(squares / max(self.visits.dofs[visit] - visit, 1))
            values[~present, visit] = values[~present, :visit] @ slopes[-1]
            roots.append(root)
        return np.array(variances), np.concatenate(slopes), block_diag(*roots[1:])

    def rough_variances(self) -> np.ndarray:
        return self._regressions(1e-9 * self.scale)[0]

    @cached_property
    def _estimate(self) -> tuple[np.ndarray, np.ndarray]:
        variances, slopes, root = self._regressions(2 * self.scale)
        return slopes[:, None], root * np.exp(np.log(variances).mean() / 2)

    def _spreads(self, variances: np.ndarray) -> np.ndarray:
        """The log sds by which the slopes' standard errors are multiplied."""
        logs = np.log(variances)
        return (logs - logs.mean(axis=0))[self._later] / 2

    def parameters(self, variances: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        centre, root = self._estimate
        return centre + np.exp(self._spreads(variances)) * (root @ coordinates)

    @property
    def shape(self) -> float:
        return super().shape + len(self.start) / 2

    @property
    def log_prior_mass(self) -> float:
        log_jacobian = np.log(np.diag(self._estimate[1])).sum()
        return super().log_prior_mass - len(self.start) * np.log(2 * self.scale) / 2 - log_jacobian

    def log_prior(self, variances: np.ndarray, coordinates: np.ndarray) -> tuple[Any, Any]:
        kernel, scale = super().log_prior(variances, coordinates[:0])
        of_slopes = variances[self._later]
        kernel += np.sum(self._spreads(variances) - np.log(of_slopes) / 2, axis=0)
        squares = self.parameters(variances, coordinates) ** 2 / of_slopes
        return kernel, scale + self.scale * squares.sum(axis=0)

    def pymc_prior(self, variances: Any) -> tuple[str, tuple[Any, ...]]:
        return "Normal", (self.start, (variances[self._later] / (2 * self.scale)) ** 0.5)

    def sds_and_correlations(self, variances: Any, parameters: Any, xp: Any) -> tuple[Any, Any]:
        """``root`` has each visit's loadings on what every regression leaves."""
        own = np.eye(self.n_visits)[..., None] * xp.sqrt(variances)
        root = own[:1]
        for visit in range(1, self.n_visits):
            slopes = parameters[comb(visit, 2) : comb(visit + 1, 2), None]
            root = xp.concatenate([root, (own[visit] + xp.sum(slopes * root, axis=0))[None]])
        sds = xp.sqrt(xp.sum(root**2, axis=1))
        unit = root / sds[:, None]
        with_later = [
            xp.sum(unit[visit, : visit + 1] * unit[visit + 1 :, : visit + 1], axis=1)
            for visit in range(self.n_visits - 1)
        ]
        return sds, xp.concatenate([xp.ones_like(sds[:1]), *with_later])
