"""An imputer is its equation and one entry in the table, as the page on architecture says."""

import numpy as np
import pytest

import misslogit
from misslogit import MissLogit, diagnostics, tables
from misslogit.exceptions import OptionError
from misslogit.imputation.imputers import IMPUTERS, Imputer
from misslogit.storage.records import record
from tests.helpers import FORMULA, blank, imputed


@record("hot_deck_law")
class HotDeckLaw:
    donors: np.ndarray

    def draw(self, encoded, uniforms):
        return self.donors[(uniforms * len(self.donors)).astype(int)]

    def compact(self):
        return self


def fit_hot_deck(sample, rng):
    return HotDeckLaw(np.sort(rng.choice(sample.target, len(sample.rows))))


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    deck = Imputer(
        words="a hot deck",
        for_numbers=fit_hot_deck,
        for_categories=fit_hot_deck,
        copies_donors=True,
    )
    monkeypatch.setitem(IMPUTERS, "deck", deck)


def test_it_imputes_predicts_reports_and_saves(frame, tmp_path):
    frame["g"] = blank(frame["g"])
    options = {"imputer": "deck", "n_imputations": 3, "n_iter": 2, "bounds": {"a": (-1, 1)}}
    results = MissLogit.from_formula(FORMULA, frame, **options).fit(rng=0)
    drawn = imputed(results, frame, "a")
    assert np.isin(drawn, frame["a"]).all()
    assert np.abs(drawn).max() <= 1
    assert "using a hot deck." in tables.methods_text(results)
    assert "deck" in str(results.summary())
    results.save(tmp_path / "fit")
    rows = frame.head(20).assign(c=np.nan)
    assert misslogit.load(tmp_path / "fit").predict(rows).equals(results.predict(rows))
    with pytest.warns(misslogit.exceptions.MissLogitWarning) as caught:
        diagnostics.tipping_point(results, "g", [0, 1], level="low")
    assert caught[0].message.codes == ("shift-without-donors",)


def test_it_mixes_with_the_others_and_is_offered(frame):
    model = MissLogit.from_formula(FORMULA, frame, imputer={"a": "deck"}, n_imputations=2, n_iter=1)
    assert "a hot deck and predictive mean matching" in tables.methods_text(model.fit(rng=0))
    with pytest.raises(OptionError, match="'deck'"):
        MissLogit.from_formula(FORMULA, frame, imputer="knn")
