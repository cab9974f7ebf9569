"""The ops behind ``NestedCSNormal``: for wide data, long data, and a ``cov`` in each row."""

from functools import cache
from typing import Any

from pymc.distributions.dist_math import check_parameters
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions.chain import ChainRV
from pymc_cs.distributions.grouped import LongRV
from pymc_cs.distributions.nested import strata


class NestedRV(ChainRV):
    name = "NestedCSNormal"

    @staticmethod
    def checked(logp: TensorVariable, cov: Any, d: Any) -> TensorVariable:
        is_positive = strata.to_eigenvalues(cov, d) > 0
        return check_parameters(logp, is_positive, msg="cov is positive definite for groups of d")


def _wide_signature(depth: int) -> str:
    of_mu, of_value = (",".join(f"{axis}{level}" for level in range(depth)) for axis in "mn")
    return f"[rng],[size],({of_mu}),(k),(l),(l)->[rng],({of_value})"


class WideNestedRV(NestedRV):
    extended_signature = _wide_signature(2)


class LongNestedRV(NestedRV, LongRV):
    extended_signature = "[rng],[size],(m),(k),(l),(l,n)->[rng],(n)"


class RowNestedRV(NestedRV, LongRV):
    extended_signature = "[rng],[size],(m),(n,k),(l),(l,n)->[rng],(n)"
    by_row = True


@cache
def wide_op(depth: int) -> type[WideNestedRV]:
    """The op for wide data of this depth. PyMC reads a value's number of axes from its class."""
    signature = {"extended_signature": _wide_signature(depth)}
    return WideNestedRV if depth == 2 else type("WideNestedRV", (WideNestedRV,), signature)


def is_nested_normal(op: Any) -> bool:
    """Whether this is a wide or a long op, by exact type: a subclass may have another density."""
    return type(op) is (wide_op(op.ndim_supp) if isinstance(op, WideNestedRV) else LongNestedRV)
