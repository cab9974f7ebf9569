"""One normal variable of a conjugate model, as rows that have the prior's own covariance."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, starmap

import numpy as np
from pytensor.graph.basic import Variable

from pymc_cs._arguments.memory import require_memory
from pymc_cs.models.reading.forms import CONSTANT, Form
from pymc_cs.models.reading.groups import group_numbers
from pymc_cs.models.reading.variables import NotUnderstood


class LinearMean:
    """A traced mean that has no θ in it, kept by column: one for each slot that it uses."""

    def __init__(self, form: Form) -> None:
        self.shape, self._matrix = form.shape, form.matrix.tocsc()
        terms = starmap(slice, pairwise(self._matrix.indptr.tolist()))
        self._terms = dict(zip(form.slots.tolist(), terms, strict=True))

    def column(self, slot: int) -> np.ndarray:
        """A coefficient's covariate, or the offset for the constant's slot, in the mean's shape."""
        terms = self._terms.get(slot, slice(0))
        if len(numbers := self._matrix.data[terms]) == self._matrix.shape[0]:
            return numbers.reshape(self.shape)
        values = np.zeros(self.shape)
        values.reshape(-1)[self._matrix.indices[terms]] = numbers
        return values


@dataclass(frozen=True)
class NormalRows:
    """``values − mean`` is normal, with ``multiples`` × the prior's covariance.

    Attributes
    ----------
    values
        The observations. For a free variable they are zeros, and the variable itself is taken off
        its ``mean``.
    present
        Which rows count. It has the shape of the values, less any last axis of outcomes.
    multiples
        They broadcast against the rows, and are the same throughout a group.
    n_member_axes, labels
        The rows' last axes that run within an independent group; for long data, levels × rows of
        group codes, outermost first.
    mean_of
        If each row stands for the mean of a whole group, the number of members in that group.
    """

    variable: Variable
    observed: bool
    values: np.ndarray
    mean: LinearMean
    present: np.ndarray
    multiples: np.ndarray
    n_member_axes: int
    labels: np.ndarray | None
    mean_of: int | None

    @property
    def group_shape(self) -> tuple[int, ...]:
        """The shape of the independent groups, with the empty ones."""
        batch = self.present.shape[: self.present.ndim - self.n_member_axes]
        return batch if self.labels is None else (*batch, int(self.labels[0].max()) + 1)

    @property
    def is_repeated(self) -> bool:
        """Whether the data are wide, and all their groups have the same mean and covariance."""
        is_wide = self.labels is None and self.n_member_axes == 1
        return is_wide and np.prod(self.mean.shape[:-1]) == self.multiples.size == 1

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each level: the number of rows in every group, and the code of each row present."""
        shape, axes = self.present.shape, self.n_member_axes
        if self.labels is None:
            levels = [group_numbers(shape, None, axes - level) for level in range(max(axes, 1))]
        else:
            levels = [group_numbers(shape, labels) for labels in self.labels]
        groups = []
        for numbers in map(self._of_present, levels):
            sizes = np.bincount(numbers)
            groups.append((sizes, numbers if sizes.all() else np.cumsum(sizes > 0)[numbers] - 1))
        return groups

    @property
    def codes(self) -> list[np.ndarray]:
        """For each level, outermost first: each row's group, numbered without gaps."""
        return [codes for _, codes in self._groups]

    @cached_property
    def occupied(self) -> np.ndarray:
        """The flat positions of the independent groups that have a member."""
        return np.flatnonzero(self._groups[0][0])

    @property
    def sizes(self) -> np.ndarray:
        """The number of rows in each of the ``occupied`` groups."""
        return self._groups[0][0][self.occupied]

    @property
    def log_jacobians(self) -> np.ndarray:
        """For each occupied group, the log Jacobian of rescaling it to the prior's covariance."""
        n_outcomes = self.values.size // max(self.present.size, 1)
        if self.multiples.size == 1:
            return -n_outcomes * self.sizes * np.log(self.multiples.item()) / 2
        return -n_outcomes * np.bincount(self.codes[0], np.log(self._sds))

    def require_room(self, n_columns: int) -> None:
        """Refuse a design matrix that would not fit in memory. NUTS needs none."""
        n_rows = int(self.present.sum())
        what = f"The {n_rows:,} rows × {n_columns:,} coefficients of {self.variable.name!r}"
        try:
            require_memory(2 * n_rows * n_columns, what, "Use fewer coefficients.")
        except ValueError as error:
            raise NotUnderstood(str(error)) from None

    def response(self) -> np.ndarray:
        """The rescaled rows, less the known part of their mean."""
        return self._rows(self.values - self.mean.column(CONSTANT))

    def covariate(self, slot: int) -> np.ndarray:
        """One coefficient's column of the design matrix, for the rescaled rows."""
        return self._rows(self.mean.column(slot))

    @cached_property
    def _sds(self) -> np.ndarray:
        return self._of_present(np.sqrt(self.multiples))

    def _of_present(self, array: np.ndarray, outcomes: tuple[int, ...] = ()) -> np.ndarray:
        array = np.broadcast_to(array, self.present.shape + outcomes)
        return array.reshape(-1, *outcomes) if self.present.all() else array[self.present]

    def _rows(self, array: np.ndarray) -> np.ndarray:
        outcomes = self.values.shape[self.present.ndim :]
        rows = self._of_present(array, outcomes)
        if np.any(self.multiples != 1):
            rows = rows / self._sds.reshape(-1, *[1] * len(outcomes))
        return self.checked(rows)

    def checked(self, numbers: np.ndarray) -> np.ndarray:
        """The numbers, if they are finite."""
        if not np.isfinite(numbers).all():
            raise NotUnderstood(
                f"{self.variable.name!r} has a value, a mean or a covariate that is not finite."
            )
        return numbers
