"""Table makers and scikit-learn, with the real packages."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.iolib.summary2 import summary_col

from misslogit import MissLogit
from misslogit.exceptions import DataError, OptionError
from misslogit.sklearn import MissLogitClassifier
from tests.helpers import FORMULA, fit, make_frame, quietly


@pytest.fixture(scope="module")
def fits():
    frame = make_frame(missing=0.3)
    # With three imputations the df are often few, and then ±1.96 se would be visibly wrong.
    model = MissLogit.from_formula(FORMULA, frame, n_imputations=3, n_iter=2)
    tries = (model.fit(rng=seed) for seed in range(20))
    pooled = next(r for r in tries if r.conf_int().loc["a", 1] > r.params["a"] + 2.05 * r.bse["a"])
    ours = [pooled, fit("em", frame), fit("cc", frame)]
    return [*ours, smf.logit(FORMULA, frame).fit(disp=0)]


def test_summary_col(fits):
    table = summary_col(fits, stars=False, info_dict={"N": lambda r: f"{r.nobs:.0f}"}).tables[0]
    assert table.loc["a"].tolist() == [f"{r.params['a']:.4f}" for r in fits]
    assert table.loc["N"].tolist() == [f"{r.nobs:.0f}" for r in fits]


@pytest.mark.slow
def test_maketables_leaves_a_result_s_index_alone(fits):
    import maketables

    maketables.ETable(fits).make(type="html")
    for results in fits[:-1]:
        assert results.params.index.name is None
        assert results.summary_frame().index.name is None


@pytest.mark.slow
def test_maketables_shows_our_intervals(fits):
    import maketables

    html = maketables.ETable(fits, coef_fmt="b:.3f [ci95l:.3f, ci95u:.3f]").make(type="html")
    for results in fits:
        assert "[{:.3f}, {:.3f}]".format(*results.conf_int().loc["a"]) in html


@pytest.mark.slow
def test_stargazer_shows_our_intervals(fits):
    from stargazer.stargazer import Stargazer

    table = Stargazer(fits)
    table.show_confidence_intervals(True)
    for text in (table.render_html(), table.render_latex()):
        for results in fits:
            assert "({:.3f} , {:.3f})".format(*results.conf_int().loc["a"]) in text


@pytest.mark.slow
def test_importing_loads_neither_scikit_learn_nor_matplotlib():
    code = "import sys, misslogit; print({'sklearn', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@parametrize_with_checks(
    [
        MissLogitClassifier(options={"n_imputations": 2, "n_iter": 1}),
        MissLogitClassifier("em"),
        MissLogitClassifier("pbp"),
    ]
)
def test_estimator_checks(estimator, check):
    with quietly():
        warnings.filterwarnings("ignore", module="sklearn")
        check(estimator)


def test_the_classifier_is_the_formula_fit(frame):
    x, labels = frame.drop(columns="y"), frame["y"].map({0: "no", 1: "yes"})
    classifier = MissLogitClassifier(options={"n_imputations": 3, "n_iter": 3}, random_state=0).fit(
        x, labels
    )
    expected = fit("mice", frame).predict()
    np.testing.assert_array_equal(classifier.predict_proba(x)[:, 1], expected)
    assert classifier.predict(x).tolist() == np.where(expected > 0.5, "yes", "no").tolist()
    with pytest.raises(DataError, match="unseen"):
        classifier.predict(x.assign(g="new"))
    forgiving = classifier.set_params(handle_unknown="missing").predict_proba(x.assign(g="new"))
    np.testing.assert_array_equal(forgiving, classifier.predict_proba(x.assign(g=None)))


def test_pipelines_and_searches(frame):
    pipeline = make_pipeline(StandardScaler(), MissLogitClassifier("em"))
    x, y = frame[["a", "b", "c"]].to_numpy(), frame["y"]
    assert cross_val_score(pipeline, x, y, cv=3, scoring="roc_auc").mean() > 0.7
    grid = {"method": ["mean", "em"], "penalty": [1.0, 1e5]}
    search = GridSearchCV(MissLogitClassifier(), grid, cv=3, scoring="neg_log_loss")
    assert search.fit(frame.drop(columns="y"), y).best_params_["penalty"] == 1.0


def test_the_classifier_refuses_an_event_that_would_swap_its_columns(frame):
    with pytest.raises(OptionError, match="classes_"):
        MissLogitClassifier("mean", options={"event": 0}).fit(frame[["a"]], frame["y"])
