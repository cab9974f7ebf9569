"""PyMC models that are costly to solve, most of them for their many parameters, beside nutpie."""

import numpy as np
import pymc as pm

from tests.benchmarks.hierarchies import compare


def an_sd_for_each_group(rng):
    g = np.repeat(range(28), 10)
    y = rng.normal(size=28)[g] + np.exp(rng.normal(0, 0.5, 28))[g] * rng.normal(size=len(g))
    effects = pm.Normal("a", 0, pm.HalfNormal("sd_a", 2), shape=28)
    pm.Normal("y", effects[g], pm.HalfNormal("sd", 2, shape=28)[g], observed=y)


def six_correlated_effects(rng):
    g = np.repeat(range(60), 15)
    X = np.column_stack([np.ones(len(g)), rng.normal(size=(len(g), 5))])
    y = np.sum(X * rng.normal(0, 0.7, (60, 6))[g], axis=1) + rng.normal(size=len(g))
    chol, _, _ = pm.LKJCholeskyCov("chol", n=6, eta=2, sd_dist=pm.Exponential.dist(1))
    effects = pm.Normal("mean", 0, 5, shape=6) + (chol @ pm.Normal("z", shape=(6, 60))).T
    pm.Normal("y", (X * effects[g]).sum(axis=1), pm.HalfNormal("sd", 2), observed=y)


def seven_outcomes(rng):
    y = rng.normal(size=(100, 7)) + rng.normal(size=(100, 1))
    chol, _, _ = pm.LKJCholeskyCov("chol", n=7, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", pm.Normal("mean", 0, 5, shape=7), chol=chol, observed=y)


def laplace_coefficients(rng):
    X = rng.normal(size=(200, 25))
    y = X[:, :5].sum(axis=1) + rng.normal(size=200)
    mean = pm.Normal("a", 0, 5) + X @ pm.Laplace("b", 0, 1, shape=25)
    pm.Normal("y", mean, pm.HalfNormal("sd", 2), observed=y)


def trend_times_season(rng):
    t = np.linspace(0, 1, 144)
    F = np.hstack([wave(2 * np.pi * np.outer(t, range(1, 11)) * 11.9) for wave in (np.sin, np.cos)])
    y = (1 + t) * (1 + F @ rng.normal(0, 0.05, 20)) + rng.normal(0, 0.05, 144)
    trend = pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * t
    mean = trend * (1 + F @ pm.Normal("f", 0, 0.1, shape=20))
    pm.Normal("y", mean, pm.HalfNormal("sd", 0.1), observed=y)


MODELS = [
    an_sd_for_each_group,
    six_correlated_effects,
    seven_outcomes,
    laplace_coefficients,
    trend_times_season,
]


def main():
    for build in MODELS:
        with pm.Model() as model:
            build(np.random.default_rng(0))
        compare(build.__name__.replace("_", " "), model)
