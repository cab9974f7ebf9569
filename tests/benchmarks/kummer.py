"""What KummerBeta and ConvolvedGamma cost across their range, as ratios within one run."""

import itertools
import timeit

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_cs.distributions.convolved_gamma import ConvolvedGamma
from pymc_cs.distributions.kummer_beta import KummerBeta

SHAPES = (0.05, 2, 300, 1e5)
ARGUMENTS = (-1e6, -1e5, -5000, -30, 0, 30, 5000, 1e5, 1e6)
GRID = list(itertools.product(SHAPES, SHAPES, ARGUMENTS))
MILD, HARD = (2, 3, 1.5), (300, 1200, -5000)


def kummer_beta(first_shape, second_shape, argument):
    return KummerBeta.dist(first_shape, second_shape, argument)


def convolved_gamma(first_shape, second_shape, argument):
    """Its rates differ by ``argument`` and its mean is 1, so |argument| is typical of |δx|."""
    gap = abs(argument)
    slow_shape = pt.switch(argument > 0, second_shape, first_shape)
    middle = first_shape + second_shape - gap
    slow = (middle + pt.sqrt(middle**2 + 4 * slow_shape * gap)) / 2
    rates = (slow + pt.maximum(argument, 0), slow + pt.maximum(-argument, 0))
    return ConvolvedGamma.dist(shapes=(first_shape, second_shape), rates=rates)


def columns(parameters, count):
    """Parameters that differ a little in every row, so that no work is shared between rows."""
    return [parameter * np.linspace(1, 1 + 1e-6, count) for parameter in parameters]


def microseconds_per_row(function, *arrays):
    return 1e6 * min(timeit.repeat(lambda: function(*arrays), number=1, repeat=5)) / arrays[0].size


def report(label, cost):
    mild = cost(MILD)
    costs = {parameters: cost(parameters) for parameters in GRID}
    worst = max(costs, key=costs.get)
    print(
        f"{label:<24}{mild:>8.2f}{cost(HARD) / mild:>8.2f}{costs[worst] / mild:>8.2f}   at {worst}"
    )


def measure(name, make_dist):
    value, *parameters = inputs = [pt.dvector() for _ in range(4)]
    dist = make_dist(*parameters)
    draw = pm.compile(parameters, dist, random_seed=1)
    report(f"{name} draw", lambda at: microseconds_per_row(draw, *columns(at, 5000)))
    for quantity in (pm.logp, pm.logcdf):
        result = quantity(dist, value)
        function = pytensor.function(inputs, [result, *pt.grad(result.sum(), inputs)])

        def cost(at, function=function):
            arrays = columns(at, 200)
            return microseconds_per_row(function, draw(*arrays), *arrays)

        report(f"{name} {quantity.__name__}", cost)


def main():
    print(f"PyMC {pm.__version__}. logp and logcdf include every gradient.")
    print(f"mild: µs a point at {MILD}. hard: the cost at {HARD} over that.")
    print(f"worst: the largest such ratio among {len(GRID)} points of the range.")
    print(f"{'':<24}{'mild':>8}{'hard':>8}{'worst':>8}")
    measure("KummerBeta", kummer_beta)
    measure("ConvolvedGamma", convolved_gamma)
