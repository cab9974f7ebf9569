"""The data of a PyMC model, as they stood when it was read."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pymc_cs._arguments.labels import as_numbers
from pymc_cs.exact.data.rows import SummarisedRows
from pymc_cs.exact.data.statistics import Statistics
from pymc_cs.exact.errors import ImproperPosteriorError
from pymc_cs.models.reading.residual import Residual
from pymc_cs.posterior.source import Contribution, NewRows, Source


@dataclass(frozen=True)
class Template:
    """How the model would treat more groups: its one likelihood, and its known part of the mean."""

    name: str
    residual: Residual
    offset: np.ndarray


class ModelSource(Source):
    def __init__(
        self,
        contributions: list[Contribution],
        terms: tuple[str, ...],
        d: int,
        template: Template | None,
    ) -> None:
        self._contributions = sorted(
            contributions, key=lambda contribution: not contribution.observed
        )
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

    def collinear_error(self, terms: list[str]) -> ValueError:
        return ImproperPosteriorError(
            f"The posterior is improper: the data do not determine {', '.join(map(repr, terms))}, "
            "whose prior is flat. Drop what is collinear or unused, or give it a proper prior."
        )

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
        width = template.residual.response.shape[-1]
        if values.ndim != 2 or values.shape[1] != width:
            raise ValueError(
                f"`new_data` must be groups × {width}, with NaN for absent members; got shape "
                f"{values.shape}."
            )
        if np.isinf(values).any():
            raise ValueError("`new_data` has an infinite value.")
        residual = replace(template.residual, response=values - template.offset)
        contribution = residual.contribution(
            f"{template.name}_{len(self._contributions)}", observed=True
        )
        return ModelSource(
            [*self._contributions, contribution], self.terms, self.single_d, template
        )

    def require_table(self, wanted: str) -> NoReturn:
        raise ValueError(
            f"This posterior comes from a PyMC model, and {wanted} need one from `fit`, which "
            "takes the same prior as `prior=posterior.prior`."
        )

    def new_rows(self, new_data: Any, groups: Any) -> NewRows:
        self.require_table("predictions")
