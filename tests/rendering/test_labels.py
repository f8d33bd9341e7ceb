"""That a figure or a table puts each number under the right words."""

import matplotlib
import pandas as pd
import pytest
from matplotlib import pyplot

from misslogit import MissLogit, diagnostics, tables
from misslogit.rendering.escaping import latex
from misslogit.rendering.text import number, with_interval
from misslogit.rendering.words import labeller
from misslogit.sklearn import MissLogitClassifier
from tests.helpers import fit, make_frame, plain_fit

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def closing():
    yield
    pyplot.close("all")


def test_panels_on_the_caller_s_axes_have_the_same_rows():
    results = plain_fit("pbp")
    for axes in (
        diagnostics.plot_evaluation(diagnostics.evaluate(results), axes=pyplot.subplots(1, 3)[1]),
        diagnostics.plot_pattern_coefficients(
            results.summary_frame(), terms=["a", "c"], axes=pyplot.subplots(1, 2)[1]
        ),
    ):
        assert len({ax.get_ylim() for ax in axes}) == 1
        assert all(ax.yaxis_inverted() for ax in axes)


def test_legends_stay_inside_the_caller_s_axes():
    figure, axes = pyplot.subplots(1, 2, layout="constrained")
    for ax in axes:
        diagnostics.plot_roc_curve(diagnostics.roc_curve([0, 1, 1], [0.2, 0.4, 0.3]), ax=ax)
    assert not figure.legends
    assert all(ax.get_legend() for ax in axes)


def test_departures_are_not_called_coefficients():
    results = MissLogit.from_formula("y ~ a", make_frame(), "pbp", shrink_to="mean").fit(rng=0)
    assert (
        "beyond the base"
        in diagnostics.plot_pattern_coefficients(results.summary_frame())[0].get_xlabel()
    )


def test_one_model_s_reference_hides_no_estimate_of_another():
    data = make_frame()
    other = data.assign(g=pd.Categorical(data["g"], ["low", "high", "mid"]))
    ax = diagnostics.plot_forest([fit("cc", rows, "y ~ g") for rows in (data, data, other)])
    texts = [text.get_text() for text in ax.child_axes[0].get_yticklabels()]
    assert (len(texts), texts.count("1 (reference)")) == (9, 3)


def test_the_values_of_several_curves_are_in_order():
    data = make_frame(missing=0)
    fits = [fit("cc", rows, "y ~ ns(a, 2)") for rows in (data[:100], data[100:])]
    lines = str(tables.odds_ratios(fits)).splitlines()
    values = [float(line.split()[0]) for line in lines if line.startswith("  ") and line[2] != " "]
    assert len(values) > 5
    assert values == sorted(values)


def test_names_and_numbers_as_text():
    label = labeller({"sex": "Sex", "t": "Time"})
    assert label("C(sex)[T.2]:t[T.08:00]") == "Sex: 2 × Time: 08:00"
    assert latex("γ-GT ≈ Δλ") == r"$\gamma$-GT $\approx$ $\Delta$$\lambda$"
    assert number(0.49, 1) == "0.5"
    assert with_interval(1 + 2e-8, 1 + 1e-8, 1 + 3e-8) == "1.00000002 (1.00000001 to 1.00000003)"


def test_the_classifier_says_which_class_is_the_event():
    data = make_frame()
    x, options = data[["a", "b"]].assign(site=data.index // 5), {"na_values": 0, "groups": "site"}
    model = MissLogitClassifier("mean", options=options).fit(x, data["y"] + 1)
    assert "y is 1 for the class 2" in str(model.results_.summary())
