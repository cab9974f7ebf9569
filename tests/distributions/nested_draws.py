"""Draws without a compiler, which ``pm.draw`` calls for a nested graph whatever its mode."""

import numpy as np
from pymc.pytensorf import find_rng_nodes, reseed_rngs

from pymc_cs.models.reading.evaluate import evaluate


def drawn(variable):
    rngs = find_rng_nodes([variable])
    reseed_rngs(rngs, 0)
    return np.asarray(evaluate(variable, {rng: rng.get_value() for rng in rngs}))
