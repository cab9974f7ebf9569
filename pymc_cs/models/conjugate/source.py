"""The data of a PyMC model, as they stood when it was read."""

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers
from pymc_cs.engine.data.rows import RandomTerm, RepeatedRows, Rows, SummarisedRows
from pymc_cs.engine.data.statistics import Statistics
from pymc_cs.models.conjugate.normals import NormalRows
from pymc_cs.models.reading.variables import undetermined
from pymc_cs.posterior.source import Contribution, NewRows, Source


class ModelSource(Source):
    """A model's rows, observed ones first. ``update`` gives new groups the ``template``'s mean."""

    def __init__(
        self,
        contributions: list[Contribution],
        terms: tuple[str, ...],
        d: int,
        template: NormalRows | None,
    ) -> None:
        self._contributions, self._template, self.terms, self.d = contributions, template, terms, d
        statistics = [item.statistics() for item in contributions]
        self.rows = SummarisedRows(Statistics.stack([Statistics.empty(len(terms)), *statistics]))
        observed = [item.name for item in contributions if item.observed]
        n_groups = sum(len(item.sizes) for item in statistics[: len(observed)])
        self.sizes, self.labels = [self.rows.statistics.sizes[:n_groups]], [pd.RangeIndex(n_groups)]
        self.log_constant = float(sum(np.sum(item.log_jacobians) for item in contributions))
        self.description = f"a PyMC model that observes {', '.join(observed) or 'nothing'}"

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
        added = contribution_of(normal, 1 + np.arange(len(self.terms)))
        added = replace(added, name=f"{added.name}_{len(self._contributions)}")
        contributions = sorted([*self._contributions, added], key=lambda item: not item.observed)
        return ModelSource(contributions, self.terms, self.single_d, template)

    def require_table(self, wanted: str) -> NoReturn:
        raise ValueError(
            f"This posterior comes from a PyMC model, and {wanted} need one from `fit`, which "
            "takes the same prior as `prior=posterior.prior`."
        )

    def new_rows(self, new_data: Any, groups: Any) -> NewRows:
        self.require_table("predictions")


def contribution_of(normal: NormalRows, slots: np.ndarray) -> Contribution:
    """A normal variable as the engine's rows, with a column for each of these slots."""
    rows: Rows
    if normal.is_repeated and normal.present.all() and normal.present.size:
        design = np.empty((width := normal.values.shape[-1], len(slots)))
        for index, slot in enumerate(slots):
            design[:, index] = normal.mean.column(slot).ravel() / np.sqrt(normal.multiples.item())
        rows = RepeatedRows(normal.checked(design), normal.response().reshape(-1, width))
    else:
        normal.require_room(len(slots))
        columns = [normal.covariate(slot) for slot in slots]
        # Innermost first: levels that these data do not tell apart keep their order.
        rows = Rows([*columns, normal.response()], [*map(RandomTerm, normal.codes[::-1])])
    log_jacobians = normal.log_jacobians + np.log(normal.mean_of or 1) / 2
    return Contribution(normal.variable.name, rows, normal.observed, log_jacobians, normal.mean_of)
