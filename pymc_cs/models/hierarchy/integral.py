"""The integral over one part's parameters, with each of their priors measured first."""

from contextlib import suppress
from functools import partial

import numpy as np

from pymc_cs.engine.errors import UnresolvedError
from pymc_cs.engine.integration.checks import FEW, Density
from pymc_cs.engine.integration.grid import GridDensity, TooRough
from pymc_cs.engine.integration.modes import NoMode, restricted
from pymc_cs.engine.integration.prior_scan import scan_prior
from pymc_cs.engine.integration.sampled import SampledDensity
from pymc_cs.engine.integration.search import Axis, Target, integrate, sample
from pymc_cs.models.hierarchy.parts import Part
from pymc_cs.models.reading.variables import NotUnderstood, quoted

# How far a prior's measured mass may be from one: as far as the evidence may be off.
_MASS_TOLERANCE = 1e-3
# A log density that changes less than this is level.
_LEVEL = 1e-3
# The fewest parameters that make a funnel, and how far the log of their scale may reach down it.
_FUNNEL_WIDTH, _FUNNEL_DEPTH = 4, 1.5


class Integral:
    """The posterior of one part's θ. Building it raises ``NotUnderstood`` if a check fails."""

    def __init__(self, part: Part) -> None:
        #: Whether every prior was found to integrate to one.
        self.proper = True
        self._density: Density | None = None
        try:
            if part.structure:
                # Away from the start, where a parameter that multiplies a column may be zero.
                part.structure.require_determined(part.scalars(part.start[None] + 0.123)[0])
            if part.parameters:
                self.proper = (target := _target(part)).proper
                self._density = density = _solved(target, part.is_sampled)
                self.log_mass = density.log_mass
                if isinstance(density, SampledDensity):
                    _require_no_funnel(part, density)
                if not self.proper:
                    _require_no_plateau(part, density)
            else:
                self.log_mass = float(part.log_density(part.start[None])[0])
            if not np.isfinite(self.log_mass):
                raise UnresolvedError("the density is not finite")
        except (UnresolvedError, np.linalg.LinAlgError) as error:
            doubt = " The posterior may be improper." * (not self.proper)
            if self.proper and isinstance(error, NoMode):
                if funnels := _funnels(part):
                    raise NotUnderstood(funnels[min(funnels)]) from None
                doubt = (
                    " The posterior may be improper, as it is if rows with an sd of their own are "
                    "all equal; or it may be far from where the priors are centred."
                )
            raise NotUnderstood(
                f"The integral over {quoted(part.variables) or 'the coefficients'} did not pass "
                f"its checks ({error}).{doubt}"
            ) from None

    @property
    def sampled(self) -> SampledDensity | None:
        return self._density if isinstance(self._density, SampledDensity) else None

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._density.draw(count, rng) if self._density else np.zeros((count, 0))


def _solved(target: Target, is_sampled: bool) -> Density:
    """A kink, such as a Laplace prior's, can defeat a lattice but is nothing to a sample."""
    try:
        return sample(target) if is_sampled else integrate(target)
    except TooRough:
        if not target.proper:
            raise
    return sample(target)


def _funnels(part: Part) -> dict[int, str]:
    """The coordinate of each scale that several parameters share, and the reason to refuse it."""
    owners, reasons = [item for item in part.parameters for _ in item.coordinates], {}
    for coordinate, owner in enumerate(owners):
        below = [item for item in part.parameters if owner.variable in item.hyperpriors]
        width = sum(len(item.coordinates) for item in below)
        if owner.kind.is_transformed and width >= _FUNNEL_WIDTH:
            reasons[coordinate] = (
                f"{owner.variable.name!r} may be near zero, where it squeezes "
                f"{below[0].variable.name!r} into a funnel that a sample can miss. Write the "
                "latter as that scale times a standard variable."
            )
    return reasons


def _require_no_funnel(part: Part, density: SampledDensity) -> None:
    for coordinate, reason in _funnels(part).items():
        lowest, median = density.quantiles(coordinate, np.array([0.005, 0.5]))
        if median - lowest > _FUNNEL_DEPTH:
            raise NotUnderstood(reason)


def _require_no_plateau(part: Part, grid: Density) -> None:
    """Along each axis, the density must still be falling as far out as it can be computed.

    The more that the data say against an sd of zero, the farther out their likelihood levels off.
    """
    units = np.diag(np.maximum(grid.draw(64, np.random.default_rng(0)).std(axis=0) / 2, 1))
    for unit in [*units, *-units]:
        points = grid.mode + np.outer(np.arange(10, 41, 5), unit)
        heights = part.log_density(points)[~part.lost_to_rounding(points)][-2:]
        if len(heights) == 2 and abs(heights[1] - heights[0]) < _LEVEL:
            raise UnresolvedError("the density has a tail that does not end")


def _target(part: Part) -> Target:
    axes: list[Axis] = []
    proper = True
    for index in range(len(part.parameters)):
        parameter_axes, mass = _measured_prior(part, index, len(axes))
        axes += parameter_axes
        proper &= abs(mass - 1) < _MASS_TOLERANCE
    tempered = partial(part.log_density, prior_weight=1e-3) if part.shifts_a_mean else None
    return Target(part.log_density, part.lost_to_rounding, tempered, axes, proper)


def _measured_prior(part: Part, index: int, first_axis: int) -> tuple[list[Axis], float]:
    """A parameter's axes, and its prior's mass (NaN if unknown) with hyperpriors at the start."""
    parameter = part.parameters[index]
    name, free = parameter.variable.name, first_axis + np.arange(len(parameter.coordinates))
    if parameter.kind.free_form and (parameter.hyperpriors or len(free) > 1):
        raise UnresolvedError(f"the prior of {name!r} may have modes that cannot be looked for")
    log_prior = restricted(lambda points: part.prior(points)[1][:, index], part.start, free)
    start, no_quantiles = part.start[free], np.zeros(0)
    if len(free) > 1:
        mass = np.nan
        with suppress(UnresolvedError):
            if len(free) <= FEW:
                mass = np.exp(GridDensity(log_prior, start).log_mass)
        return [Axis(value[None], no_quantiles, None) for value in start], mass

    peaks, quantiles, mass = scan_prior(log_prior, start[0], parameter.kind.free_form)
    if parameter.kind.has_unit_mass and mass < 1 - _MASS_TOLERANCE:
        raise NotUnderstood(
            f"Only {mass:.1%} of the prior of {name!r} was found in its density. The rest is a "
            "point mass or a very narrow spike, which an exact posterior cannot take."
        )
    if len(peaks) == 1 and not parameter.kind.free_form:
        peaks, quantiles = start, no_quantiles

    def value_at(points: np.ndarray) -> np.ndarray:
        return part.prior(points)[0][:, parameter.entries[0]]

    values_of = value_at if len(parameter.entries) == 1 else None
    number = part.variables.index(parameter.variable)
    return [Axis(peaks, quantiles, values_of, parameter.kind.is_transformed, number)], mass
