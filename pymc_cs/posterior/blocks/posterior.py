"""``BlockCSPosterior``: the joint posterior of several outcomes."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_cs._arguments.checks import equal_tails
from pymc_cs.engine.prior import scale_multipliers
from pymc_cs.posterior import report
from pymc_cs.posterior.blocks.chains import DIAGNOSTICS, Chains, run_chains
from pymc_cs.posterior.blocks.problem import BlockProblem
from pymc_cs.posterior.datasets import timed_result


@dataclass(frozen=True, eq=False, repr=False)
class BlockCSPosterior:
    """The posterior of several outcomes whose errors are block compound symmetric.

    It comes from :func:`fit_multivariate` or :func:`recognize`, and is immutable. With a closed
    form its summary is exact. Otherwise it holds a run of a Gibbs sampler, and summarises that.
    """

    _problem: BlockProblem
    _chains: Chains | None = None

    @property
    def method(self) -> str:
        """``"conjugate"`` for the closed form, or ``"gibbs"`` for MCMC."""
        return "conjugate" if self._chains is None else "gibbs"

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the outcomes."""
        return self._problem.outcomes

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the coefficients that each outcome has."""
        return self._problem.terms

    @property
    def n_obs(self) -> int:
        """The number of rows used, each with every outcome."""
        return int(self._problem.sizes.sum())

    @property
    def n_groups(self) -> int:
        """The number of groups that they fall into."""
        return len(self._problem.sizes)

    @property
    def n_dropped(self) -> int:
        """The number of rows of the table that were left out for a missing value."""
        return self._problem.n_dropped

    @property
    def d(self) -> int:
        """The largest group size allowed for."""
        return self._problem.d

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood; NaN without a closed form, or with an improper prior.

        A flat coefficient counts with density 1, so compare only fits that share their terms.
        """
        solution = self._problem.closed_form
        return np.nan if solution is None else solution.log_evidence + self._problem.log_constant

    def prior_params(self) -> dict[str, Any]:
        """The keyword arguments that make :class:`BlockCSCovariance` this fit's prior.

        That distribution is for groups of d. So for unequal groups under the default prior, which
        is for the mean size, they give ``prior="weak"`` instead, and a warning says so.
        """
        prior, d = self._problem.prior, self.d
        if not prior.proper:
            raise ValueError("The prior is improper, so no BlockCSCovariance equals it.")
        if prior.mean_size is not None:
            warnings.warn(
                f"This fit's prior is for groups of the mean size, {prior.mean_size:.4g}, and "
                f"BlockCSCovariance is for groups of d={d}, so a model with these parameters has "
                "a different posterior. Fit with prior='weak' for one that it reproduces.",
                stacklevel=2,
            )
        scales = np.stack([prior.between.scale, prior.within.scale])
        lam = scales / np.reshape(scale_multipliers(d), (2, 1, 1))
        return {"d": d, "alpha": (prior.between.shape, prior.within.shape), "lam": lam}

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The coefficients, each outcome's ICC, and two correlations for each pair of outcomes.

        ``within_correlation[a, b]`` is that of the deviations from a group's mean, and
        ``between_correlation[a, b]`` that of the means of groups of the mean size. Both are of
        what the covariates leave.

        Parameters
        ----------
        prob : float
            The mass of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            The mean, sd, three quantiles and P(> 0) of each. ``attrs`` holds the method and the
            counts and, for MCMC, the least effective sample size and the largest R-hat.
        """
        problem, levels = self._problem, equal_tails(prob)
        if self._chains is None:
            values = problem.exact_summary(levels)
        else:
            drawn = problem.columns(self._chains.draws)
            quantiles = np.quantile(drawn, levels, axis=0).T
            values = np.column_stack([drawn.mean(0), drawn.std(0), quantiles, (drawn > 0).mean(0)])
        table = pd.DataFrame(values, problem.names, report.summary_columns(levels))
        counts = {name: getattr(self, name) for name in ("n_obs", "n_groups", "n_dropped", "d")}
        table.attrs = {"method": self.method, "prior": problem.prior_description, **counts}
        table.attrs |= {"group_size": problem.typical_size, **self._worst_diagnostics()}
        return table

    def diagnostics(self) -> pd.DataFrame:
        """For MCMC: ArviZ's ``ess_bulk``, ``ess_tail`` and ``r_hat`` of each row of the summary.

        The closed form's summary has no Monte Carlo error, so its table has no rows.
        """
        if self._chains is None:
            return pd.DataFrame(columns=DIAGNOSTICS, dtype=float)
        return self._chains.diagnostics.copy()

    def sample(
        self, draws: int | None = None, chains: int | None = None, random_seed: Any = None
    ) -> Any:
        """Draws of ``beta``, ``icc``, the two correlations, and the blocks ``sigma``.

        A closed form gives independent draws, by default 4 chains of 1,000. An MCMC fit gives the
        draws behind its summary or, if any argument is passed, those of new chains.

        Parameters
        ----------
        draws, chains : int, optional
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The type that ``pm.sample`` returns. ``posterior.attrs["cs_method"]`` is ``method``.
        """
        started, kept = time.perf_counter(), self._chains
        is_new = not (draws is None and chains is None and random_seed is None)
        draws = (kept.length if kept else 1000) if draws is None else draws
        chains = (kept.count if kept else 4) if chains is None else chains
        if kept is None:
            sampled = self._problem.exact_draws(draws, chains, random_seed)
        elif is_new:
            run = run_chains(self._problem, draws, chains, random_seed, kept.tune, kept.progressbar)
            if run.complaint:
                warnings.warn(run.complaint, stacklevel=2)
            sampled = run.draws
        else:
            sampled = kept.draws._replace(beta=kept.draws.beta.copy())
        posterior = self._problem.as_dataset(sampled, int(chains))
        return timed_result({"posterior": posterior}, self.method, started)

    def _worst_diagnostics(self) -> dict[str, float]:
        if self._chains is None:
            return {}
        least, largest = self._chains.effective.min(), self._chains.diagnostics["r_hat"].max()
        return {"min_ess": float(least), "max_r_hat": float(largest)}

    def _facts(self) -> dict[str, str]:
        problem, chains = self._problem, self._chains
        sizes = f"d={self.d}"
        if problem.prior.mean_size is not None:
            sizes = f"the mean size {problem.prior.mean_size:.4g}, within the range for {sizes}"
        facts = {
            "Model": problem.description,
            "Data": report.describe_rows([problem.sizes], [""], problem.n_dropped),
            "Prior": f"{problem.prior_description}, for {sizes}",
            "Between": f"correlations of the means of {problem.typical_size:.4g} members",
            "Method": "conjugate (closed form; exact)",
        }
        if chains:
            least, largest = self._worst_diagnostics().values()
            run = f"{chains.count} chain(s) of {chains.length:,} draws"
            thinning = f", {chains.thin} sweeps apart" if chains.thin > 1 else ""
            facts["Method"] = f"gibbs (MCMC: {run}{thinning})"
            facts["Diagnostics"] = (
                f"least effective draws {least:,.0f}, largest R-hat {largest:.3f}"
            )
        return facts

    def _sections(self) -> dict[str, pd.DataFrame]:
        data = self._problem.data
        return report.sections(self.summary(), data.n_coefficients * data.n_outcomes)

    def __repr__(self) -> str:
        return report.as_text(self._facts(), self._sections())

    def _repr_html_(self) -> str:
        return report.as_html(self._facts(), self._sections())
