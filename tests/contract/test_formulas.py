"""patsy's language on incomplete variables, for every method."""

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit
from misslogit.exceptions import FormulaError, OptionError
from tests.helpers import QUICK, assert_same_fit, blank, build, fit, plain_fit, predict, quietly


def test_dot_is_every_other_column(method, frame):
    plain = plain_fit(method)
    assert_same_fit(fit(method, frame, "y ~ ."), plain)
    wider = frame.assign(id=[f"p{row}" for row in range(300)], **{"case no": np.nan})
    assert_same_fit(fit(method, wider, "y ~ . - id - Q('case no')"), plain)


def test_dot_interacts(method, frame):
    names = build(method, frame[["y", "c", "g"]], "y ~ .**2").exog_names
    assert names == build(method, frame, "y ~ c * g").exog_names


def test_booleans_add_up(method, frame):
    frame["big"] = frame["c"] > 3
    count = frame.assign(count=frame["big"].astype(int) + (frame["g"] == "low"))
    added = fit(method, frame, "y ~ I(big + (g == 'low'))")
    assert_same_fit(added, fit(method, count, "y ~ count"), rtol=1e-6)


def test_awkward_names(method, frame):
    plain = plain_fit(method)
    for names, formula in [
        (("blood pressure", "µ", "Solar.R"), 'y ~ Q("blood pressure") + µ + Solar.R + g'),
        (("a ~ b", "größe", "class"), "y ~ `a ~ b` + größe + `class` + g"),
        (("C", "I", "np"), "y ~ C + I(I) + np.abs(np) + C(g)"),
        (("a.b", 'say "x"', "1st"), "y ~ ."),
    ]:
        renamed = frame.rename(columns=dict(zip("abc", names, strict=True)))
        assert_same_fit(fit(method, renamed, formula), plain, rtol=1e-6)


def test_functions_and_constants_come_from_the_caller(method, frame):
    def shifted(x, by):
        return np.log(x + by)

    offset = 2.0  # noqa: F841
    frame["c"] = blank(frame["c"])
    options, fit_options = QUICK[method]
    model = MissLogit.from_formula("y ~ a + shifted(c, offset)", frame, **options)
    expected = fit(method, frame, "y ~ a + log(c + 2)")
    assert_same_fit(model.fit(rng=0, **fit_options), expected)


@pytest.mark.parametrize(
    "terms",
    [
        "log(c) + exp(a / 4)",
        "sqrt(c) + np.log(c)",
        "center(a) + standardize(c)",
        "bs(a, df=4) + b",
        "cr(a, df=4) - 1",
        "ns(a, df=3) + rcs(b, 3)",
        "poly(a, 2) + relevel(factor(code), ref='20')",
        "I(a > 0) + b",
        "C(g, Treatment('mid')) + a",
        "C(code) + a",
        "a * b",
        "g + a - 1",
        "a + I(a**2)",
        "1",
    ],
)
def test_terms_of_incomplete_variables(method, frame, terms):
    frame["c"] = blank(frame["c"])
    frame["code"] = blank(frame["g"].map({"low": 10, "mid": 20, "high": 30}), 9)
    linear = ("log(c) + exp", "center", "C(g", "g + a", "1")
    if method == "em" and not terms.startswith(linear):
        with pytest.raises(OptionError, match="saem"):
            fit(method, frame, f"y ~ {terms}")
        return
    with quietly():
        results = fit(method, frame, f"y ~ {terms}")
    probabilities = predict(results, frame)
    assert probabilities.notna().sum() == results.nobs
    assert results.nobs == (results.patterns["rows"]["complete"] if method == "cc" else 300)
    assert probabilities.mean() == pytest.approx(frame["y"].mean(), abs=0.05)
    assert terms == "1" or probabilities.corr(frame["y"]) > 0.25


@pytest.mark.parametrize("method", [name for name in QUICK if name != "em"])
def test_a_comparison_keeps_its_row_missing(method, frame):
    patterns = fit(method, frame, "y ~ I(a > 0)").patterns
    assert patterns.loc["a", "rows"] == frame["a"].isna().sum()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(a^2)", r"\*\*"),
        ("y ~ (a + b)^2", r"\*\*"),
        ("y ~ a + weigth", "Did you mean 'weight'"),
        ("y ~ . - weigth", "Did you mean 'weight'"),
        ("y ~ log(weigth)", "Did you mean 'weight'"),
        ("y ~ heart-rate", r'Q\("heart-rate"\)'),
        ("y ~ I(a - a.mean())", "not a function of one row"),
        ("y ~ pd.qcut(c, 3)", "not a function of one row"),
        ("y ~ ifelse(c > 1, 1, 0)", "np.where"),
        ("y ~ a + (1 + a|g)", "no random slopes"),
        ("y ~ relevel(g, 'none')", "observed levels"),
        ("y ~ C(g, Treatment('none'))", "observed levels"),
        ("y ~ a.fillna(0)", "never sees a missing value"),
        ("y ~ a +", "cannot be parsed"),
        ("a + b", "one outcome"),
        ("y ~ y + a", "also on the right"),
    ],
)
def test_mistakes_are_explained(frame, formula, message):
    frame = frame.assign(weight=frame["c"], **{"heart-rate": frame["c"]})
    with pytest.raises(FormulaError, match=message):
        build("mice", frame, formula)


def test_a_file_read_with_the_wrong_separator(method):
    with pytest.raises(FormulaError, match="sep="):
        build(method, {"y;a": ["1;2,5", "0;1,5"]}, "y ~ a")


def test_names_and_levels_stay_text(method, frame):
    frame["g"] = frame["g"].replace({"low": "low <b>&", "mid": "mid 5%_^\\"})
    frame = frame.rename(columns={"a": "<i>a</i>", "y": "y<u>$"})
    summary = fit(method, frame, "`y<u>$` ~ .").summary()
    html, latex = summary.as_html(), summary.as_latex()
    assert "y&lt;u&gt;$" in html
    assert not any(tag in html for tag in ("<b>", "<i>", "<u>"))
    assert r"y\textless{}u\textgreater{}\$" in latex
    if method not in ("shrunk", "stack"):  # which may show no terms
        assert "low &lt;b&gt;&amp;" in html
        assert r"mid 5\%\_\textasciicircum{}\textbackslash{}" in latex


def test_an_unknown_option_lists_the_known_ones(method, frame):
    with pytest.raises(OptionError, match=r"'lnk'.*Did you mean 'link'.*na_values"):
        build(method, frame, lnk="probit")
    with pytest.raises(OptionError, match=r"'disp'.*rng, n_jobs"):
        build(method, frame).fit(disp=0)
    for option, ours in {
        "m": "n_imputations=",
        "seed": "rng=",
        "weights": "freq_weights=.*survey=",
    }.items():
        with pytest.raises(OptionError, match=ours):
            build(method, frame, **{option: 1})


def test_an_expression_can_be_the_outcome(method, frame):
    frame["score"] = blank(frame["y"] * 10 + 1.0, 20)
    direct = frame.assign(y=pd.Series(np.where(frame["score"].isna(), np.nan, frame["y"])))
    assert_same_fit(fit(method, frame, "I(score > 5) ~ a + g"), fit(method, direct, "y ~ a + g"))
