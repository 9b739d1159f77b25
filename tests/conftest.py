import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from factor.cholmod import has_cholmod

settings.register_profile(
    "quick",
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "thorough", settings.get_profile("quick"), max_examples=1000, derandomize=False
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

OUTSIDE_DATA = Path(os.environ.get("MACE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
NO_CHOLMOD = "scikit-sparse is not installed, so the CHOLMOD tests are skipped (`make cholmod`)"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cholmod") and not has_cholmod():
        if os.environ.get("CI"):
            pytest.fail("CI must run the CHOLMOD tests, and scikit-sparse is not installed")
        pytest.skip(NO_CHOLMOD)


def pytest_terminal_summary(terminalreporter):
    if not has_cholmod() and not os.environ.get("CI"):
        terminalreporter.write_line(NO_CHOLMOD)


@pytest.fixture(
    scope="session", params=["builtin", pytest.param("cholmod", marks=pytest.mark.cholmod)]
)
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def outside():
    """Published and real data, whose licences keep them out of the repository."""
    if not OUTSIDE_DATA.is_dir():
        pytest.skip("the outside data are absent: set MACE_TEST_DATA to their folder")
    return OUTSIDE_DATA
