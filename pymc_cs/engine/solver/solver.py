"""The solver: given θ, the marginal likelihood, and the normal for the coefficients and effects.

Each block of rows has a well-scaled basis Q with z = Q·R, so that a covariate or a response may
have any offset. Its covariance V gives a root U of QᵀV⁻¹Q. The blocks' U·R and the coefficients'
prior are then the rows of an ordinary least-squares problem, whose Cholesky factor has it all.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_cs.engine.data.rows import Rows
from pymc_cs.engine.data.slopes import SlopeSums
from pymc_cs.engine.data.sums import GroupSums
from pymc_cs.engine.linalg import cholesky_or_nan
from pymc_cs.engine.mixed_model import Covariance, MixedModel
from pymc_cs.engine.normal import LOG_2PI
from pymc_cs.engine.solver.absorption import Absorption, Progress
from pymc_cs.engine.solver.choosing import absorber_of
from pymc_cs.engine.solver.effects import condition_on_zero_sums, draw_effects
from pymc_cs.engine.solver.residuals import residual_whitener, smallest_sd
from pymc_cs.engine.solver.slope_effects import SlopeEffects
from pymc_cs.engine.solver.slopes import EffectAbsorption, SlopeAbsorption


class Decomposition(NamedTuple):
    """At n points: log |V|, and the upper Cholesky factor of zᵀV⁻¹z plus β's prior precision.

    Both are NaN at a point where V is not valid.
    """

    log_determinant: np.ndarray
    cholesky: np.ndarray

    @property
    def pivots(self) -> np.ndarray:
        """The squared diagonal. Its last entry is the residual sum of squares."""
        return np.diagonal(self.cholesky, 0, 1, 2) ** 2

    def coefficients(self, scores: np.ndarray) -> np.ndarray:
        """β for standard normal ``scores`` (n × p); zeros give the estimate."""
        cholesky, p = self.cholesky, self.cholesky.shape[1] - 1
        beta = cholesky[:, :p, p] + scores
        if len(cholesky) == 1 and p:
            return solve_triangular(cholesky[0, :p, :p], beta.T, check_finite=False).T
        for at in reversed(range(p)):  # back substitution, as NumPy has no batched one
            beta[:, at] -= np.sum(cholesky[:, at, at + 1 : p] * beta[:, at + 1 :], axis=1)
            beta[:, at] /= cholesky[:, at, at]
        return beta


class Solver:
    def __init__(self, model: MixedModel) -> None:
        self.model, precisions = model, model.prior_precisions
        self._blocks = [
            _BlockSolver(rows, has_full_rank=precisions is None) for rows in model.blocks
        ]
        self._prior = None if precisions is None else np.diag(np.sqrt(np.append(precisions, 0)))
        self._without_parameters: Decomposition | None = None

    def cost(self, with_effects: bool = False) -> float:
        """Roughly, the operations that one point takes among many."""
        return sum(block.cost(with_effects) for block in self._blocks)

    def decompose(self, points: np.ndarray, progress: Progress | None = None) -> Decomposition:
        """With no parameters there is one decomposition, however many points."""
        if self._without_parameters is not None:
            return self._without_parameters
        if len(parts := self.model.structure.in_blocks(len(points))) > 1:
            found = (self.decompose(points[at], progress) for at in parts)
            return Decomposition(*map(np.concatenate, zip(*found, strict=True)))
        is_fixed = not self.model.structure.n_parameters
        covariances = self.model.structure.covariances(points[:1] if is_fixed else points)
        pairs = zip(self._blocks, covariances, strict=True)
        logs, rows = zip(*(block.whitened(given, progress) for block, given in pairs), strict=True)
        if self._prior is None:
            return Decomposition(logs[0], rows[0])
        prior = np.broadcast_to(self._prior, (len(logs[0]), *self._prior.shape))
        cholesky = np.linalg.qr(np.concatenate([*rows, prior], axis=1), mode="r")
        result = Decomposition(np.sum(logs, axis=0), np.asarray(cholesky))
        self._without_parameters = result if is_fixed else None
        return result

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """The log density of y given θ alone. A flat coefficient counts with density 1."""
        decomposition, precisions = self.decompose(points), self.model.prior_precisions
        pivots = decomposition.pivots
        proper = np.zeros(0) if precisions is None else precisions[precisions > 0]
        dof = sum(rows.n_rows for rows in self.model.blocks) - (pivots.shape[1] - 1 - len(proper))
        deviance = (
            decomposition.log_determinant + np.log(pivots[:, :-1]).sum(axis=1) + pivots[:, -1]
        )
        return -(deviance + dof * LOG_2PI - np.log(proper).sum()) / 2

    def undetermined(self, point: np.ndarray) -> np.ndarray:
        """The positions of some flat coefficients that are collinear at this point, if any are."""
        precisions = self.model.prior_precisions
        if precisions is None or not (flat := np.flatnonzero(precisions == 0)).size:
            return np.zeros(0, dtype=int)
        pairs = zip(self._blocks, self.model.structure.covariances(point[None]), strict=True)
        design = np.vstack([block.in_basis(given)[0][:, flat] for block, given in pairs])
        design = np.vstack([design / np.linalg.norm(design, axis=0), np.zeros((len(flat),) * 2)])
        _, singular, directions = np.linalg.svd(np.nan_to_num(design), full_matrices=False)
        return flat[(np.abs(directions[-1]) > 1e-6) & (singular[-1] < 1e-11)]

    def lost_to_rounding(self, points: np.ndarray, least_response: float) -> np.ndarray:
        """Whether the residual sds are so small, at each point, that rounding may pass for data.

        ``least_response`` is the smallest |y| before anything was taken off it.
        """
        decomposition = self.decompose(points)
        p = decomposition.cholesky.shape[1] - 1
        estimate = decomposition.coefficients(np.zeros((len(points), p)))
        lost = np.isnan(decomposition.log_determinant)
        for block, given in zip(
            self._blocks, self.model.structure.covariances(points), strict=True
        ):
            lost = lost | block.lost_to_rounding(given, estimate, least_response)
        return lost

    def draw_effects(
        self,
        points: np.ndarray,
        beta: np.ndarray,
        rng: np.random.Generator,
        scale: np.ndarray | float = 1.0,
        progress: Progress | None = None,
    ) -> list[list[np.ndarray]]:
        """For each term of each block, n × groups, given θ and β. ``scale`` multiplies V.

        With slopes, the effects have one more axis, for their columns.
        """
        if len(parts := self.model.structure.in_blocks(len(points))) > 1:
            scales = np.broadcast_to(scale, len(points))
            found = (self.draw_effects(points[x], beta[x], rng, scales[x], progress) for x in parts)
            by_block = zip(*found, strict=True)
            return [[*map(np.concatenate, zip(*block, strict=True))] for block in by_block]
        pairs = zip(self._blocks, self.model.structure.covariances(points), strict=True)
        return [block.draw_effects(given, beta, scale, rng, progress) for block, given in pairs]


# Nothing is left of the cross products' digits by this ratio, so V counts as not valid there.
_LARGEST_RATIO = 1e30
# The same for crossed terms, of a ratio times the weight of all the rows.
_LARGEST_CROSSED = 1e14
_EPS = np.finfo(float).eps


class _BlockSolver:
    """The basis is that of the whitened columns if X has full rank, and otherwise from QR."""

    def __init__(self, rows: Rows, has_full_rank: bool) -> None:
        self._rows, weights = rows, rows.residual.weights
        self._log_weights = 0.0 if weights is None else np.log(weights).sum()
        self._summed = [index for index, term in enumerate(rows.terms) if term.zero_sum_over]
        self._largest, self._jitter = np.inf, 0.0
        if has_full_rank:
            self._to_columns, self._absorption = rows.whitened.cholesky, absorber_of(rows)
            self._log_weights += rows.slopes.log_weights if rows.slopes else 0
            return
        # Sums of zero need the column of ones.
        basis, to_columns = np.linalg.qr(np.column_stack([np.ones(rows.n_rows), *rows.columns]))
        self._ones, self._to_columns = to_columns[:, 0], to_columns[:, 1:]
        if not rows.terms:
            self._whiten_residuals = residual_whitener(basis, rows.residual)
            return
        self._jitter = 4e-16 * basis.shape[1]
        if rows.slopes is not None:
            assert weights is not None
            weighted = rows.slopes.rows._replace(columns=basis * np.sqrt(weights)[:, None])
            slopes, same = replace(rows.slopes, rows=weighted), np.eye(basis.shape[1])
            self._absorption = SlopeAbsorption(SlopeSums(slopes, rows.groupings, same))
            self._largest = np.sqrt(_LARGEST_CROSSED if rows.groupings.crossed else _LARGEST_RATIO)
            self._largest /= np.sqrt(max(rows.groupings.counts) * weights.max())
            return
        sums = GroupSums.of(list(basis.T.copy()), rows.groupings, weights)
        self._absorption = Absorption(sums)
        self._largest = _LARGEST_CROSSED / sums.weights.sum() if sums.n_dummies else _LARGEST_RATIO

    def cost(self, with_effects: bool) -> float:
        absorption = self._absorption
        order = absorption.n_top if with_effects else absorption.n_factored or absorption.n_top
        return order**3 / 3 + 100 * max(self._rows.groupings.counts) + absorption.cost_of_residuals

    def in_basis(self, covariance: Covariance) -> np.ndarray:
        """The R of z = Q·R, with a first axis for the points, of length one if they share it."""
        to_columns = self._to_columns[None]
        if covariance.multipliers is not None:
            to_columns = to_columns * covariance.multipliers[:, None]
        return to_columns if self._rows.loadings is None else to_columns @ self._rows.loadings

    def whitened(
        self, covariance: Covariance, progress: Progress | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """log |V|, and a few rows whose cross products are zᵀV⁻¹z."""
        log_determinant, root = self._root(covariance, progress)
        return log_determinant - self._log_weights, root @ self.in_basis(covariance)

    def _root(
        self, covariance: Covariance, progress: Progress | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """log |V| without the row weights' part, and U."""
        variance = covariance.residual
        if not self._rows.terms:
            assert variance is not None
            log_determinant, root = self._whiten_residuals(variance)
        else:
            log_determinant, root = self._absorbed(covariance.ratios, progress)
            if variance is not None:
                log_determinant += self._rows.n_rows * np.log(variance)
                root /= np.sqrt(variance)[:, None, None]
        return log_determinant, root

    def lost_to_rounding(
        self, covariance: Covariance, beta: np.ndarray, least_response: float
    ) -> np.ndarray:
        rows, combination = self._rows, np.column_stack([-beta, np.ones(len(beta))])
        assert not (rows.loadings is None or covariance.multipliers is None)
        # A residual is a difference of terms, and has the rounding of the largest.
        terms = np.abs(covariance.multipliers) * (np.abs(combination) @ np.abs(rows.loadings.T))
        norms = np.linalg.norm(self._to_columns, axis=0)
        floor = (100 + rows.n_rows / 20) * (terms @ norms) / np.sqrt(rows.n_rows)
        floor = _EPS * (floor + 10 * least_response) + 1e-100
        # Effects are integrated out of cross products, which keep only half the digits.
        residuals = self.in_basis(covariance) @ combination[..., None]
        squares = np.sum((self._root(covariance)[1] * residuals.mT) ** 2, axis=(1, 2))
        is_resolved = smallest_sd(rows.residual, covariance.residual) > floor
        return ~(is_resolved & (_EPS * len(norms) * squares < 1e-3))

    def _absorbed(
        self, ratios: np.ndarray, progress: Progress | None
    ) -> tuple[np.ndarray, np.ndarray]:
        valid = np.asarray((np.abs(ratios) < self._largest).all(axis=1))
        ratios = np.where(valid[:, None], ratios, 1.0)
        log_determinant, cross_products = self._absorption.cross_products(ratios, progress)
        if self._summed:  # effects that add up to zero take a multiple of 11ᵀ out of V
            counts = [self._rows.terms[term].zero_sum_over for term in self._summed]
            taken, with_ones = (
                np.sum(ratios[:, self._summed] / counts, 1),
                cross_products @ self._ones,
            )
            left = 1 - taken * (with_ones @ self._ones)
            valid &= left > 1e-14
            log_determinant += np.log(left)
            cross_products += with_ones[:, :, None] * (with_ones.T * taken / left).T[:, None]
        cross_products[~valid] = np.eye(cross_products.shape[-1])
        # Rounding may have left them just short of positive definite; and a y that X fits exactly
        # has a column of zeros, whose pivot R then cancels.
        diagonal = np.einsum("nii->ni", cross_products)
        diagonal += self._jitter * diagonal + (diagonal == 0)
        return np.where(valid, log_determinant, np.nan), cholesky_or_nan(cross_products).mT

    def draw_effects(
        self,
        covariance: Covariance,
        beta: np.ndarray,
        scale: np.ndarray | float,
        rng: np.random.Generator,
        progress: Progress | None,
    ) -> list[np.ndarray]:
        if not self._rows.terms:
            return []
        n, ratios = len(beta), covariance.ratios
        sd = np.sqrt(scale * (np.ones(n) if covariance.residual is None else covariance.residual))
        residuals = np.column_stack([-beta, np.ones(n)])
        if self._rows.loadings is not None:
            residuals = residuals @ self._rows.loadings.T
        if covariance.multipliers is not None:
            residuals *= covariance.multipliers
        residuals = residuals @ self._to_columns.T
        if isinstance(self._absorption, EffectAbsorption):
            return SlopeEffects(self._absorption).draw(ratios, residuals, sd, rng, progress)
        effects = draw_effects(self._absorption, ratios, residuals, sd, rng, progress)
        if self._summed:
            for term in self._summed:
                n_unseen = (self._rows.terms[term].zero_sum_over or 0) - effects[term].shape[1]
                unseen = rng.standard_normal((n_unseen, n)) * sd * np.sqrt(ratios[:, term])
                effects[term] = np.hstack([effects[term], unseen.T])
            ones = np.broadcast_to(self._ones, residuals.shape)
            pulls = draw_effects(self._absorption, ratios, ones, np.zeros(n), rng)
            condition_on_zero_sums(effects, pulls, self._summed)
        return effects
