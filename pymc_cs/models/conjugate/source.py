"""The data of a PyMC model, as they stood when it was read."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers
from pymc_cs.engine.data.rows import RandomTerm, RepeatedRows, Rows, SummarisedRows
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.models.conjugate.matching import MatchedPart
from pymc_cs.models.conjugate.part import undetermined
from pymc_cs.models.conjugate.normals import Residuals
from pymc_cs.posterior.source import Contribution, NewRows, Source


class ModelSource(Source):
    """Observed ``contributions`` come first. ``template`` is how the model treats more groups."""

    def __init__(
        self,
        contributions: list[Contribution],
        terms: tuple[str, ...],
        d: int,
        template: Residuals | None,
    ) -> None:
        self._contributions = contributions
        self._template, self.terms, self.d = template, terms, d
        parts = [contribution.statistics() for contribution in self._contributions]
        self.rows = SummarisedRows(Statistics.stack([Statistics.empty(len(terms)), *parts]))
        observed = [
            contribution.name for contribution in self._contributions if contribution.observed
        ]
        n_groups = sum(len(part.sizes) for part in parts[: len(observed)])
        self.sizes, self.labels = [self.rows.statistics.sizes[:n_groups]], [pd.RangeIndex(n_groups)]
        self.log_constant = float(
            sum(np.sum(contribution.log_jacobians) for contribution in contributions)
        )
        self.description = f"a PyMC model that observes {', '.join(observed) or 'nothing'}"

    @classmethod
    def of(cls, part: MatchedPart) -> "ModelSource":
        contributions = [
            _contribution(item, item.variable.name, part.slots) for item in part.normals
        ]
        observed = [item for item in part.normals if item.observed]
        template = observed[0] if len(observed) == 1 and _is_repeated(observed[0]) else None
        return cls(contributions, part.terms, int(part.prior.d), template)

    def collinear_error(self, terms: list[str]) -> ValueError:
        return undetermined(terms)

    def contributions(self) -> list[Contribution]:
        return self._contributions

    def extended(self, new_data: Any, groups: Any) -> "ModelSource":
        template = self._template
        if template is None or groups is not None:
            raise ValueError(
                "A posterior from a PyMC model can be updated with a groups × members array only, "
                "and only if the model has one observed variable whose groups all have the same "
                "mean. Otherwise, add the data to the model and call `recognize` again."
            )
        values = np.atleast_2d(as_numbers(new_data, "new_data"))
        width = template.values.shape[-1]
        if values.ndim != 2 or values.shape[1] != width:
            raise ValueError(
                f"`new_data` must be groups × {width}, with NaN for absent members; got shape "
                f"{values.shape}."
            )
        if np.isinf(values).any():
            raise ValueError("`new_data` has an infinite value.")
        normal = replace(template, values=values, present=~np.isnan(values))
        name = f"{template.variable.name}_{len(self._contributions)}"
        added = _contribution(normal, name, 1 + np.arange(len(self.terms)))
        contributions = sorted([*self._contributions, added], key=lambda item: not item.observed)
        return ModelSource(contributions, self.terms, self.single_d, template)

    def require_table(self, wanted: str) -> NoReturn:
        raise ValueError(
            f"This posterior comes from a PyMC model, and {wanted} need one from `fit`, which "
            "takes the same prior as `prior=posterior.prior`."
        )

    def new_rows(self, new_data: Any, groups: Any) -> NewRows:
        self.require_table("predictions")


def _is_repeated(normal: Residuals) -> bool:
    """Whether the data are wide, and all their groups have the same mean and covariance."""
    is_wide = normal.labels is None and normal.n_member_axes == 1
    return is_wide and np.prod(normal.mean.shape[:-1]) == normal.multiples.size == 1


def _contribution(normal: Residuals, name: str, slots: np.ndarray) -> Contribution:
    rows: Rows
    if _is_repeated(normal) and normal.present.all() and normal.present.size:
        design = np.empty((width := normal.values.shape[-1], len(slots)))
        for index, slot in enumerate(slots):
            design[:, index] = normal.mean.column(slot).ravel() / np.sqrt(normal.multiples.item())
        rows = RepeatedRows(normal.checked(design), normal.response().reshape(-1, width))
    else:
        columns = [normal.covariate(slot) for slot in slots]
        rows = Rows([*columns, normal.response()], [RandomTerm(normal.codes[0])])
    log_jacobians = normal.log_jacobians + np.log(normal.mean_of or 1) / 2
    return Contribution(name, rows, normal.observed, log_jacobians, normal.mean_of)
