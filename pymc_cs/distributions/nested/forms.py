"""The two ops behind ``NestedCSNormal``: one for wide data, and one for long."""

from functools import cache
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.graph.basic import Constant
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.grouped import GroupedRV, LongRV, warn_if_taken_for_pointwise
from pymc_cs.distributions.nested import chain
from pymc_cs.distributions.nested.layouts import Long, Wide
from pymc_cs.distributions.symbolic import print_name


def _wide_signature(depth: int) -> str:
    of_mu, of_value = (",".join(f"{axis}{level}" for level in range(depth)) for axis in "mn")
    return f"[rng],[size],({of_mu}),(k),(l),(l)->[rng],({of_value})"


class WideNestedRV(GroupedRV):
    name = "NestedCSNormal"
    extended_signature = _wide_signature(2)
    _print_name = print_name(name)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        mu, cov, d, widths = params
        next_rng, noise = pm.Normal.dist(shape=(*size, *_lengths(widths)), rng=rng).owner.outputs
        return next_rng, mu + chain.correlate(Wide(d.type.shape[0]), noise, cov, d)


class WideNested(Continuous):
    rv_type = WideNestedRV
    rv_op = WideNestedRV.rv_op

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, d: Any, widths: Any) -> TensorVariable:
        return pt.full((*size, *_lengths(widths)), mu)

    def logp(value: Any, mu: Any, cov: Any, d: Any, widths: Any) -> TensorVariable:
        layout = Wide(d.type.shape[0])
        logp = chain.logp_by_group(layout, value, mu, cov, d).sum(tuple(range(-layout.depth, 0)))
        return chain.checked(layout, logp, value, cov, d)


@cache
def wide_form(depth: int) -> type[WideNested]:
    """PyMC reads the number of a value's axes from its class, so each depth needs one."""
    if depth == 2:
        return WideNested
    signature = {"extended_signature": _wide_signature(depth)}
    op_type: Any = type(WideNestedRV.__name__, (WideNestedRV,), signature)
    return type(WideNested.__name__, (WideNested,), {"rv_type": op_type, "rv_op": op_type.rv_op})


def _lengths(widths: TensorVariable) -> list[Any]:
    return widths.data.tolist() if isinstance(widths, Constant) else list(widths)


class LongNestedRV(LongRV):
    name = "NestedCSNormal"
    extended_signature = "[rng],[size],(m),(k),(l),(l,n)->[rng],(n)"
    _print_name = print_name(name)

    def group_codes(self, *params: Any) -> TensorVariable:
        return params[-1][0]

    def logp_by_group(self, value: Any, *params: Any) -> TensorVariable:
        mu, cov, d, codes = params
        return chain.logp_by_group(Long(codes), value, mu, cov, d)

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        mu, cov, d, codes = params
        n_rows = codes.type.shape[1] or codes.shape[1]
        next_rng, noise = pm.Normal.dist(shape=(*size, n_rows), rng=rng).owner.outputs
        return next_rng, mu + chain.correlate(Long(codes), noise, cov, d)


class LongNested(Continuous):
    rv_type = LongNestedRV
    rv_op = LongNestedRV.rv_op

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
        return pt.full((*size, codes.shape[1]), mu)

    def logp(value: Any, mu: Any, cov: Any, d: Any, codes: Any) -> TensorVariable:
        warn_if_taken_for_pointwise()
        layout = Long(codes)
        total = chain.logp_by_group(layout, value, mu, cov, d).sum(axis=-1)
        return chain.checked(layout, total, value, cov, d)


def is_nested_normal(op: Any) -> bool:
    """By exact type, since a subclass may have a density of its own."""
    if isinstance(op, WideNestedRV):
        return type(op) is wide_form(op.ndim_supp).rv_type
    return type(op) is LongNestedRV
