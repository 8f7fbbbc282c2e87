import gc
import os
import tempfile
from contextlib import ExitStack, chdir

import pytest
import trustme
from sybil import Sybil
from sybil.parsers.markdown import PythonCodeBlockParser

import airlock_green
from airlock_green._core import frames
from tests.support.servers import Unavailable


@pytest.fixture(autouse=True)
def _clean_state():
    yield
    airlock_green.reset_configuration()
    left_open = frames.current()
    frames.set_current(frames.NOWHERE)
    assert left_open is frames.NOWHERE


@pytest.fixture(autouse=True, scope="module")
def _short_collections():
    """Otherwise each full collection walks all that was loaded before, and holds up its test."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="session")
def _one_certificate():
    """PyMySQL reads all trusted certificates for each connection, which takes 50 ms on Debian."""
    with trustme.CA().cert_pem.tempfile() as path, pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSL_CERT_FILE", path)
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(call):
    report = yield
    if call.excinfo and call.excinfo.errisinstance(Unavailable):
        report.outcome = "skipped"
        raised = call.excinfo.traceback[-1]  # So the summary has one line for each server.
        report.longrepr = (str(raised.path), raised.lineno + 1, str(call.excinfo.value))
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"No test may be skipped in CI: {report.longrepr}"
    return report


def _enter_page(namespace):
    """The examples of one page share a namespace and an empty working directory."""
    namespace["__name__"] = "example"
    namespace["_page"] = stack = ExitStack()
    stack.enter_context(chdir(stack.enter_context(tempfile.TemporaryDirectory())))


pytest_collect_file = Sybil(
    parsers=[PythonCodeBlockParser()],
    patterns=["README.md", "docs/*.md", "docs/*/*.md"],
    setup=_enter_page,
    teardown=lambda namespace: namespace["_page"].close(),
).pytest()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.suffix == ".md":
            item.add_marker(pytest.mark.newest)
            # A page's examples build on one another.
            item.add_marker(pytest.mark.xdist_group(item.path.name))
        elif _only_repeats_on_mariadb(item):
            item.add_marker(pytest.mark.thorough)


def _only_repeats_on_mariadb(item):
    """Whether it runs on MariaDB only because a fixture gives it each database in turn."""
    if not hasattr(item, "callspec") or item.get_closest_marker("every_database"):
        return False
    own_parameters = " ".join(str(mark.args[0]) for mark in item.iter_markers("parametrize"))
    return any(
        item.callspec.params.get(fixture) == "mariadb" and fixture not in own_parameters
        for fixture in ("database_url", "any_database_url")
    )
