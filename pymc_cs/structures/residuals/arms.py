"""The residual covariances of all the arms, as a part of θ.

w is the geometric mean of their variances. The coordinates are the logs of all of those over w but
the last, and then each arm's coordinates for its correlations. Arrays have the points last.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.visits import ONE_VISIT
from pymc_cs.engine.mixed_model import REACH
from pymc_cs.structures.residuals import RESIDUALS
from pymc_cs.structures.residuals.base import ResidualCovariance


class ResidualsByArm:
    def __init__(self, rows: Rows, shape: float, scale: float) -> None:
        assert rows.slopes is not None
        self.labels, self.mean_weight = rows.slopes.arm_labels or ("",), rows.slopes.mean_weight
        squares = rows.slope_sums.arm_mean_squares if rows.slopes.arm_labels else np.ones(1)
        scales = scale * np.minimum(squares, 1)
        kind = RESIDUALS[rows.visits.structure] if rows.visits else ResidualCovariance
        by_arm = rows.visit_columns.by_arm if rows.visits else [ONE_VISIT] * len(scales)
        self.arms = [kind(visits, shape, x) for visits, x in zip(by_arm, scales, strict=True)]
        #: Whether a quiet visit made the prior's scale smaller.
        self.is_rescaled = bool(np.any([arm.scale for arm in self.arms] < scales))
        self.n_variances = sum(len(arm.shapes) for arm in self.arms)
        logs = np.log(np.concatenate([arm.starting_variances for arm in self.arms]))
        self.start = np.concatenate([(logs - logs.mean())[:-1], *(arm.start for arm in self.arms)])
        is_log = np.arange(len(self.start)) < self.n_variances - 1
        self.reach = np.where(is_log, REACH / 2, kind.reach)
        self.shape = sum(arm.shape for arm in self.arms)
        self.log_prior_mass = sum(arm.log_prior_mass for arm in self.arms)
        self.log_prior_mass -= np.log(self.n_variances)

    def variances(self, coordinates: np.ndarray) -> np.ndarray:
        logs = coordinates[: self.n_variances - 1]
        return np.exp(np.vstack([logs, -logs.sum(axis=0)]))

    def _by_arm(self, variances: Any, others: Any) -> Iterator[tuple[ResidualCovariance, Any, Any]]:
        each, n_others = len(self.arms[0].shapes), len(self.arms[0].start)
        for index, arm in enumerate(self.arms):
            yield arm, variances[index * each :][:each], others[index * n_others :][:n_others]

    def _split(self, coordinates: np.ndarray) -> Iterator[tuple[ResidualCovariance, Any, Any]]:
        return self._by_arm(self.variances(coordinates), coordinates[self.n_variances - 1 :])

    def log_prior(self, coordinates: np.ndarray) -> np.ndarray:
        """The log kernel and the scale of w."""
        return np.sum([arm.log_prior(*parts) for arm, *parts in self._split(coordinates)], axis=0)

    def parameters(self, coordinates: np.ndarray) -> np.ndarray:
        return np.vstack([arm.parameters(*parts) for arm, *parts in self._split(coordinates)])

    def sds_and_correlations(self, coordinates: np.ndarray) -> list[tuple[Any, Any]]:
        """Of each arm."""
        return [
            arm.sds_and_correlations(variances, arm.parameters(variances, others), np)
            for arm, variances, others in self._split(coordinates)
        ]

    def reported(self, by_arm: list[tuple[Any, Any]]) -> tuple[list[Any], list[Any]]:
        """Each arm's sds, and the correlations that the summary shows."""
        shown = np.array([*self.arms[0].reported.values()], dtype=int)
        return [sds for sds, _ in by_arm], [correlations[shown] for _, correlations in by_arm]

    @property
    def sd_labels(self) -> list[str]:
        first = self.arms[0]
        return self._labelled(first.visits.labels if first.is_heterogeneous else ("",))

    @property
    def correlation_labels(self) -> list[str]:
        return self._labelled(tuple(self.arms[0].reported))

    def _labelled(self, details: tuple[str, ...]) -> list[str]:
        has_arms, has_details = self.labels != ("",), details != ("",)
        return [
            ", ".join(["residual", *[arm] * has_arms, *[detail] * has_details])
            for arm in self.labels
            for detail in details
        ]

    def pymc_variables(self) -> tuple[Any, list[tuple[Any, Any]]]:
        """Add the prior to the current model. Return w, and ``sds_and_correlations`` at one point.

        All are for a row of the mean weight.
        """
        import pymc as pm
        import pytensor.tensor as pt

        shapes = np.concatenate([arm.shapes for arm in self.arms])
        scales = np.concatenate([np.full(len(arm.shapes), arm.scale) for arm in self.arms])
        variances = pm.InverseGamma("within_variance", shapes, scales * self.mean_weight)
        variances, parameters = variances / self.mean_weight, pt.zeros(0)
        if name := self.arms[0].parameter_name:
            priors = [arm.pymc_prior(x) for arm, x, _ in self._by_arm(variances, parameters)]
            arguments = zip(*(arguments for _, arguments in priors), strict=True)
            parameters = getattr(pm, priors[0][0])(name, *map(pt.concatenate, arguments))
        parts = self._by_arm(variances[:, None], parameters[:, None])
        by_arm = [arm.sds_and_correlations(first, second, pt) for arm, first, second in parts]
        return pt.exp(pt.log(variances).mean()), by_arm
