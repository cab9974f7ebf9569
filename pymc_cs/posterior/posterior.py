"""``CSPosterior``: a posterior, and everything that users ask of it."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import equal_tails, one_of, positive_number, true_or_false
from pymc_cs._arguments.sampling import generator, require_sampler_keywords
from pymc_cs.engine.errors import NotConjugateError
from pymc_cs.engine.line.solution import LineSolution
from pymc_cs.engine.prior import CSPrior
from pymc_cs.posterior import predicting, report, results
from pymc_cs.posterior.contrasts import Contrasts
from pymc_cs.posterior.datasets import timed_result
from pymc_cs.posterior.drawing import draw
from pymc_cs.posterior.fitted import Fitted


@dataclass(frozen=True, eq=False, repr=False)
class CSPosterior(Contrasts):
    """The posterior of a Gaussian mixed model.

    It comes from :func:`fit` or :func:`recognize`, and is immutable. Only :meth:`sample` is random;
    every other number repeats exactly, and :attr:`method` says how it was found.

    Examples
    --------
    >>> post = cs.fit("Yield ~ 1", cs.datasets.dyestuff(), groups="Batch", prior="reference")
    >>> post.method, post.n_obs, post.n_groups
    ('conjugate', 30, 6)
    >>> np.round(post.icc_interval(), 3)
    array([0.084, 0.848])
    """

    _fitted: Fitted

    @property
    def method(self) -> str:
        """``"conjugate"`` for the closed form, ``"quadrature"`` for the integral, or ``"sampled"``.

        The last is by importance sampling with a fixed seed. ``summary().attrs`` then has its
        ``effective_size``, and the standard error of the log evidence.
        """
        return self._fitted.solution.method

    @property
    def n_obs(self) -> int:
        """The number of observations used."""
        return int(self._fitted.source.sizes[0].sum())

    @property
    def groupings(self) -> tuple[str, ...]:
        """The names of the groupings, as written, with ``a/b`` spelled out as ``a`` and ``a:b``."""
        return self._fitted.source.groupings

    @property
    def n_groups(self) -> Any:
        """The number of groups that the observations fall into; for several groupings, a dict."""
        return self._by_grouping([*map(len, self._fitted.source.sizes)])

    @property
    def n_dropped(self) -> int:
        """The number of rows of the table that were left out for a missing value."""
        return self._fitted.source.n_dropped

    @property
    def d(self) -> Any:
        """The largest group size allowed for. The ICC lies between −1/(d − 1) and 1.

        For several groupings, a dict of the sizes that their stratum variances are for.
        """
        spans = self._fitted.structure.spans.tolist()
        return self._by_grouping([int(span) if span % 1 == 0 else span for span in spans])

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return self._fitted.source.terms

    @property
    def prior(self) -> Any:
        """The prior of the covariance as numbers, which ``fit`` takes back.

        It is a :class:`CSPrior`, except for ``prior="uniform"`` and for a model with slopes,
        weights or ``residual_by``, which have only ``within``. The default also has ``mean_size``,
        the group size that its ``between`` is for, or None if every group is full.
        """
        return self._fitted.prior

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood; NaN if the prior of the covariance is improper.

        A flat coefficient counts with density 1, so compare only fits that share their terms.
        """
        return self._fitted.solution.log_evidence + self._fitted.source.log_constant

    def prob_positive(self, *, grouping: str | None = None) -> float:
        """The probability that the correlation is positive; or, among several, a component."""
        self._fitted.structure.require_signed()
        return self._fitted.solution.prob_positive(grouping_index(self, grouping))

    def icc_interval(
        self, prob: float = 0.95, *, grouping: str | None = None
    ) -> tuple[float, float]:
        """The equal-tailed credible interval of the intraclass correlation.

        Among several groupings, that of two rows that share this one's group and nothing finer.
        """
        icc = self._fitted.structure.icc(grouping_index(self, grouping))
        low, _, high = self._fitted.solution.quantiles([icc], equal_tails(prob))[0]
        return float(low), float(high)

    def summary(self, prob: float = 0.95, *, group_size: float | None = None) -> pd.DataFrame:
        """The coefficients, the variances, the ICC and the reliability of a group's mean.

        With several groupings each has a ``component`` and an ``icc``, and there is no reliability.
        With slopes, weights or ``residual_by``, the rows are each term's ``sd`` and ``corr``;
        and a structure over visits adds those of the residuals.

        Parameters
        ----------
        prob : float
            The mass of the equal-tailed intervals.
        group_size : float, optional
            The number of members whose mean the reliability is for; by default, the mean size.

        Returns
        -------
        pandas.DataFrame
            The mean, sd, three quantiles and P(> 0) of each. With very few groups a moment may not
            exist, and is infinite or NaN. ``attrs`` holds the prior, the method and the counts.
        """
        size = self._fitted.typical_size
        if group_size is not None:
            size = positive_number("group_size", group_size)
            if size > solution_of(self, "`group_size`").d:
                raise ValueError(
                    f"`group_size`={size:g} exceeds d={self.d}. Fit with a larger `d`."
                )
        table = report.summary(self._fitted, equal_tails(prob), size)
        table.attrs = {
            "method": self.method,
            "prior": report.describe_prior(self.prior, self._fitted.prior_name),
            "n_obs": self.n_obs,
            "n_groups": self.n_groups,
            "n_dropped": self.n_dropped,
        } | self._fitted.solution.sampling
        if "reliability" in table.index[len(self.terms) :]:
            table.attrs["group_size"] = size
        return table

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        random_seed: Any = None,
        *,
        effects: bool = False,
        log_likelihood: bool = False,
        method: str = "exact",
        tune: int = 1000,
        progressbar: bool = True,
        **kwargs: Any,
    ) -> Any:
        """Draws of ``beta``, ``variance``, ``covariance``, ``within_variance`` and ``icc``.

        ``sigma`` repeats the variance and the covariance as the pair that :meth:`to_model` has, so
        that PyMC can predict from these draws. With several groupings, ``component`` takes the
        place of ``covariance``, and it and ``icc`` have the dimension ``grouping``.

        With slopes, weights or ``residual_by`` there are ``beta``, ``sd`` and ``corr``, and the
        free variables of :meth:`to_model`. Where :attr:`method` is ``"sampled"`` the draws are a
        Markov chain, whose effective size ``az.ess`` gives.

        Parameters
        ----------
        draws, chains : int
        random_seed : int or numpy.random.Generator, optional
        effects : bool
            Add each group's effect, under bambi's names: ``1|g`` and ``x|g``, with the dimension
            ``g__factor_dim``. An effect is zero in the draws whose component is not positive.
        log_likelihood : bool
            Add each group's log-likelihood, as ``y``, so that ``az.loo`` leaves out whole groups.
            Of nested groupings, these are the outermost; crossed ones have none.
        method : {"exact", "gibbs"}
            The posterior's own draws, or the data-augmentation sampler.
        tune, progressbar
            The draws that the Gibbs sampler discards, and whether slow work shows its progress.
        **kwargs
            Those of ``pm.sample``. ``var_names`` and ``idata_kwargs={"log_likelihood": True}`` are
            honoured, and the rest have nothing to tune.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The type that ``pm.sample`` returns, with the response as ``observed_data``.
        """
        started = time.perf_counter()
        one_of("method", method, ("exact", "gibbs"))
        require_sampler_keywords(kwargs)
        log_likelihood = log_likelihood or bool(
            (kwargs.get("idata_kwargs") or {}).get("log_likelihood")
        )
        if true_or_false("effects", effects):
            self._fitted.source.require_table("draws of the effects")
        fitted, rng = self._fitted, generator(random_seed)
        results.require_memory_for_draws(fitted, draws, chains, effects, log_likelihood)
        sampled = draw(fitted.solution, method, draws, chains, rng, tune, progressbar)
        drawn = results.draw_effects(fitted, sampled, rng, progressbar) if effects else []
        groups = results.posterior_groups(fitted, sampled, drawn, int(chains), log_likelihood)
        if kwargs.get("var_names") is not None:
            groups["posterior"] = results.only(groups["posterior"], kwargs["var_names"])
        groups["posterior"].attrs |= {f"cs_{k}": v for k, v in fitted.solution.sampling.items()}
        return timed_result(groups, self.method if method == "exact" else method, started)

    def predict(
        self,
        new_data: Any = None,
        *,
        kind: str = "mean",
        prob: float | None = 0.95,
        groups: Any = None,
    ) -> pd.DataFrame:
        """Predict each row of a table, on its own.

        A row whose group was fitted is a new member of that group, and borrows from it. A row with
        another label, or with none, belongs to a new group. With several groupings, a row may be
        known in some and new in others. Under a structure over visits, a known subject's row
        borrows from their residuals at every other visit.

        Parameters
        ----------
        new_data : data frame, optional
            The covariates and, if any, the group. By default, the rows that were fitted.
        kind : {"mean", "observation"}
            The mean at these covariates (the group's own if it is known, and otherwise the
            population's), or one more observation, with its noise. That reads the columns of any
            ``weights`` and ``residual_by``.
        prob : float or None
            The mass of the equal-tailed interval. None gives only the means, much faster.
        groups : array_like, optional
            The rows' labels, where the groups were not given as columns.

        Returns
        -------
        pandas.DataFrame
            ``mean``, three quantiles and ``known_group`` (one for each of several groupings), in
            the input's order. A row with a missing covariate is NaN.

        Raises
        ------
        ValueError
            For an observation in a group that already has d members, if the correlation may well
            be too negative for a larger group to exist.
        """
        observation = one_of("kind", kind, ("mean", "observation")) == "observation"
        return predicting.predictions(self._fitted, new_data, groups, observation, _levels(prob))

    def group_means(
        self, prob: float | None = 0.95, *, grouping: str | None = None
    ) -> pd.DataFrame:
        """Each group's size, observed mean and shrunken mean, at the group's mean covariates.

        The mean has the group's own effect, and those of the groups that hold it.
        """
        self._fitted.source.require_table("shrunken means")
        index = self._with_effects(grouping)
        return predicting.group_means(self._fitted, index, _levels(prob))

    def group_effects(
        self, prob: float | None = 0.95, *, grouping: str | None = None
    ) -> pd.DataFrame:
        """Each group's size and own effect, as lme4's ``ranef`` estimates it.

        An effect is zero wherever its component is not positive. With slopes, weights or
        ``residual_by``, there is a row for each group and ``term``.
        """
        self._fitted.source.require_table("group effects")
        index = self._with_effects(grouping)
        return predicting.group_effects(self._fitted, index, _levels(prob))

    def residual_covariance(self, prob: float = 0.95, *, correlation: bool = False) -> pd.DataFrame:
        """The covariance of a subject's residuals over the visits of ``us(visit|id)`` and its kin.

        Parameters
        ----------
        prob : float
            The mass of the equal-tailed intervals.
        correlation : bool
            Give the correlations instead.

        Returns
        -------
        pandas.DataFrame
            A row for each visit, or for each arm and visit. The columns are each quantile and
            visit, so that ``table["50%"]`` is the visits × visits matrix of medians. It is for
            a weight of 1, and leaves out what any random effects add.
        """
        scaled = true_or_false("correlation", correlation)
        return report.residual_covariance(self._fitted, equal_tails(prob), scaled)

    def update(self, new_data: Any, *, groups: Any = None) -> "CSPosterior":
        """The posterior given these data too: what one fit of everything gives under ``prior``.

        ``new_data`` is in the form first fitted. Rows with a known label join their group; the rows
        of a groups × members array are new groups. ``groups`` is as in :meth:`predict`.
        """
        fitted = self._fitted
        source, positive = (
            fitted.source.extended(new_data, groups),
            fitted.structure.specification.positive,
        )
        return CSPosterior(Fitted.of(source, fitted.prior, fitted.prior_name, positive=positive))

    def as_prior(self) -> CSPrior:
        """The covariance's posterior as a prior of the same family. It needs the closed form."""
        if solution_of(self, "`as_prior`").positive or not isinstance(self.prior, CSPrior):
            raise NotConjugateError(
                "Under `positive=True` or prior='uniform' the posterior is not a CSPrior. `update` "
                "adds more data exactly."
            )
        return self._fitted.solution.as_prior()

    def to_model(self) -> Any:
        """The PyMC model with this posterior: ``sigma``, a flat ``beta`` and the observed ``y``.

        Where components are at least zero, they and ``within_variance`` take ``sigma``'s place.
        With slopes, the model has ``sd``, ``corr`` and non-centred effects.
        """
        from pymc_cs.posterior.to_model import build_model  # loads PyMC

        return build_model(self._fitted)

    def _by_grouping(self, values: Any) -> Any:
        return values[0] if len(values) == 1 else dict(zip(self.groupings, values, strict=True))

    def _with_effects(self, grouping: str | None) -> int:
        """Subjects who have only correlated residuals do not count as a second grouping."""
        candidates = np.flatnonzero(self._fitted.source.rows.groupings.widths)
        if grouping is None and len(candidates) == 1:
            return int(candidates[0])
        return grouping_index(self, grouping)

    def _printout(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        return report.facts(self._fitted), report.printed(self._fitted, self.summary())

    def __repr__(self) -> str:
        return report.as_text(*self._printout())

    def _repr_html_(self) -> str:
        return report.as_html(*self._printout())


def _levels(prob: float | None) -> np.ndarray:
    return np.zeros(0) if prob is None else equal_tails(prob)


def grouping_index(posterior: CSPosterior, grouping: str | None) -> int:
    names = posterior.groupings
    if grouping is None and len(names) > 1:
        raise ValueError(
            f"There are several groupings: say which, with `grouping=` one of {names}."
        )
    return 0 if grouping is None else names.index(one_of("grouping", grouping, names))


def fitted_of(posterior: CSPosterior) -> Fitted:
    return posterior._fitted


def solution_of(posterior: CSPosterior, user: str = "This") -> LineSolution:
    """The posterior on its line, for what the paper defines for compound symmetry alone."""
    if not isinstance(solution := posterior._fitted.solution, LineSolution):
        has = f"several: {posterior.groupings}"
        if posterior._fitted.source.rows.slopes:
            has = "slopes, weights, `residual_by` or a structure over visits"
        raise ValueError(f"{user} is for one grouping of intercepts, and the posterior has {has}.")
    return solution
