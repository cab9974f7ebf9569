"""An exact posterior beside one from MCMC."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import equal_tails
from pymc_cs._compat import datasets_of
from pymc_cs.posterior.posterior import CSPosterior
from pymc_cs.posterior.report import level_names

_SIDES = ("exact", "mcmc")


def compare_posteriors(
    exact: Any, mcmc: Any, var_names: Sequence[str] | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """Check a sampler against exact draws, one number of the model at a time.

    Parameters
    ----------
    exact, mcmc : ArviZ data
        Two results for one model. ``exact`` may be a :class:`CSPosterior`, which is then sampled.
    var_names : list of str, optional
        By default, every variable that both have.
    prob : float
        The mass of the equal-tailed intervals.

    Returns
    -------
    pandas.DataFrame
        Each side's mean and interval; ``difference_in_mcse``, the difference of the means over its
        Monte Carlo standard error, rarely beyond ±3 if the two agree; and each side's bulk
        effective samples per second. The time includes compiling for results of :func:`sample`, and
        not for those of ``pm.sample``, which does not record it.

    Examples
    --------
    >>> post = cs.fit(cs.datasets.dyestuff(cut=True, wide=True))
    >>> gibbs = post.sample(method="gibbs", random_seed=1, progressbar=False)
    >>> table = cs.compare_posteriors(post, gibbs, ["icc"])
    >>> bool(abs(table.loc["icc", "difference_in_mcse"]) < 3)
    True
    """
    import arviz as az  # slow to import, and nothing else about a posterior needs it

    ends = equal_tails(prob)[::2]
    posteriors = both_posteriors(exact, mcmc)
    seconds = [p.attrs.get("cs_seconds", p.attrs.get("sampling_time", np.nan)) for p in posteriors]
    rows = {}
    for label, pair in paired_draws(*posteriors, var_names).items():
        means = [draws.mean() for draws in pair]
        difference, effective = np.nan, np.full(2, np.nan)
        if all(np.ptp(draws) > 0 for draws in pair):
            errors = [np.asarray(az.mcse(draws, method="mean")).item() for draws in pair]
            difference = (means[1] - means[0]) / np.hypot(*errors)
            effective = np.array([float(az.ess(draws, method="bulk")) for draws in pair])
        intervals = np.ravel([np.quantile(draws, ends) for draws in pair])
        rows[label] = [*means, difference, *intervals, *(effective / seconds)]
    columns = [
        *(f"{side}_mean" for side in _SIDES),
        "difference_in_mcse",
        *(f"{side}_{level}" for side in _SIDES for level in level_names(ends)),
        *(f"{side}_ess_per_second" for side in _SIDES),
    ]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def both_posteriors(exact: Any, mcmc: Any) -> tuple[Any, Any]:
    """The posterior datasets of two results."""
    if isinstance(exact, CSPosterior):
        exact = exact.sample(random_seed=0)
    for name, result in zip(_SIDES, (exact, mcmc), strict=True):
        if not hasattr(result, "posterior"):
            raise ValueError(
                f"`{name}` must be ArviZ data with a posterior; got {type(result).__name__}."
            )
    return datasets_of(exact)["posterior"], datasets_of(mcmc)["posterior"]


def paired_draws(
    first: Any, second: Any, var_names: Sequence[str] | None
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Both sides' chains × draws of each scalar, matched by coordinate and named as ArviZ would."""
    shared = [name for name in first.data_vars if name in second.data_vars]
    names = (
        shared if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    )
    if not names or not set(names) <= set(shared):
        raise ValueError(
            f"Both posteriors must have {list(names) or 'a variable in common'}; they have "
            f"{list(first.data_vars)} and {list(second.data_vars)}."
        )
    pairs = {}
    for name in names:
        first_coords, second_coords = (
            {dim: side[dim].to_numpy().tolist() for dim in side[name].dims[2:]}
            for side in (first, second)
        )
        if first_coords.keys() != second_coords.keys() or any(
            set(labels) != set(second_coords[dim]) for dim, labels in first_coords.items()
        ):
            raise ValueError(
                f"{name!r} has different dimensions or coordinates in the two results."
            )
        other = second[name].transpose(*first[name].dims)
        other = other.sel(
            {dim: first[dim] for dim in first_coords if first_coords[dim] != second_coords[dim]}
        )
        arrays = [
            np.asarray(a, dtype=float).reshape(*a.shape[:2], -1) for a in (first[name], other)
        ]
        for position, labels in enumerate(product(*first_coords.values())):
            label = f"{name}[{', '.join(map(str, labels))}]" if labels else name
            pairs[label] = (arrays[0][..., position], arrays[1][..., position])
    return pairs
