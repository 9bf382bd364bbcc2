import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot as plt
from support import ESTIMATORS

matplotlib.use("agg")
settings.register_profile(
    "seeded", derandomize=True, max_examples=25, deadline=None, database=None
)
settings.load_profile("seeded")


@pytest.fixture(params=ESTIMATORS, ids=lambda cls: cls.__name__)
def estimator(request):
    """Each estimator class in turn."""
    return request.param


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
