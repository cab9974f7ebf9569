"""A fixture for modules whose graphs are too many and too small to be worth compiling."""

import pytensor
import pytest


@pytest.fixture(autouse=True, scope="module")
def no_compiler():
    """Even in Python mode, nested graphs and batched ops would otherwise be compiled to C."""
    with pytensor.config.change_flags(cxx=""):
        yield
