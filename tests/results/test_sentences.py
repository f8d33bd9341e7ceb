"""What a result says of itself is true of it."""

import re

import numpy as np
import pandas as pd
import pytest

from misslogit import MissLogit, diagnostics, pool, tables
from misslogit.exceptions import OptionError
from misslogit.sklearn import MissLogitClassifier
from tests.helpers import fit, make_frame, plain_fit, quietly, warns


def test_a_pattern_that_lacks_a_variable_is_not_called_complete():
    patterns = fit("pbp", make_frame(900)).pattern_results
    assert re.search(
        r"b: .* All \d+ observations lacked b\.", " ".join(tables.odds_ratios(patterns).notes)
    )


@pytest.mark.parametrize("seed", range(6))
def test_no_shift_has_an_interval_of_no_width(seed):
    results = MissLogit.from_formula("y ~ a + b", make_frame(seed=seed), "pbp", shrink_to="mean")
    assert not re.search(r"\+/- 0\.0+\s", str(results.fit().summary()))


def test_the_note_on_imputations_quotes_the_table():
    results = plain_fit("mice")
    assert f"of {results.fmi.idxmax()} is {results.fmi.max():.3f}" in " ".join(results.notes)


def test_an_outlier_is_not_called_skew(frame):
    frame.loc[frame["b"].first_valid_index(), "b"] = 12
    with warns("not-gaussian", "'em'.* b has 1 outlying"):
        fit("em", frame)


def test_hosmer_and_lemeshow_say_which_rows_they_assume(frame):
    risks = plain_fit("mean").predict()
    fitted, new = (
        diagnostics.hosmer_lemeshow(frame["y"], risks, in_sample=k) for k in (True, False)
    )
    assert (fitted.df, new.df) == (8, 10)
    assert "fitted rows" in repr(fitted)
    assert "new rows" in repr(new)


def test_whatever_rests_on_a_penalty_names_it(frame):
    frame["arm"] = frame.index % 2
    empty = pd.DataFrame({"arm": [0, 1, 1], "c": 3.0, "y": 0, "g": "none"})
    with quietly():
        separated = fit("cc", pd.concat([frame, empty]), "y ~ arm + c + g")
        subgroups = separated.subgroups("arm", by="g", scale="difference")
    assert subgroups.summary_frame()[["ci_lower", "ci_upper"]].abs().max(axis=None) <= 1
    chosen = fit("cc", frame, "y ~ arm + c", penalty="firth")
    for answer in (subgroups, separated.effects("arm"), chosen.risks("arm"), chosen.get_margeff()):
        assert "Firth" in " ".join(answer.as_table().notes)


def test_subgroups_by_a_measurement_are_refused_before_any_fit(frame, monkeypatch):
    results = fit("cc", frame)
    monkeypatch.delattr("misslogit.results.subgroups._with_interaction")
    with pytest.raises(OptionError, match="a few levels, which 'c' is not"):
        results.subgroups("g", by="c")


def test_errors_of_effects_give_their_cause():
    with pytest.raises(OptionError, match="another variable than 'g'"):
        plain_fit("cc").effects("g", by="g")
    with pytest.raises(OptionError, match="has 0 twice"):
        plain_fit("cc").effects("a", values=[0, -1, 0, 1])


def test_a_pooled_ratio_is_not_said_to_be_of_odds():
    pooled = pool([0.1, 0.2], [0.01, 0.01])
    frame = pooled.summary_frame(exponentiate=True)
    assert frame.columns[0] == "exp(coef)"
    assert frame["odds ratio"].item() == frame["exp(coef)"].item() == pytest.approx(np.exp(0.15))
    assert "odds" not in str(pooled.summary(exponentiate=True))


def test_the_classifier_has_no_risks_for_matched_sets(frame):
    with pytest.raises(OptionError, match="needs absolute risks"):
        MissLogitClassifier(terms="c + strata(s)").fit(
            frame[["c"]].assign(s=frame.index // 5), frame["y"]
        )
