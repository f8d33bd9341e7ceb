import pytest

from misslogit import MissLogit
from misslogit.datasets import load_colic, load_endometrial, load_nhanes


def test_nhanes():
    data = load_nhanes()
    assert data["health"].cat.categories.size == 5
    assert data["health"].isna().sum() == 365
    assert data["age"].min() == 20
    assert data["income_ratio"].min() == 0
    assert 0.3 < data.isna().any(axis=1).mean() < 0.35


def test_colic():
    data = load_colic()
    assert data["age"].value_counts().to_dict() == {"adult": 276, "young": 24}
    assert data.notna().sum().sum() == 3406


def test_endometrial_gives_the_fit_of_clogit():
    """The figures are what tools/make_endometrial.R prints, from R's survival::clogit."""
    formula = "cancer ~ oestrogen + gallbladder + obesity + strata(set)"
    results = MissLogit.from_formula(formula, load_endometrial(), "cc").fit()
    assert results.params.tolist() == pytest.approx([1.96442108, 1.26039425, 0.41996779], abs=1e-6)
    assert results.bse.tolist() == pytest.approx([0.50166823, 0.43595338, 0.39720296], abs=1e-6)
