import pytest


@pytest.fixture(autouse=True)
def _less_effort(monkeypatch):
    """These tests are many, and are about how input is read, not about Monte Carlo error."""
    monkeypatch.setattr("misslogit.prediction.imputed._DRAWS", 24)
    monkeypatch.setattr("misslogit.models.folds._LARGE_CELLS", 0)
    monkeypatch.setattr("misslogit.joint.sampled.saem._MIN_BATCHES", 2)
