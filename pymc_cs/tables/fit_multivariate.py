"""``fit_multivariate``: several outcomes at once, correlated within groups and between them."""

from itertools import compress
from typing import Any

from pymc_cs._arguments.checks import listing, whole_number
from pymc_cs._arguments.sampling import generator
from pymc_cs.engine.errors import ImproperPosteriorError
from pymc_cs.engine.prior import CSPrior, agreed_size
from pymc_cs.posterior.blocks.chains import TUNE, run_chains
from pymc_cs.posterior.blocks.posterior import BlockCSPosterior
from pymc_cs.tables.joint_table import read_outcomes
from pymc_cs.tables.warn import warn


def fit_multivariate(
    outcomes: Any,
    groups: Any = None,
    *,
    formula: str = "1",
    data: Any = None,
    prior: str | CSPrior = "default",
    d: int | None = None,
    draws: int = 1000,
    chains: int = 4,
    tune: int = TUNE,
    random_seed: Any = 0,
    progressbar: bool = True,
) -> BlockCSPosterior:
    """The joint posterior of several outcomes: how they correlate within groups and between them.

    It has a closed form if the groups are equal, and each covariate is constant within groups or
    has the same mean in all. Otherwise a Gibbs sampler runs, and the result says so. PyMC is not
    imported.

    Parameters
    ----------
    outcomes : array_like, shape (rows, outcomes)
        An array, a data frame or an xarray, whose rows match those of ``data`` by position; or a
        list of ``data``'s column names.
    groups, formula, data
        As in :func:`fit_many`. Each outcome has separate coefficients, with flat priors.
    prior : {"default", "weak", "reference"} or CSPrior
        This prior of :func:`fit`, extended to covariance matrices. ``"default"`` is for a group of
        the mean size, and ``"weak"`` is the same for the largest. Both follow the outcomes' units,
        and the one ``CSPrior`` does not. ``"reference"`` needs the closed form.
    d : int, optional
        As in :func:`fit`.
    draws, chains, tune : int
        For the Gibbs sampler: the draws to keep in each chain, and those to discard before them.
        Chains that mix slowly are run for longer, and thinned to ``draws``.
    random_seed : int or numpy.random.Generator
        For the Gibbs sampler. The default makes a fit repeatable.
    progressbar : bool
        Show its progress, if it takes more than a moment.

    Raises
    ------
    ValueError
        For data that cannot be fitted, such as collinear outcomes, naming the cause. A row that
        lacks any outcome, covariate or group is dropped, with a warning.

    Examples
    --------
    >>> rng, subject = np.random.default_rng(1), np.repeat(np.arange(30), 4)
    >>> level, change = rng.normal(size=30)[subject], rng.normal(size=120)
    >>> frame = {"a": level + change, "b": 2 * level - change + rng.normal(size=120), "g": subject}
    >>> joint = cs.fit_multivariate(["a", "b"], "g", data=frame)
    >>> joint.summary()["50%"].filter(like="correlation").round(1).to_dict()
    {'within_correlation[a, b]': -0.7, 'between_correlation[a, b]': 0.8}
    """
    if not isinstance(prior, CSPrior) and not (
        isinstance(prior, str) and prior in ("default", "weak", "reference")
    ):
        raise ValueError(
            f"`prior` must be 'default', 'weak', 'reference' or a CSPrior; got {prior!r}."
        )
    draws, chains = whole_number("draws", draws, 1), whole_number("chains", chains, 1)
    tune, rng = whole_number("tune", tune, 0), generator(random_seed)
    problem = read_outcomes(outcomes, groups, formula, data, prior, agreed_size(prior, d))
    closed_form, has_pairs = problem.closed_form, len(problem.outcomes) > 1
    if has_pairs and (names := list(compress(problem.outcomes, problem.data.has_equal_means()))):
        warn(
            f"The group means of {listing(names)} barely vary: far less than the variation within "
            "groups would make them by chance. So between correlations with them rest on the "
            "prior, or on a few incomplete groups, and may mean nothing. If the design sets the "
            "values, as it does the times of visits, they belong in `formula`."
        )
    if closed_form is not None:
        return BlockCSPosterior(problem)
    if not problem.prior.proper:
        raise ImproperPosteriorError(
            "An improper prior needs the closed form: equal groups, and no covariate that varies "
            "both within and between them. Otherwise the posterior may be improper, and a sampler "
            "would not show it. Use the default prior."
        )
    run = run_chains(problem, draws, chains, rng, tune, progressbar)
    if run.complaint:
        warn(run.complaint)
    if names := problem.positive_only_jointly(run.draws):
        warn(
            f"The ICC of {listing(names)} is clearly positive here, but not in a fit of that "
            "outcome alone. With several outcomes and groups far smaller than the largest, the "
            "prior lifts small ICCs. Take those from `fit` or `fit_many`."
        )
    return BlockCSPosterior(problem, run)
