"""Which group each value of a normal variable belongs to, in wide data and in long."""

import numpy as np

from pymc_cs.distributions.long_normal import MIXED_PAIRS
from pymc_cs.models.reading.variables import NotUnderstood


def group_numbers(
    shape: tuple[int, ...], codes: np.ndarray | None = None, n_member_axes: int = 1
) -> np.ndarray:
    """The groups' flat positions, in an array that broadcasts to rows of this shape.

    In wide data, a group's members fill the last axes. In long data, ``codes`` labels the last.
    """
    batch = shape[: len(shape) - n_member_axes]
    numbers = np.arange(np.prod(batch, dtype=int)).reshape((*batch, *[1] * n_member_axes))
    return numbers if codes is None else numbers * (int(codes.max()) + 1) + codes


def require_shared(name: str, values: np.ndarray, codes: np.ndarray) -> None:
    """Refuse what describes a row's pair, along the last axis, and differs within a group."""
    member = np.zeros(codes.max() + 1, dtype=np.intp)
    member[codes] = np.arange(len(codes))
    if not np.allclose(values, values[..., member[codes]], rtol=1e-12, atol=0):
        raise NotUnderstood(f"{name} has no density. {MIXED_PAIRS}")


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(length in (1, wanted) for length, wanted in pairs)
