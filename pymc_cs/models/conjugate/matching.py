"""Is a traced model conjugate, and in which independent parts?

A part's only parameters are one conjugate prior with fixed numbers. Every normal in it has a
positive constant times that prior's covariance, and coefficients that no other part uses.
"""

from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
from pymc.distributions.continuous import FlatRV
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_cs.distributions.improper import CSImproperRV
from pymc_cs.distributions.long_normal import RowPairsRV
from pymc_cs.distributions.mean import ScalarMeanRV
from pymc_cs.distributions.mean_size import MeanSizeRV
from pymc_cs.distributions.nested.arguments import most_parts
from pymc_cs.distributions.nested.layouts import RESTARTED_CODES
from pymc_cs.engine.data.groupings import parent_codes
from pymc_cs.engine.outcomes.wishart import is_positive_definite
from pymc_cs.models.conjugate.normals import LinearMean, NormalRows
from pymc_cs.models.reading.families import BLOCK, PLAIN, PRECISIONS
from pymc_cs.models.reading.forms import allowing_terms
from pymc_cs.models.reading.groups import broadcasts_to, require_shared
from pymc_cs.models.reading.prior_covariances import Match, Mismatch
from pymc_cs.models.reading.roles import Roles
from pymc_cs.models.reading.trace import Trace
from pymc_cs.models.reading.variables import (
    NotUnderstood,
    distribution_name,
    normal_parameters,
    op_type,
    parameters,
    quoted,
)

# The exact posterior costs the cube of this, and past it a sampler is likely to be quicker.
MOST_COEFFICIENTS = 2000
_MOST_PARTS = 1000
# The terms of a conjugate model's mean are its design matrix, which the engine needs in any case.
_MOST_TERMS = 500_000_000


@dataclass(frozen=True)
class ConjugatePrior:
    """The item at a flat ``index`` of a prior's batch. The ``lam`` of ``CSImproper`` is zero.

    A prior whose ``mean_size`` is less than a full group has an integral, and never a closed form.
    """

    variable: Variable
    index: int
    d: np.ndarray
    alpha: np.ndarray
    lam: np.ndarray
    mean_size: np.ndarray | None

    @property
    def is_precision(self) -> bool:
        return op_type(self.variable) in PRECISIONS


@dataclass(frozen=True)
class MatchedPart:
    """One prior, the slots and names of its coefficients, and its normals, observed ones first."""

    prior: ConjugatePrior
    slots: np.ndarray
    terms: tuple[str, ...]
    normals: list[NormalRows]


def conjugate_parts(trace: Trace) -> list[MatchedPart]:
    """The independent parts, one for each prior. It raises ``NotUnderstood`` if any is not one."""
    roles = trace.roles
    _require_one_family(roles)
    _require_only_priors_in_theta(roles)
    priors = [item for variable in roles.priors for item in _priors_of(roles, variable)]
    variables = [item for item in (*roles.observed, *roles.gaussian) if op_type(item) is not FlatRV]
    with allowing_terms(_MOST_TERMS):
        normals = [_rows_of(trace, variable, priors) for variable in variables]
    terms = [name for variable in roles.gaussian for name in _entry_names(roles, variable)]
    owners = _owners(normals, terms, roles) if len(priors) > 1 else np.zeros(len(terms))
    parts = []
    for index, prior in enumerate(priors):
        chosen = [
            replace(normal, present=normal.present & is_ours) if len(priors) > 1 else normal
            for normal, of_rows in normals
            if (is_ours := of_rows == index).any()
        ]
        for normal in chosen:
            _require_within_d(roles, normal, prior)
        columns = np.flatnonzero(owners == index)
        parts.append(MatchedPart(prior, 1 + columns, tuple(terms[at] for at in columns), chosen))
    return parts


def _require_one_family(roles: Roles) -> None:
    """Refuse variables of a kind that the priors' family does not allow, or too many of them."""
    allowed, names = roles.family, quoted(roles.priors)
    count = sum(
        roles.known[item][(..., *[0] * item.owner.op.ndim_supp)].size for item in roles.priors
    )
    if not count:
        raise NotUnderstood(
            f"An exact posterior of {allowed.name} normals needs a free {allowed.prior_names} "
            "variable; the model has none."
        )
    if count > (most := _MOST_PARTS if allowed is PLAIN else 1):
        raise NotUnderstood(
            f"There are several {allowed.name} covariances in {names}, {count} in all; a closed "
            f"form takes at most {most}, and each item of a batch counts."
        )
    for variable in roles.observed:
        if op_type(variable) not in allowed.observed:
            raise NotUnderstood(
                f"The observed {variable.name!r} is {distribution_name(variable)}; beside {names}, "
                f"a closed form needs {allowed.observed_names}."
            )
    for prior in roles.priors:
        if hyperpriors := roles.hyperpriors(prior):
            raise NotUnderstood(
                f"{hyperpriors[0].name!r} is a hyperprior of {prior.name!r}; a closed form needs "
                "fixed numbers in its place."
            )
    for variable in roles.free:
        if op_type(variable) not in (FlatRV, *allowed.priors, *allowed.means):
            raise NotUnderstood(
                f"{variable.name!r} has a {distribution_name(variable)} prior; beside {names}, a "
                f"closed form allows only means that are {allowed.mean_names}."
            )


def _require_only_priors_in_theta(roles: Roles) -> None:
    """Refuse transforms, and any other variable that is not one of a few linear coefficients."""
    for variable in roles.model.basic_RVs:
        transform = roles.model.rvs_to_transforms.get(variable)
        is_default = variable in roles.priors and type(transform) is roles.family.transform
        if transform is not None and not is_default:
            raise NotUnderstood(
                f"{variable.name!r} has a transform, which may narrow its support; a closed "
                "form needs it removed."
            )
    for variable, why in roles.why.items():
        if variable not in roles.priors:
            raise NotUnderstood(
                f"{variable.name!r} {why}; a closed form needs means such as X @ beta, and a "
                f"positive constant times the covariance in {quoted(roles.priors)}."
            )
    if (count := sum(roles.known[item].size for item in roles.gaussian)) > MOST_COEFFICIENTS:
        raise NotUnderstood(
            f"The means ({quoted(roles.gaussian)}) have {count} entries; a closed form takes at "
            f"most {MOST_COEFFICIENTS}."
        )


def _priors_of(roles: Roles, variable: Variable) -> list[ConjugatePrior]:
    """One prior for each item of the variable's batch."""
    d, alpha, *others = (roles.fixed(item, "prior", variable) for item in parameters(variable))
    is_improper, is_block = op_type(variable) is CSImproperRV, roles.family is BLOCK
    alpha, lam = alpha.astype(float), np.zeros(2) if is_improper else others[0].astype(float)
    mean_size = others[1].astype(float) if isinstance(variable.owner.op, MeanSizeRV) else None
    is_positive = (alpha > 0).all() and (is_positive_definite(lam) if is_block else (lam > 0).all())
    is_finite = np.isfinite(alpha).all() and np.isfinite(lam).all()
    if d.min() < 2 or not is_finite or not (is_positive or is_improper):
        needed = "symmetric and positive definite" if is_block else "positive and finite"
        raise NotUnderstood(
            f"The parameters of {variable.name!r} are invalid: d must be at least 2, alpha "
            f"positive and finite, and lam {needed}; got d={d.tolist()}, alpha={alpha.tolist()} "
            f"and lam={lam.tolist()}."
        )
    shape, n_axes = roles.known[variable].shape, variable.owner.op.ndim_supp
    batch, core = shape[:-n_axes], shape[-n_axes:]
    alphas = np.broadcast_to(alpha, (*batch, core[0])).reshape(-1, core[0])
    items = enumerate(zip(alphas, np.broadcast_to(lam, shape).reshape(-1, *core), strict=True))
    return [ConjugatePrior(variable, index, d, *numbers, mean_size) for index, numbers in items]


def _rows_of(
    trace: Trace, variable: Variable, priors: list[ConjugatePrior]
) -> tuple[NormalRows, np.ndarray]:
    """A normal variable's rows, and which prior each of them takes its covariance from."""
    roles, name, kind = trace.roles, repr(variable.name), op_type(variable)
    normal, values = normal_parameters(variable), roles.known[variable]
    match = _covariance(trace, variable, priors)
    if used := roles.dependence(normal.mu, roles.priors).unknowns:
        raise NotUnderstood(
            f"The mean of {name} depends on {quoted(used)}; a closed form needs that in "
            "covariances only."
        )
    mean, observed = trace.mean(variable), variable in roles.observed
    if not observed:
        values, mean = np.zeros(values.shape), mean - trace.leaves[variable]
    is_block = roles.family is BLOCK
    present = np.asarray(~np.isnan(values).all(axis=-1) if is_block else ~np.isnan(values))
    if kind is MvNormalRV and not present.all():
        raise NotUnderstood(f"{name} has NaN values; CSNormal takes them, and MvNormal does not.")

    multiples, owners = match.multiples, trace.bases.origins[match.bases]
    if normal.kappa is not None:
        kappa = np.asarray(roles.fixed(normal.kappa, "kappa", variable), dtype=float)
        if not np.all((kappa > 0) & np.isfinite(kappa)):
            raise NotUnderstood(f"The kappa of {name} must be positive; got {kappa}.")
        multiples = multiples / kappa
    n_member_axes = variable.owner.op.ndim_supp - is_block
    members = (..., *[None] * (0 if kind is RowPairsRV else n_member_axes))
    multiples, owners = np.asarray(multiples)[members], np.asarray(owners)[members]
    if not broadcasts_to(multiples.shape, present.shape):
        raise NotUnderstood(f"{name} has more covariances than groups; make their shapes agree.")

    labels, mean_of = None, match.size if is_block else None
    if kind is ScalarMeanRV:
        mean_of = int(roles.fixed(normal.d, "d", variable))
    elif normal.codes is not None:
        labels = np.atleast_2d(roles.fixed(normal.codes, "grouping", variable))
        _require_nested(name, labels)
        if multiples.shape[-1] > 1:
            require_shared(name, np.stack([multiples, owners]), labels[0])
    layout = (present, multiples, n_member_axes, labels, mean_of)
    return NormalRows(variable, observed, values, LinearMean(mean), *layout), owners


def _covariance(trace: Trace, variable: Variable, priors: list[ConjugatePrior]) -> Match:
    """Which multiples of which priors' covariances a normal variable has."""
    bases, cov = trace.bases, normal_parameters(variable).cov
    try:
        match = trace.covariance(cov, is_matrix=op_type(variable) is MvNormalRV)
        for base in np.flatnonzero(np.bincount(match.bases.ravel())):
            prior, size = priors[bases.origins[base]], bases.inverted_at[base]
            if bool(size) != prior.is_precision:
                block = "Block" * (trace.roles.family is BLOCK)
                raise Mismatch(
                    f"takes a precision for a covariance, or the reverse ({block}CSPrecision goes "
                    f"with tau=, {block}CSCovariance with cov=)"
                )
            if size and size != prior.d:
                raise Mismatch(f"inverts the precision at size {size}, not at its d={prior.d}")
    except Mismatch as error:
        raise NotUnderstood(
            f"The covariance of {variable.name!r} {error}; a closed form needs a positive "
            f"constant times the covariance in {quoted(trace.roles.priors)}."
        ) from None
    return match


def _require_nested(name: str, labels: np.ndarray) -> None:
    if labels.size == 0:
        raise NotUnderstood(f"{name} has no rows.")
    if labels.min() < 0:
        raise NotUnderstood(f"The group codes of {name} must count from 0 up.")
    for outer, inner in pairwise(labels):
        if parent_codes(inner, outer, inner.max() + 1) is None:
            raise NotUnderstood(f"In {name}: {RESTARTED_CODES}")


def _require_within_d(roles: Roles, normal: NormalRows, prior: ConjugatePrior) -> None:
    """Refuse groups that are larger than the variable's d, and a d larger than the prior's."""
    d = normal_parameters(normal.variable).d
    d = prior.d if d is None else roles.fixed(d, "d", normal.variable)
    is_nested = len(normal.codes) > 1 and len(normal.sizes)
    needed = np.maximum(most_parts(normal.codes) if is_nested else normal.sizes.max(initial=0), d)
    if np.any(needed > (room := np.minimum(d, prior.d))):
        raise NotUnderstood(
            f"{normal.variable.name!r} has groups of up to {shown(needed)}, more than "
            f"d={shown(room)}. Check which axis or label holds the members of one group; only if a "
            f"group is truly that large, give {prior.variable.name!r} d={shown(needed)}."
        )


def _owners(
    normals: list[tuple[NormalRows, np.ndarray]], terms: list[str], roles: Roles
) -> np.ndarray:
    """The prior that each coefficient serves. One that no row sees goes to the first."""
    owners = np.full(len(terms), -1)
    for normal, of_rows in normals:
        rows = np.where(normal.present, of_rows, -1)
        for index, term in enumerate(terms):
            met = rows[np.broadcast_to(normal.mean.column(1 + index) != 0, rows.shape)]
            for owner in np.unique(met[met >= 0]):
                if owners[index] not in (-1, owner):
                    raise NotUnderstood(
                        f"{term!r} is shared by a batch of covariances in {quoted(roles.priors)}; "
                        "a closed form needs a mean for each."
                    )
                owners[index] = owner
    return np.maximum(owners, 0)


def _entry_names(roles: Roles, variable: Variable) -> list[str]:
    """A name for each entry of the variable, as ArviZ would print it."""
    shape = roles.known[variable].shape
    if not shape:
        return [variable.name]
    dims = roles.model.named_vars_to_dims.get(variable.name) or [None] * len(shape)
    axes = []
    for dim, length in zip(dims, shape, strict=True):
        labels = roles.model.coords.get(dim) or ()
        axes.append(labels if len(labels) == len(set(labels)) == length else range(length))
    return [f"{variable.name}[{', '.join(map(str, index))}]" for index in product(*axes)]


def shown(d: Any) -> Any:
    """A d as users write it: a number or, for nested groups, a tuple."""
    return tuple(d.tolist()) if np.ndim(d) else int(d)
