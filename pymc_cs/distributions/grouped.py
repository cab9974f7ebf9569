"""The op under the plain, nested and block normals, for wide data and for long."""

import traceback
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.layouts import GroupLayout, InvalidGroups, LongLayout, WideLayout
from pymc_cs.distributions.parameters import ending_in
from pymc_cs.distributions.symbolic import DrawnRV

__all__ = ["GroupedRV", "InvalidGroups", "LongRV"]


class GroupedRV(DrawnRV):
    """A normal variable of independent groups, in which NaN marks an absent member.

    Its parameters are ``mu``, ``cov``, ``d`` and the widths of a group, and its groups are its
    batch axes. A covariance structure gives ``log_densities`` and ``correlate``, for any layout.
    """

    #: Whether a last axis holds several outcomes of each member.
    has_outcomes = False

    @staticmethod
    def log_densities(layout: GroupLayout, value: Any, mu: Any, cov: Any, d: Any) -> TensorVariable:
        """The log density of each outermost group, with the layout's axes last."""
        raise NotImplementedError

    @staticmethod
    def correlate(layout: GroupLayout, noise: Any, cov: Any, d: Any) -> TensorVariable:
        """Errors with this covariance, from white noise."""
        raise NotImplementedError

    @staticmethod
    def checked(logp: TensorVariable, cov: Any, d: Any) -> TensorVariable:
        """``logp``, behind any check of the covariance that ``log_densities`` does not make."""
        return logp

    @classmethod
    def layout(cls, groups: TensorVariable) -> GroupLayout:
        return WideLayout(groups, cls.has_outcomes)

    @classmethod
    def logp(cls, value: Any, mu: Any, cov: Any, d: Any, groups: Any) -> TensorVariable:
        layout = cls.layout(groups)
        axes = tuple(range(-len(layout.axes), 0))
        total = cls.log_densities(layout, value, mu, cov, d).sum(axis=axes)
        is_infinite = pt.isinf(value).any(axis=tuple(range(layout.axes[0], 0)))
        return cls.checked(pt.switch(is_infinite, -np.inf, total), cov, d)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        mu, cov, d, groups = params
        shape = cls._value_shape(size, cov, groups)
        next_rng, noise = pm.Normal.dist(shape=shape, rng=rng).owner.outputs
        draws = mu + cls.correlate(cls.layout(groups), noise, cov, d)
        return next_rng, ending_in(draws, *noise.type.shape[-cls.ndim_supp :])

    @classmethod
    def support_point(cls, rv: Any, size: Any, *params: Any) -> TensorVariable:
        mu, cov, _, groups = params
        return pt.full(cls._value_shape(size, cov, groups), mu)

    @classmethod
    def _value_shape(cls, size: Any, cov: TensorVariable, groups: TensorVariable) -> tuple:
        outcomes = cov.type.shape[-1:] if cls.has_outcomes else ()
        return (*size, *cls.layout(groups).shape, *outcomes)


class LongRV(GroupedRV):
    """The same for long data: the last parameter has the group codes of the rows."""

    #: Whether ``cov`` has a covariance for each row, which is the same throughout a group.
    by_row = False
    #: The label of each group code, where the groups were given as labels.
    labels: pd.Index | None = None

    @classmethod
    def layout(cls, groups: TensorVariable) -> LongLayout:
        return LongLayout(groups, cls.has_outcomes, cls.by_row)

    @classmethod
    def logp(cls, value: Any, mu: Any, cov: Any, d: Any, groups: Any) -> TensorVariable:
        _warn_if_taken_for_pointwise()
        return super().logp(value, mu, cov, d, groups)

    def group_codes(self, *params: Any) -> TensorVariable:
        """For each row, the code of its outermost group."""
        return self.layout(params[-1]).codes[-1]

    def logp_by_group(self, value: Any, *params: Any) -> TensorVariable:
        """The log density of each group along the last axis, in the order of the codes."""
        mu, cov, d, codes = params
        return self.log_densities(self.layout(codes), value, mu, cov, d)


def _warn_if_taken_for_pointwise() -> None:
    """Warn if PyMC is computing a log-likelihood of long data, for which it has no hook."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name != "compute_log_density":
            continue
        # PyMC builds the density of every variable, whichever were asked for.
        is_long = (isinstance(item.owner.op, LongRV) for item in frame.f_locals.get("vars", ()))
        if frame.f_locals.get("kind") == "likelihood" and any(is_long):
            warnings.warn(
                "PyMC's log-likelihood of long data is one total, which az.loo and az.compare "
                "take for a single observation. For one value per group, draw with "
                "cs.sample(log_likelihood=True), which takes any model and pm.sample's keywords.",
                stacklevel=2,
            )
