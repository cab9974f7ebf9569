"""The one kind of Potential that an exact posterior can take."""

from typing import Any

#: The tag of a Potential that is a smooth prior of the variances, which can be integrated.
SMOOTH_PRIOR = "is_smooth_prior"


def add_smooth_prior(name: str, log_density: Any) -> None:
    """A Potential in the current PyMC model."""
    import pymc as pm

    setattr(pm.Potential(name, log_density).tag, SMOOTH_PRIOR, True)
