import doctest
import os

# Before numpy is loaded. The workers have a core each, and idle BLAS threads would spin on it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytest
from matplotlib import pyplot


@pytest.fixture(autouse=True)
def _surroundings_of_examples(request):
    """A docstring's example may save a file or draw a figure, and leaves neither behind."""
    if not isinstance(getattr(request.node, "dtest", None), doctest.DocTest):
        yield
        return
    monkeypatch = request.getfixturevalue("monkeypatch")
    monkeypatch.chdir(request.getfixturevalue("tmp_path"))
    monkeypatch.setenv("COLUMNS", "100")  # pandas shortens a frame to the terminal's width
    matplotlib.use("Agg")
    yield
    pyplot.close("all")
