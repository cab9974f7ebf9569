"""Formulas pasted from lme4 make the model that it makes. `model_matrix.R` pins its answers."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_cs as cs
from pymc_cs.tables.reading.forms import read_columns
from pymc_cs.tables.reading.rows import rows_to_fit, rows_to_predict

CASES = json.loads(Path(__file__).with_name("model_matrix.json").read_text("utf-8"))
DATA = pd.DataFrame(CASES.pop("data"))


def read(formula, data=DATA):
    reader, columns = read_columns(formula, data, None)
    return reader, rows_to_fit(reader.formula, columns)


@pytest.mark.parametrize("formula", CASES)
def test_the_column_space_response_and_groups_are_lme4s(formula):
    rows, expected = read(formula)[1], CASES[formula]
    design = np.array(rows.covariates).T
    assert design.shape[1] == len(set(rows.design.names)) == expected["rank"]
    residuals = rows.response - design @ np.linalg.lstsq(design, rows.response)[0]
    np.testing.assert_allclose(residuals, expected["residuals"], atol=1e-7)
    assert sorted(len(groups.levels) for groups in rows.groups) == expected["groups"]


@pytest.mark.parametrize("formula", [text for text in CASES if "mean(x)" not in text])
def test_a_few_rows_alone_get_the_columns_that_they_were_fitted_with(formula):
    reader, rows = read(formula)
    labels = [groups.levels for groups in rows.groups]
    for chosen in ([7], [40, 2, 3]):
        columns = reader.read(DATA.iloc[chosen].drop(columns="y"), None, fitting=False)
        other = rows_to_predict(reader.formula, rows.design, labels, columns)
        np.testing.assert_allclose(other.matrix, np.array(rows.covariates).T[chosen], atol=1e-12)
        np.testing.assert_allclose(other.offset, np.broadcast_to(rows.offset, 48)[chosen])
        for codes, groups in zip(other.codes, rows.groups, strict=True):
            assert codes.tolist() == groups.codes[chosen].tolist()


@pytest.mark.parametrize(
    ("term", "groupings"),
    [
        ("(1|site/h/cask)", (("site",), ("site", "h"), ("site", "h", "cask"))),
        ("(1|cask:site)", (("cask", "site"),)),
        ("(1|interaction(site, cask))", (("site", "cask"),)),
        ("(1|site:h) + x + (1|g) + (1|h:site)", (("site", "h"), ("g",))),
    ],
)
def test_groupings_come_out_as_written(term, groupings):
    assert read(f"y ~ {term}")[0].formula.groupings == groupings


def test_a_new_row_can_be_known_in_some_groupings_only():
    reader, rows = read("y ~ (1|site/cask) + (1|f)")
    labels = [groups.levels for groups in rows.groups]

    def codes(**new):
        columns = reader.read(new, None, fitting=False)
        return np.array(rows_to_predict(reader.formula, rows.design, labels, columns).codes).T

    found = codes(
        site=["q", "q", "q", "new"], cask=["j", "new", None, "j"], f=["c", None, "a", "b"]
    )
    assert found.tolist() == [[1, 3, 2], [1, -1, -1], [1, -1, 0], [-1, -1, 1]]
    assert codes(site=["r"]).tolist() == [[2, -1, -1]]
    with pytest.raises(ValueError, match="'site', which is not a column"):
        codes(cask=["j"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ f:(1 + x)", "not multiplied out"),
        ("y ~ x^2", r"write I\(x\^2\)"),
        ("y ~ x:z + x:f", "R would leave the first out.*'x'"),
    ],
)
def test_formulas_that_may_not_mean_what_they_seem_to(formula, message):
    with pytest.warns(UserWarning, match=message):
        cs.fit(formula, DATA, "g")


@pytest.mark.parametrize(
    ("right_side", "terms"),
    [
        ("b * x", ("Intercept", "b", "x", "b:x")),
        ("0 + b + h", ("b", "h[u]", "h[v]")),
        ("0 + b", ("b[False]", "b[True]")),
        ("C(b) + C(t>0)", ("Intercept", "C(b)[T.1]", "C(t > 0)[T.True]")),
        ("C(t//2) + I(x>3)", ("Intercept", "C(t // 2)[T.1]", "I(x > 3)")),
        ("C(h, Sum) + {x**2}", ("Intercept", "C(h, Sum)[S.u]", "x ** 2")),
        ("np.log(dose.mg) + Q('z')", ("Intercept", "np.log(`dose.mg`)", "Q('z')")),
        ("relevel(h, 2)", ("Intercept", "relevel(h, 2)[T.u]")),
        ("poly(x,2)", ("Intercept", "poly(x, 2)[1]", "poly(x, 2)[2]")),
        ("h:cask", ("Intercept", "cask[T.j]", "h[T.v]:cask[i]", "h[T.v]:cask[j]")),
    ],
)
def test_term_names(right_side, terms):
    with warnings.catch_warnings(action="error"):
        assert cs.fit(f"y ~ {right_side}", DATA, "g").terms == terms


@pytest.mark.parametrize(
    ("right_side", "message"),
    [
        ("relevel(factor(t), ref=2)", "a level's place.*ref='2'"),
        ("relevel(f, ref='d')", "'d' is not a level"),
        ("factor(t, levels=c(0, 1, 2))", "leaves out the level 3"),
        ("as.numeric(f)", "its values or its codes"),
        ("x z", "no operator between"),
        ("x:offset(z)", "on its own"),
        ("I(1)", "one value for each row"),
    ],
)
def test_what_could_be_misread_is_refused(right_side, message):
    with pytest.raises(ValueError, match=message):
        cs.fit(f"y ~ {right_side}", DATA, "g")
