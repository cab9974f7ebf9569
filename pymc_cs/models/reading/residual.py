"""One normal variable of a model, as rows of a linear model with the prior's covariance."""

from dataclasses import dataclass

import numpy as np

from pymc_cs.exact.data.rows import RandomTerm, RepeatedRows, Rows
from pymc_cs.posterior.source import Contribution


@dataclass(frozen=True)
class Residual:
    """``response − design·β`` is normal with ``multiple`` × the prior's covariance.

    ``response`` has the members of a group along its last axis or, with ``codes``, the rows of
    long data; NaN marks an absent one. ``design`` broadcasts against it, with one more axis for β.
    So does ``multiple``, which is the same throughout a group.
    """

    response: np.ndarray
    design: np.ndarray
    multiple: np.ndarray
    codes: np.ndarray | None = None

    @property
    def group_shape(self) -> tuple[int, ...]:
        return _group_shape(self.response, self.codes)

    @property
    def is_repeated(self) -> bool:
        """Whether all groups have the same design and covariance."""
        same_design = self.design[..., :1, :1].size <= 1 or self.design.size == 0
        return self.codes is None and same_design and self.multiple.size == 1

    def contribution(self, name: str, observed: bool, mean_of: int | None = None) -> Contribution:
        present = ~np.isnan(self.response)
        width, p = self.response.shape[-1], self.design.shape[-1]
        rows: Rows
        if self.is_repeated and present.all() and present.size:
            sd = np.sqrt(self.multiple.item())
            design = np.broadcast_to(self.design, (*self.design.shape[:-2], width, p))
            rows = RepeatedRows(
                design.reshape(width, p) / sd, self.response.reshape(-1, width) / sd
            )
            log_jacobians = np.full(len(rows.statistics.sizes), -width * np.log(sd))
        else:
            sd = np.broadcast_to(np.sqrt(self.multiple), present.shape)[present]
            design = np.broadcast_to(self.design, (*present.shape, p))
            columns = [design[..., index][present] / sd for index in range(p)]
            occupied = occupied_groups(self.response, self.codes)
            codes = np.searchsorted(occupied, group_numbers(self.response, self.codes)[present])
            rows = Rows([*columns, self.response[present] / sd], [RandomTerm(codes)])
            log_jacobians = -np.bincount(codes, np.log(sd))
        if mean_of is not None:
            log_jacobians = log_jacobians + np.log(mean_of) / 2
        return Contribution(name, rows, observed, log_jacobians, mean_of)


def occupied_groups(values: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
    """The flat positions of the groups that have a member, for values laid out as a response."""
    return np.flatnonzero(np.bincount(group_numbers(values, codes)[~np.isnan(values)]))


def _group_shape(values: np.ndarray, codes: np.ndarray | None) -> tuple[int, ...]:
    batch = values.shape[:-1]
    return batch if codes is None else (*batch, int(codes.max()) + 1)


def group_numbers(values: np.ndarray, codes: np.ndarray | None) -> np.ndarray:
    shape = _group_shape(values, codes)
    numbers = np.arange(int(np.prod(shape))).reshape(shape)
    numbers = numbers[..., None] if codes is None else numbers[..., codes]
    return np.broadcast_to(numbers, values.shape)
