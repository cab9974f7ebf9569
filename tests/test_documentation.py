"""The code in the README, the manual and the docstrings runs, and says what it prints."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_cs as cs

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text("utf-8"))
]
EXAMPLES = [
    test
    for module in (cs, cs.plots)
    for name in module.__all__
    if not name.startswith("_")
    for test in doctest.DocTestFinder().find(
        getattr(module, name), name, globs={"cs": cs, "np": np, "pd": pd, "pm": pm}
    )
    if test.examples
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    exec(compile("\n".join(BLOCK.findall(page.read_text("utf-8"))), page.name, "exec"), {})


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstrings(example):
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0


def test_no_docstring_example_is_left_out():
    written = sum(path.read_text("utf-8").count(">>> ") for path in ROOT.glob("pymc_cs/**/*.py"))
    assert sum(test.docstring.count(">>> ") for test in EXAMPLES) == written


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r":: (?:pymc_cs\.)?(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert set(cs.__all__) - {"__version__"} <= set(listed)
