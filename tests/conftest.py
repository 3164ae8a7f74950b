import os

# Tests run in several processes, each of which would otherwise start a thread per core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import matplotlib.pyplot as plt
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None,
    suppress_health_check=[HealthCheck.too_slow],
)  # fmt: skip
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(params=["closed form", "quadrature"])
def gaussian_links(request, monkeypatch):
    """Gaussian links are also how the quadrature is tested, so a test runs with and without."""
    if request.param == "quadrature":
        monkeypatch.setattr("bayescop.copulas.factor.gaussian_links.is_gaussian", lambda _: False)
