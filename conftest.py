import os

import pytest

import airlock_green
from airlock_green._core import frames
from stress.servers import Unavailable


@pytest.fixture(autouse=True)
def _clean_state():
    yield
    airlock_green.reset_configuration()
    left_open = frames.current()
    frames.set_current(frames.NOWHERE)
    assert left_open is frames.NOWHERE


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.excinfo and call.excinfo.errisinstance(Unavailable):
        report.outcome = "skipped"
        report.longrepr = (str(item.path), item.location[1], str(call.excinfo.value))
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped in CI: {report.longrepr}"
    return report
