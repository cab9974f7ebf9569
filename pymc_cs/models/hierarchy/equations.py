"""A model's normal variables as one linear system: residuals in the innovations, and errors.

Every Gaussian variable is written as its mean plus its scale times innovations, which are standard
normal or flat. So centred and non-centred models come out the same.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymc.distributions.continuous import FlatRV
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_cs.distributions.long_normal import RowPairsRV
from pymc_cs.distributions.mean import ScalarMeanRV
from pymc_cs.models.reading.affine import squared_factor
from pymc_cs.models.reading.forms import CONSTANT, LARGEST_MATRIX, Form, Multiples
from pymc_cs.models.reading.groups import broadcasts_to, group_numbers, require_shared
from pymc_cs.models.reading.trace import Trace
from pymc_cs.models.reading.variables import (
    NotUnderstood,
    blaming,
    normal_parameters,
    op_type,
    parameters,
    quoted,
)


class Innovations(NamedTuple):
    """The slots of one variable, in its shape. They add up to zero along ``zero_sum`` axes."""

    variable: Variable
    slots: np.ndarray
    zero_sum: tuple[int, ...]


def centred(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The values less their means, so that they add up to zero along these axes."""
    for axis in axes:
        values = values - values.mean(axis=axis, keepdims=True)
    return values


@dataclass(frozen=True)
class ObservedRows:
    """The rows of an observed variable that are present. Their groups are independent.

    ``scales`` has for each row its sd; or for a ``CSNormal`` its within variance and covariance; or
    for an ``MvNormal``, which has its groups' rows together, its row of the covariance matrix.
    ``least_response`` is the least absolute value observed, whose rounding is in every residual.
    """

    variable: Variable
    residuals: Form
    scales: Multiples
    groups: np.ndarray
    least_response: float


class Equations:
    """The model in its non-centred form.

    ``forms`` has each free variable as a form in θ and the innovations.
    ``positive`` has the scales that must all be positive for the model to have a density.
    """

    def __init__(self, trace: Trace) -> None:
        self._trace, self._roles, roles = trace, trace.roles, trace.roles
        self.scalars, self.n_slots = trace.scalars, trace.n_slots
        self.forms = {variable: trace.leaves[variable] for variable in roles.theta}
        self.innovations: list[Innovations] = []
        self._positive = [Multiples(np.zeros(0), np.zeros(0, dtype=int))]
        self.observed: list[ObservedRows] = []
        for variable in [*roles.gaussian, *roles.observed]:
            with blaming(repr(variable.name)):
                if variable in roles.observed:
                    self.observed.append(self._observed(variable))
                else:
                    self.forms[variable] = self._gaussian(variable)
        self.positive = Multiples(*map(np.concatenate, zip(*self._positive, strict=True)))

    def _require_positive(self, variable: Variable, form: Form) -> Multiples:
        entries = form.multiples(self.scalars)
        moves = entries.scalars > 0
        if not (np.isfinite(entries.numbers) & (moves | (entries.numbers > 0))).all():
            raise NotUnderstood(f"The scale of {variable.name!r} is not positive and finite.")
        signed = np.unique(entries.scalars[moves] * np.sign(entries.numbers[moves]).astype(int))
        if np.isin(-signed, signed).any():
            raise NotUnderstood(f"The scale of {variable.name!r} is negative in some of its rows.")
        self._positive.append(Multiples(np.sign(signed).astype(float), np.abs(signed)))
        return entries

    def _mean(self, variable: Variable, shape: tuple[int, ...]) -> Form:
        """The traced mean, with each Gaussian entry replaced by its form in the innovations."""
        mean, slots = self._trace.mean(variable).trimmed(), self._trace.slots
        if mean.slots.any():
            unknowns = self._roles.dependence(parameters(variable)[0]).unknowns
            used = [item for item in unknowns if item in slots]
            forms = Form.stack([Form.of(1.0), *(self.forms[item] for item in used)])
            places = np.concatenate([[CONSTANT], *(slots[item].ravel() for item in used)])
            columns = forms.take(np.searchsorted(places, mean.slots))
            columns = columns.times(Multiples(np.ones(()), mean.scalars), self.scalars)
            mean = columns.mapped(mean.matrix, mean.shape)
        return mean.broadcast(shape)

    def _sd(self, variable: Variable, expression: Variable) -> Multiples:
        return self._require_positive(variable, self._trace.scale(variable, expression))

    def _matrices(self, variable: Variable) -> Form:
        """The covariance matrices of an ``MvNormal``."""
        cov = normal_parameters(variable).cov
        rows = self._roles.known[variable].shape[-1]
        if rows > LARGEST_MATRIX and (unknowns := self._roles.dependence(cov).unknowns):
            raise NotUnderstood(
                f"The covariance of {variable.name!r} depends on {quoted(unknowns)} and has {rows} "
                f"rows; an exact posterior takes {LARGEST_MATRIX}."
            )
        for node in toposort([cov], blockers=self._roles.model.basic_RVs):
            # PyMC's compiled density takes a given `chol` for the Cholesky factor, unchecked.
            if (given := squared_factor(node)) is None or not getattr(
                given.tag, "lower_triangular", False
            ):
                continue
            form = self._trace.scale(variable, given)
            if form.scaled(1 - np.tri(form.shape[-1])).matrix.nnz:
                raise NotUnderstood(f"The `chol` of {variable.name!r} is not lower triangular.")
            self._require_positive(variable, form.take(np.diagonal(form.positions, 0, -2, -1)))
        return self._trace.scale(variable, cov)

    def _pair(self, variable: Variable) -> tuple[Form, Form, int]:
        """The within variance, the covariance and the d of a ``CSNormal`` or a ``CSMean``."""
        normal = normal_parameters(variable)
        pair = self._trace.scale(variable, normal.cov)
        d = int(self._roles.fixed(normal.d, "d", variable))
        if normal.kappa is not None:
            kappa = Form.of(*self._sd(variable, normal.kappa))
            inverse = self._trace.scales.applied(np.reciprocal, [kappa], homogeneous=True)
            pair = self._trace.scales.product(pair, inverse[..., None])
        within, covariance = pair[..., 0] - pair[..., 1], pair[..., 1]
        self._require_positive(variable, within + covariance.scaled(d))
        return Form.of(*self._require_positive(variable, within)), covariance, d

    def _gaussian(self, variable: Variable) -> Form:
        """A Gaussian variable as its mean plus its scale times its innovations."""
        kind, tracer = op_type(variable), self._trace.scales
        slots, noise = self._trace.slots[variable], self._trace.leaves[variable]
        shape = slots.shape
        axes = tuple(range(-variable.owner.op.ndim_supp, 0)) if kind is ZeroSumNormalRV else ()
        self.innovations.append(Innovations(variable, slots, axes))
        if kind is FlatRV:
            return noise
        if kind is ZeroSumNormalRV:
            return noise.times(self._sd(variable, parameters(variable)[0]), self.scalars)
        mean = self._mean(variable, shape)
        if kind is NormalRV:
            noise = noise.times(self._sd(variable, parameters(variable)[1]), self.scalars)
        elif kind is MvNormalRV:
            lower = tracer.cholesky(self._matrices(variable))
            self._require_positive(variable, lower.take(np.diagonal(lower.positions, 0, -2, -1)))
            noise = tracer.dot(lower, noise[..., None])[..., 0]
        elif normal_parameters(variable).codes is not None:
            raise NotUnderstood(
                f"{variable.name!r} is long data that are not observed; for an exact posterior, "
                "add it to the model after sampling."
            )
        else:
            within, covariance, d = self._pair(variable)
            if kind is ScalarMeanRV:
                noise = tracer.product(noise, tracer.sqrt(within.scaled(1 / d) + covariance))
            else:
                level = noise.sum((-1,)).scaled(1 / shape[-1])
                between = within + covariance.scaled(shape[-1])
                noise = tracer.product(noise - level, tracer.sqrt(within)[..., None])
                noise += tracer.product(level, tracer.sqrt(between)[..., None])
        result = mean + noise
        if result.shape != shape or not np.isfinite(result.matrix.data).all():
            raise NotUnderstood(f"The prior of {variable.name!r} is not finite, or not its shape.")
        return result

    def _observed(self, variable: Variable) -> ObservedRows:
        values = self._roles.known[variable].astype(float)
        kind, shape, name = op_type(variable), values.shape, repr(variable.name)
        residuals = Form.of(values) - self._mean(variable, shape)
        present, groups = np.ones(shape, dtype=bool), residuals.positions
        if kind is NormalRV:
            scales = self._sd(variable, parameters(variable)[1]).take((..., None))
        elif kind is MvNormalRV:
            scales = self._matrices(variable).multiples(self.scalars)
            groups = group_numbers(shape)
        else:
            present, codes = ~np.isnan(values), normal_parameters(variable).codes
            codes = None if codes is None else self._roles.fixed(codes, "grouping", variable)
            groups = group_numbers(shape, codes)
            pair = [form.multiples(self.scalars) for form in self._pair(variable)[:2]]
            scales = Multiples(*(np.stack(side, axis=-1) for side in zip(*pair, strict=True)))
            if kind is not RowPairsRV:
                scales = scales.take((..., None, slice(None)))
            elif codes is not None:
                for side in scales:
                    require_shared(name, side.mT, codes)
        if not broadcasts_to(scales.numbers.shape[:-1], shape):
            raise NotUnderstood(f"{name} has more scales than values; make their shapes agree.")
        residuals = residuals.take(residuals.positions[present])
        if not (np.isfinite(residuals.matrix.data).all() and np.isfinite(scales.numbers).all()):
            raise NotUnderstood(f"{name} has a value, a mean or a covariate that is not finite.")
        scales = scales.broadcast((*shape, scales.numbers.shape[-1])).take(present)
        least_response = np.abs(values[present]).min(initial=np.inf)
        groups = np.broadcast_to(groups, shape)[present]
        return ObservedRows(variable, residuals, scales, groups, least_response)
