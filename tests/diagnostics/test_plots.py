"""Every plot draws its table, keeps names as text, and has no overlapping labels."""

import itertools
import sys
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from misslogit import MissLogit, diagnostics, simulation
from misslogit.exceptions import OptionError
from tests.helpers import blank, quietly

matplotlib.use("Agg")

NAMES = [
    "systolic_blood_pressure_at_admission",
    "systolic_blood_pressure_at_discharge",
    r"cost in $ or $\frac",
    "_x<b>&",
    "glomerular filtration rate, estimated",
]


@cache
def data():
    frame = (
        simulation.Scenario("gpmm_mnar").sample(6000, rng=0).data.set_axis(["y", *NAMES], axis=1)
    )
    levels = np.array(["$a$", "a rather long name of a level", "c"], object)
    return frame.assign(group=blank(pd.Series(levels[np.arange(6000) % 3]), 500))


@cache
def fitted(method):
    with quietly():
        model = MissLogit.from_formula(
            "y ~ .", data(), method, **{"min_size": 8} if method == "pbp" else {}
        )
        return model.fit(rng=0, **{"maxiter": 60} if method == "saem" else {})


def forecasts():
    return data()["y"], fitted("mean").predict()


def study():
    methods = {"_first": "mean", "$second$": "em", "a third with a long name": "pbp"}
    return simulation.run_study(
        ["gpmm_mcar", "gpmm_mnar"], [100, 400, 1600], methods, replicates=2, test_size=200, rng=0
    )


MICE = "MICE.3.Y.IMP"
PLOTS = {
    "patterns": lambda: diagnostics.plot_patterns(diagnostics.pattern_table(data())),
    "variables": lambda: diagnostics.plot_variables(diagnostics.variable_table(data())),
    "reliability": lambda: diagnostics.plot_reliability(
        diagnostics.reliability_curve(data()["y"], fitted("mean").predict(), rng=0)
    ),
    "evaluation": lambda: diagnostics.plot_evaluation(diagnostics.evaluate(fitted("mean"))),
    "comparison": lambda: diagnostics.plot_comparison(
        diagnostics.compare([fitted(method) for method in ("cc", "mean", MICE)])
    ),
    "cross_validation": lambda: diagnostics.plot_cross_validation(
        diagnostics.cross_validate("y ~ .", data()[:600], ["cc", "mean", "pbp"], n_splits=5, rng=0)
    ),
    "mice_traces": lambda: diagnostics.plot_traces(fitted(MICE).traces),
    "saem_traces": lambda: diagnostics.plot_traces(fitted("saem").traces),
    "imputed": lambda: diagnostics.plot_imputed(diagnostics.imputed_table(fitted(MICE))),
    "tipping_point": lambda: diagnostics.plot_tipping_point(
        diagnostics.tipping_point(fitted(MICE), NAMES[2], [-1, 0, 1])
    ),
    "pattern_coefficients": lambda: diagnostics.plot_pattern_coefficients(
        fitted("pbp").summary_frame()
    ),
    "roc": lambda: diagnostics.plot_roc_curve(diagnostics.roc_curve(*forecasts())),
    "calibration": lambda: diagnostics.plot_smooth_calibration(
        diagnostics.smooth_calibration(*forecasts())
    ),
    "decision": lambda: diagnostics.plot_decision_curve(diagnostics.decision_curve(*forecasts())),
    "risk_points": lambda: diagnostics.plot_effects(fitted(MICE).risks("group")),
    "effect_curves": lambda: diagnostics.plot_effects(
        fitted(MICE).effects(NAMES[2], scale="ratio", by="group")
    ),
    "forest": lambda: diagnostics.plot_forest(
        {"$a$": fitted("cc"), "_b": fitted(MICE)}, labels={"group": "$x$ <y>"}
    ),
    "learning_curves": lambda: simulation.plot_learning_curves(study()),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn_texts(figure, monkeypatch):
    boxes, draw = [], Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text():
            boxes.append((text.get_text(), text.get_window_extent(renderer)))
        draw(text, renderer)

    figure.canvas.draw()
    figure.set_layout_engine("none")
    monkeypatch.setattr(Text, "draw", record)
    figure.canvas.draw()
    return boxes


@pytest.mark.slow
@pytest.mark.parametrize("name", PLOTS)
def test_labels_fit_and_do_not_overlap(name, monkeypatch):
    figure = np.ravel(PLOTS[name]())[0].figure
    boxes = drawn_texts(figure, monkeypatch)
    assert len(boxes) > 5
    for text, box in boxes:
        assert all(figure.bbox.padded(1).contains(*corner) for corner in box.corners()), text
    for (first, one), (second, other) in itertools.combinations(boxes, 2):
        assert not one.padded(-1).overlaps(other.padded(-1)), (first, second)


def test_the_forest_plot_draws_odds_ratios_on_given_axes():
    _, ax = pyplot.subplots()
    assert diagnostics.plot_comparison(diagnostics.compare([fitted("cc")]), ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.exp(fitted("cc").params.iloc[1:]))


@pytest.mark.parametrize("name", [name for name in diagnostics.__all__ if name.startswith("plot_")])
def test_a_plot_says_which_table_it_takes(name):
    for wrong in (data(), data() if name == "plot_forest" else fitted("cc")):
        with pytest.raises(
            OptionError, match=r"takes what|Pass results|needs the result|needs a random"
        ):
            getattr(diagnostics, name)(wrong)


def test_without_matplotlib_only_the_plots_fail(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    table = diagnostics.pattern_table(data())
    with pytest.raises(ImportError, match="pip install matplotlib"):
        diagnostics.plot_patterns(table)


def test_forest_plots_say_that_events_differ_and_what_is_held_fixed():
    rows = pd.DataFrame({"y": [0, 1, 1, 0, 1] * 12, "a": np.arange(60.0) % 7})
    options = {"derived": {"high": "a > 3"}, "n_imputations": 2}
    fits = {
        "One": MissLogit.from_formula("y ~ a + high", rows, **options).fit(rng=0),
        "Zero": MissLogit.from_formula("y ~ a", rows, method="cc", event=0).fit(),
    }
    axes = diagnostics.plot_forest(fits), diagnostics.plot_comparison(diagnostics.compare(fits))
    forest, comparison = (" ".join(ax.texts[-1].get_text().split()) for ax in axes)
    assert comparison == "The events differ: y = 1 in One; y = 0 in Zero."
    assert forest == f"{comparison} The odds ratio of a holds fixed what is computed from it: high."
    assert not diagnostics.plot_forest(fits["Zero"]).texts
