"""Pairs of q×q blocks, of shape (..., 2, q, q), and the priors that are written in them."""

import numpy as np

from pymc_cs.engine import cone
from pymc_cs.engine.outcomes.wishart import BlockPrior, InverseWishart
from pymc_cs.engine.prior import scale_multipliers


def inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverses of positive definite matrices, which come out exactly symmetric."""
    whiteners = np.linalg.inv(np.linalg.cholesky(matrices))
    return whiteners.mT @ whiteners


def inverse_blocks(blocks: np.ndarray, d: int) -> np.ndarray:
    """The (diagonal, off-diagonal) blocks of the inverse of the matrix for d members."""
    between, within = cone.eigenvalues(blocks[..., 0, :, :], blocks[..., 1, :, :], d)
    return np.stack(cone.entries(inverse(between), inverse(within), d), axis=-3)


def block_prior(d: int, alpha: np.ndarray, lam: np.ndarray, is_precision: bool) -> BlockPrior:
    """The prior that ``BlockCSCovariance`` or ``BlockCSPrecision`` puts on the eigenblocks."""
    multipliers = np.reshape(scale_multipliers(d), (2, 1, 1))
    roots = np.linalg.cholesky(lam / multipliers if is_precision else lam * multipliers).mT
    between, within = map(InverseWishart.of_shape, alpha.tolist(), roots)
    return BlockPrior(between, within)
