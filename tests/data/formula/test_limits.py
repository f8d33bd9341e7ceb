"""Formulas that are very large, and names that only R allows."""

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit, diagnostics, tables
from misslogit.exceptions import DataError, MissLogitError
from tests.helpers import fit, quietly, warns

RNG = np.random.default_rng(0)
WIDE = (
    pd.DataFrame(RNG.random((150, 400)) < 0.5).add_prefix("v").assign(y=RNG.integers(2, size=150))
)
NAMES = [f"v{j}" for j in range(400)]


@pytest.mark.parametrize(
    "right",
    [
        " * ".join(NAMES[:25]),
        " * ".join(NAMES[:12]),
        ":".join(NAMES[:25]),
        ".**3",
        *(f"{name}(x, df=5000)" for name in ("bs", "cr", "ns")),
        "poly(x, 10**6)",
        "bs(x, knots=np.linspace(0.1, 0.9, 5000))",
    ],
)
def test_a_design_beyond_the_limit_is_refused(right):
    with pytest.raises(MissLogitError, match="2,000"):
        MissLogit.from_formula(f"y ~ {right}", WIDE.assign(x=RNG.random(150)))


@pytest.mark.parametrize("option", ["n_imputations", "n_iter"])
def test_absurd_counts_are_refused(frame, option):
    with pytest.raises(MissLogitError, match=f"{option}.* at most"):
        MissLogit.from_formula("y ~ a", frame, **{option: 10**7})


def test_frequencies_that_would_not_fit_in_memory_are_refused():
    with pytest.raises(DataError, match="frequencies stand for"):
        MissLogit.from_formula("y ~ .", WIDE.assign(n=10**5), "pbp", freq_weights="n")


def test_a_long_sum_fits_and_predicts():
    signs = np.where(np.arange(400) % 3 == 1, -1, 1)
    total = "v0" + "".join(
        f" {'+-'[int(s < 0)]} {name}" for s, name in zip(signs[1:], NAMES[1:], strict=True)
    )
    results = fit("cc", WIDE, f"y ~ I({total})")
    expected = fit("cc", WIDE.assign(total=WIDE[NAMES].to_numpy() @ signs), "y ~ total")
    np.testing.assert_allclose(results.params, expected.params)
    np.testing.assert_allclose(results.predictor().predict(WIDE), expected.predict())


@pytest.mark.parametrize("name", ["bdi.2m", "wk.37.x", "x.1", "built.in", ".dose", "X1.5"])
def test_names_from_r(frame, name):
    data = frame.rename(columns={"c": name})
    results = fit("cc", data, f"y ~ {name} * a + log({name})")
    assert results.params.index.tolist() == ["Intercept", name, "a", f"{name}:a", f"log({name})"]
    np.testing.assert_allclose(results.params, fit("cc", frame, "y ~ c * a + log(c)").params)
    assert len(fit("cc", data, f"y ~ . - {name}").params) == 5


def test_a_table_of_gaps_gives_one_warning_for_all_its_columns():
    data = pd.DataFrame({f"lab{k}": [".", *map(str, range(40))] for k in range(32)})
    with warns("counted-as-observed", r"'lab0' has '\.'.*na_values=\['\.'\]") as caught:
        diagnostics.variable_table(data)
    assert len(caught) == 1


def test_a_forest_of_many_levels_leaks_no_warning(frame):
    data = frame.head(60).assign(
        u=pd.Series([f"k{k % 45}" for k in range(60)]).mask(lambda u: u == "k3")
    )
    options = {"imputer": "rf", "n_imputations": 2, "n_iter": 1, "auxiliary": ["u"]}
    with quietly():
        results = MissLogit.from_formula("y ~ a", data, **options).fit(rng=0)
    assert results.imputations[0]["u"].isin(data["u"].dropna()).all()


def test_text_stays_text_for_pandoc_and_office(frame, tmp_path):
    import docx
    import openpyxl

    table = tables.baseline(frame, variables=["c"], labels={"c": "m^2^ @smith \uffff"})
    for suffix in ("md", "docx", "xlsx"):
        table.save(tmp_path / f"table.{suffix}")
    assert r"m\^2\^ \@smith" in (tmp_path / "table.md").read_text(encoding="utf-8")
    assert "@smith" in docx.Document(tmp_path / "table.docx").tables[0].rows[1].cells[0].text
    assert "@smith" in str([*openpyxl.load_workbook(tmp_path / "table.xlsx").active.values])
