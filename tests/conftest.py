import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.mosquitto import Mosquitto
from tests.support.postgresql import database, database_address, postgresql  # noqa: F401

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# These take longest, so they start first, and no core is left waiting for one at the end.
SLOW_FIRST = ("tests/system/", "tests/test_docs.py", "tests/twin/", "tests/stored/", "tests/fleet/", "tests/survey/")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: [*map(item.nodeid.startswith, SLOW_FIRST), True].index(True))
    gc.freeze()  # the modules and the tests last for the whole run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("TANKWISE_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"nothing may skip here: {report.longrepr}"
    return report


@pytest.fixture
def mosquitto(tmp_path):
    """A running broker on loopback that lets anyone in."""
    with Mosquitto(tmp_path / "mosquitto") as broker:
        yield broker
