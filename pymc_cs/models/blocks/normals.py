"""A model's normal variables as rows of outcomes, and the one design that all outcomes share."""

from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_cs.distributions.blocks.normal import LongBlockNormalRV
from pymc_cs.exact.data.statistics import Statistics
from pymc_cs.exact.errors import CollinearColumns
from pymc_cs.exact.linalg import cholesky_of_rows
from pymc_cs.models.blocks.covariance_form import read_covariance
from pymc_cs.models.blocks.graph import BlockGraph
from pymc_cs.models.reading.normals import affine_dependence, broadcasts_to
from pymc_cs.models.reading.variables import NotUnderstood, op_type, parameters


class NormalRows:
    """The members that one variable has, rescaled to have the prior's own covariance.

    Attributes
    ----------
    response, codes
        Rows × outcomes, less the known part of the mean; and each row's group, without gaps.
    group_shape, occupied
        The shape of the variable's groups, and the flat positions of those that have a member.
    log_jacobians
        For each of those, what the rescaling took out of its log density.
    """

    def __init__(self, graph: BlockGraph, variable: Variable, d: int) -> None:
        self._graph, self.variable = graph, variable
        (mu, cov, *rest), name = parameters(variable), repr(variable.name)
        is_matrix = op_type(variable) is MvNormalRV
        # An MvNormal stands for √size × the means of groups of that size.
        multiple, self._size = read_covariance(graph, variable, cov, d, is_matrix)
        self._mean = affine_dependence(graph, variable, mu)
        offset = self._mean.offset(graph.split(np.zeros(graph.n_coefficients)))
        value, shape = graph.known[variable], graph.shape(variable)
        if value.shape != shape or not broadcasts_to(offset.shape, shape):
            raise NotUnderstood(
                f"{name} has shape {shape}, but its values have shape {value.shape} and its mean "
                f"{offset.shape}; make them agree."
            )
        batch = shape[: -1 if is_matrix else -2]
        if not broadcasts_to(multiple.shape, batch):
            raise NotUnderstood(f"{name} has more covariances than groups; make them agree.")

        self.group_shape, members = batch, ... if is_matrix else (..., None)
        numbers = np.arange(np.prod(batch, dtype=int)).reshape(batch)[members]
        if op_type(variable) is LongBlockNormalRV:
            codes = graph.fixed(rest[1], "grouping", variable)
            if len(codes) == 0 or codes.min() < 0:
                raise NotUnderstood(f"The group codes of {name} must count from 0 up.")
            self.group_shape = (*batch, int(codes.max()) + 1)
            numbers = numbers * self.group_shape[-1] + codes
        self._present = ~np.isnan(value).all(axis=-1)
        self._sd = self._of_present(np.sqrt(multiple)[members])
        self.occupied, self.codes = np.unique(self._of_present(numbers), return_inverse=True)
        self.response = self._rows(value - offset)
        self.log_jacobians = -graph.n_outcomes * np.bincount(self.codes, np.log(self._sd))
        self.sizes = np.bincount(self.codes)

        own_d = d if is_matrix else int(graph.fixed(rest[0], "d", variable))
        if (largest := max(int(self.sizes.max(initial=0)), own_d)) > min(d, own_d):
            raise NotUnderstood(
                f"{name} has groups of {largest}, more than d={min(d, own_d)}; give "
                f"{graph.prior.name!r} d={largest}."
            )

    def _of_present(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, self._present.shape)[self._present]

    def _rows(self, values: np.ndarray) -> np.ndarray:
        shape = self._graph.known[self.variable].shape
        rows = np.broadcast_to(values, shape)[self._present] / self._sd[:, None]
        if not np.isfinite(rows).all():
            raise NotUnderstood(
                f"{self.variable.name!r} has a value, a mean or a covariate that is not finite."
            )
        return rows

    def slope(self, direction: dict[Variable, np.ndarray]) -> np.ndarray:
        """What a unit step of the coefficients takes from the residuals: rows × outcomes."""
        return self._rows(self._mean.linear_part(direction) - direction.get(self.variable, 0))

    def statistics(self, design: np.ndarray) -> Statistics:
        z = np.hstack([design, self.response])
        nothing = Statistics.empty(z.shape[1] - 1)
        if self._size == 0 or not len(z):
            return replace(nothing, within=cholesky_of_rows(z), n_rows=len(z))
        if self._size is not None:
            sizes = np.full(len(z), self._size)
            return Statistics(nothing.within, sizes, z / np.sqrt(self._size), len(z))
        return Statistics.of_columns(list(z.T), self.codes, len(self.sizes))


def shared_design(
    graph: BlockGraph, normals: list[NormalRows], names: list[str]
) -> tuple[list[np.ndarray], np.ndarray]:
    """X for each normal, and where in β each of the terms × outcomes coefficients is."""
    q, places = graph.n_outcomes, dict[bytes, list[int | None]]()
    for index, step in enumerate(np.eye(graph.n_coefficients)):
        slope = np.vstack([np.empty((0, q)), *(item.slope(graph.split(step)) for item in normals)])
        moved = np.flatnonzero(slope.any(axis=0))
        if len(moved) == 0:
            raise CollinearColumns([index])
        if len(moved) > 1:
            raise _not_shared(f"{names[index]!r} is in the means of several outcomes")
        # Adding zero makes one thing of 0 and −0.
        row = places.setdefault((slope[:, moved[0]] + 0.0).tobytes(), [None] * q)
        if (twin := row[moved[0]]) is not None:
            raise CollinearColumns([twin, index])
        row[moved[0]] = index
    for row in places.values():
        if None in row:
            name = next(names[index] for index in row if index is not None)
            raise _not_shared(f"The covariate of {name!r} is not in the mean of every outcome")
    stops = np.cumsum([0, *(len(item.response) for item in normals)])
    design = np.frombuffer(b"".join(places)).reshape(len(places), stops[-1]).T
    return np.split(design, stops[1:])[:-1], np.array([*places.values()], int).reshape(-1, q)


def _not_shared(cause: str) -> NotUnderstood:
    return NotUnderstood(
        f"{cause}; an exact posterior needs the same covariates for all outcomes, each with "
        "coefficients of its own, as in X @ beta."
    )
