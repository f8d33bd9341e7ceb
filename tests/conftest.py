import pytest
from hypothesis import settings

from misslogit.datasets import load_nhanes
from misslogit.runtime.tasks import single_threaded
from tests.helpers import QUICK, make_frame

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The workers of pytest-xdist already fill the cores."""
    with single_threaded():
        yield


@pytest.fixture(params=QUICK)
def method(request):
    """Every method, under the options that ``helpers.fit`` gives it."""
    return request.param


@pytest.fixture
def frame():
    return make_frame()


@pytest.fixture
def nhanes():
    return load_nhanes()
