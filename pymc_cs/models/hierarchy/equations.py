"""A model's normal variables as one linear system: residuals in the innovations, and errors.

Every Gaussian variable is written as its mean plus its scale times innovations, which are standard
normal or flat. So centred and non-centred models come out the same.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pymc.distributions.continuous import FlatRV
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.basic import LogNormalRV, MvNormalRV, NormalRV

from pymc_cs.distributions.long_normal import RowPairsRV
from pymc_cs.distributions.mean import ScalarMeanRV
from pymc_cs.distributions.nested.forms import LongNestedRV
from pymc_cs.distributions.nested.strata import rows_per_group
from pymc_cs.engine.linalg import distinct_rows
from pymc_cs.models.hierarchy.imputation import Imputation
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

    ``scales`` has for each row its sd; or for a kind of ``CSNormal`` its within variance and each
    level's component; or for an ``MvNormal``, which has its groups' rows together, its row of the
    covariance matrix. ``groups`` is rows × levels, from the finest out.
    ``least_response`` is the least absolute value observed, whose rounding is in every residual.
    An ``MvNormal`` keeps its gaps, as empty rows that are not ``present``. ``log_jacobians`` are
    those of taking the logs of a ``LogNormal``.
    """

    variable: Variable
    residuals: Form
    scales: Multiples
    groups: np.ndarray
    least_response: float
    present: np.ndarray
    log_jacobians: np.ndarray

    def take(self, rows: np.ndarray) -> "ObservedRows":
        return replace(
            self,
            residuals=self.residuals[rows],
            scales=self.scales.take(rows),
            groups=self.groups[rows],
            present=self.present[rows],
            log_jacobians=self.log_jacobians[rows],
        )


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
        self.imputations: list[Imputation] = []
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

    def _nested(self, variable: Variable) -> tuple[Multiples, np.ndarray]:
        """The components of a fit's ``NestedCSNormal``, and its groups from the finest out."""
        normal = normal_parameters(variable)
        entries = self._trace.scale(variable, normal.cov)
        d = self._roles.fixed(normal.d, "d", variable)
        steps = np.eye(len(d) + 1) - np.eye(len(d) + 1, k=1)
        components = entries.mapped(steps, entries.shape)
        strata = components.mapped(np.tri(len(steps)) * rows_per_group(d), entries.shape)
        self._require_positive(variable, strata)
        codes = self._roles.fixed(normal.codes, "grouping", variable).T
        groups = [distinct_rows(codes[:, :depth])[1] for depth in range(len(d), 0, -1)]
        return components.multiples(self.scalars), np.column_stack(groups)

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
        if kind is LogNormalRV:
            if not np.all(values > 0):
                raise NotUnderstood(f"The LogNormal {name} has a value that is not positive.")
            values = np.log(values)
        is_gap, mean = np.zeros(shape, dtype=bool), self._mean(variable, shape)
        residuals = Form.of(values) - mean
        for gaps in (item for item in self._roles.gaps if item.whole is variable):
            is_gap = np.isnan(values)
            residuals = Form.of(np.nan_to_num(values)) - mean.scaled(~is_gap)
            matrices = self._matrices(variable).multiples(self.scalars)
            self.imputations.append(Imputation(gaps, mean, matrices))
        present, groups = np.ones(shape, dtype=bool), residuals.positions
        inner = np.zeros((present.size, 0), dtype=int)
        if kind in (NormalRV, LogNormalRV):
            scales = self._sd(variable, parameters(variable)[1]).take((..., None))
        elif kind is MvNormalRV:
            scales = self._matrices(variable).multiples(self.scalars)
            groups = group_numbers(shape)
        elif kind is LongNestedRV:
            scales, inner = self._nested(variable)
            groups, inner = inner[:, -1], inner[:, :-1]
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
        least_response = np.abs(values[present & ~is_gap]).min(initial=np.inf)
        groups = np.column_stack([inner[present.ravel()], np.broadcast_to(groups, shape)[present]])
        log_jacobians = -values.ravel() if kind is LogNormalRV else np.zeros(residuals.size)
        return ObservedRows(
            variable, residuals, scales, groups, least_response, ~is_gap[present], log_jacobians
        )
