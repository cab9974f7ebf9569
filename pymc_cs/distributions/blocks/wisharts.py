"""What the two block priors share: Wishart eigenblocks, and their transform to real numbers."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import ParameterValueError
from pytensor.tensor.variable import TensorVariable

from pymc_cs.distributions import cone_prior
from pymc_cs.distributions.blocks import algebra
from pymc_cs.distributions.blocks.matrices import (
    diagonal,
    gram,
    invert_lower,
    is_valid,
    product,
    whitener,
)
from pymc_cs.distributions.parameters import (
    as_pair,
    as_size,
    current_value,
    ending_in,
    require_last_lengths,
)
from pymc_cs.engine.outcomes.wishart import is_positive_definite


class BlockRV(cone_prior.ConeRV):
    """A random pair of blocks whose eigenblocks are Wisharts, or the inverses of Wisharts.

    Both are built from Bartlett's lower triangular factor A, whose entries are independent: normal
    below the diagonal, and on it the roots of gammas.
    """

    extended_signature = "[rng],[size],(),(2),(2,q,q)->[rng],(2,q,q)"
    is_precision: bool

    @classmethod
    def draw(cls, rng: Any, size: tuple, *params: Any) -> tuple[Any, TensorVariable]:
        d, alpha, lam = params
        q = lam.type.shape[-1]
        rng, gammas = pm.Gamma.dist(
            _shapes(alpha, q), 1, shape=(*size, 2, q), rng=rng
        ).owner.outputs
        rng, noise = pm.Normal.dist(0, 0.5**0.5, shape=(*size, 2, q, q), rng=rng).owner.outputs
        bartlett = noise * np.tri(q, k=-1) + pt.sqrt(gammas)[..., None] * np.eye(q)
        return rng, cls.from_bartlett(bartlett, d, lam)

    @classmethod
    def scale_cholesky(cls, d: TensorVariable, lam: TensorVariable) -> TensorVariable:
        """The Cholesky factor C for which each eigenblock of the covariance is C·(AᵀA)⁻¹·Cᵀ."""
        multipliers = cone_prior.multipliers(d)[:, None, None]
        return pt.linalg.cholesky(lam / multipliers if cls.is_precision else lam * multipliers)

    @classmethod
    def from_bartlett(cls, bartlett: Any, d: TensorVariable, lam: TensorVariable) -> TensorVariable:
        bartlett = ending_in(bartlett, *lam.type.shape[-3:])
        if cls.is_precision:
            root = product(bartlett, invert_lower(cls.scale_cholesky(d, lam)))
        else:
            root = product(cls.scale_cholesky(d, lam), invert_lower(bartlett)).mT
        return algebra.to_blocks(gram(root), d).astype("floatX")

    @classmethod
    def to_bartlett(cls, value: Any, d: TensorVariable, lam: TensorVariable) -> tuple[Any, Any]:
        """Each eigenblock's Bartlett factor A, and whether that eigenblock is in the support."""
        value = ending_in(value, *lam.type.shape[-3:])
        eigenblocks, scale_cholesky = algebra.to_eigenblocks(value, d), cls.scale_cholesky(d, lam)
        if cls.is_precision:
            # With the outcomes reversed, Cholesky gives the lower M of MᵀM.
            lower = invert_lower(whitener(eigenblocks[..., ::-1, ::-1]))[..., ::-1, ::-1].mT
        else:
            lower = whitener(eigenblocks)
        return product(lower, scale_cholesky), is_valid(eigenblocks, lower)

    @classmethod
    def log_jacobian(cls, log_gammas: Any, d: Any, lam: TensorVariable) -> TensorVariable:
        """The log Jacobian of the blocks' distinct entries in ``BlockTransform``'s coordinates."""
        q, sign = lam.type.shape[-1], 1 if cls.is_precision else -1
        log_scales = 2 * pt.log(diagonal(cls.scale_cholesky(d, lam)))
        powers = np.arange(q) + (1 if cls.is_precision else -q)
        terms = powers * log_gammas - sign * (q + 1) / 2 * log_scales
        return terms.sum(axis=(-2, -1)) - q * (q + 1) / 2 * pt.log(d.astype("floatX"))

    @classmethod
    def support_point(cls, rv: Any, size: Any, d: Any, alpha: Any, lam: Any) -> TensorVariable:
        """A point in the bulk, which unlike the mean exists for every shape."""
        q, multipliers = lam.type.shape[-1], cone_prior.multipliers(d)[:, None, None]
        ratio = lam / (alpha[..., None, None] + (q - 1) / 2)
        if cls.is_precision:
            ratio = gram(whitener(ratio))
        return pt.full((*size, 2, q, q), algebra.to_blocks(multipliers * ratio, d), dtype="floatX")

    @classmethod
    def logp(cls, value: Any, d: Any, alpha: Any, lam: Any) -> TensorVariable:
        q = lam.type.shape[-1]
        bartlett, inside = cls.to_bartlett(value, d, lam)
        log_gammas, shapes = 2 * pt.log(diagonal(bartlett)), _shapes(alpha, q)
        # The density of the transform's coordinates, from which its Jacobian is then taken out.
        terms = (shapes + np.arange(q) / 2) * log_gammas - pt.gammaln(shapes)
        terms -= pt.square(bartlett).sum(axis=-1) + np.arange(q) / 2 * np.log(np.pi)
        total = terms.sum(axis=(-2, -1)) - cls.log_jacobian(log_gammas, d, lam)
        return check_parameters(
            pt.switch(inside.all(axis=-1), total, -np.inf),
            d >= 2,
            alpha > 0,
            is_valid(lam, cls.scale_cholesky(d, lam)),
            msg="d >= 2, alpha > 0, lam symmetric and positive definite",
        )


def _shapes(alpha: TensorVariable, q: int) -> TensorVariable:
    """The shapes of the gammas on the diagonal of the Bartlett factor."""
    return alpha[..., None] + np.arange(q) / 2


def read_parameters(name: str, d: Any, alpha: Any, lam: Any, kwargs: dict[str, Any]) -> list[Any]:
    """The checked d, alpha and lam of the block prior called ``name``."""
    lam = algebra.as_blocks("lam", lam)
    if (now := current_value(lam)) is not None and not is_positive_definite(now):
        raise ParameterValueError("Each matrix of `lam` must be symmetric and positive definite.")
    reason = f"A {name} value is a (diagonal, off-diagonal) pair of blocks"
    require_last_lengths(lam.type.shape[-3:], kwargs, reason)
    return [as_size("d", d), as_pair("alpha", alpha), lam]


class BlockTransform(Transform):
    """Each eigenblock as q·(q + 1)/2 numbers: each outcome's regression on those before it.

    They are the log of each residual precision, and the slopes. Given the precisions, the slopes
    are normal and independent between outcomes, in the prior and in a conjugate posterior. They
    are measured against the prior's scale, so that NUTS sees no units.
    """

    name = "blocks"
    ndim_supp = 3

    def __init__(self, family: type[BlockRV]) -> None:
        self.family = family

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        _rng, _size, d, _alpha, lam = inputs
        bartlett = self.family.to_bartlett(value, d, lam)[0]
        roots = diagonal(bartlett)
        rows, columns = np.tril_indices(lam.type.shape[-1], -1)
        slopes = (bartlett / roots[..., None])[..., rows, columns]
        return pt.concatenate([2 * pt.log(roots), slopes], axis=-1).astype("floatX")

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        _rng, _size, d, _alpha, lam = inputs
        q = lam.type.shape[-1]
        below, places = np.tri(q, k=-1), np.zeros((q, q), dtype=int)
        places[below > 0] = np.arange(q, q * (q + 1) // 2)
        slopes = value[..., places] * below + np.eye(q)
        return self.family.from_bartlett(pt.exp(value[..., :q, None] / 2) * slopes, d, lam)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        _rng, _size, d, _alpha, lam = inputs
        return self.family.log_jacobian(value[..., : lam.type.shape[-1]], d, lam)


@_default_transform.register(BlockRV)
def _block_transform(op: BlockRV, rv: TensorVariable) -> BlockTransform:
    return BlockTransform(type(op))
