import pytest

import airlock_green
from tests.support import python

STAND_IN = """
import contextvars, sys, types, warnings
import greenlet as real

version, flag, isolated = sys.argv[1:]

class sharing(real.greenlet):
    def __init__(self, run):
        contextvars.ContextVar("x").set(0)
        super().__init__(run)
        self.gr_context = real.getcurrent().gr_context

stand_in = types.ModuleType("greenlet")
stand_in.__version__ = version
stand_in.getcurrent = real.getcurrent
stand_in.greenlet = real.greenlet if isolated == "True" else sharing
if flag != "None":
    stand_in.GREENLET_USE_CONTEXT_VARS = flag == "True"
sys.modules["greenlet"] = stand_in
try:
    import airlock_green
except ImportError as error:
    print(type(error).__name__, error)
"""


@pytest.mark.parametrize(
    ("version", "flag", "isolated"),
    [
        ("1.0.0", True, True),
        ("3.0.0rc1", True, True),
        ("3.1.1+local.2", True, True),
        ("10.0", None, True),
        ("vendored", True, True),
    ],
)
def test_a_safe_greenlet_imports_quietly(version, flag, isolated):
    done = python(STAND_IN, version, flag, isolated)
    assert (done.stdout, done.stderr) == ("", "")


@pytest.mark.parametrize(
    ("version", "flag", "isolated"),
    [
        ("0.4.17", True, True),
        ("1.0a1", True, True),
        ("3.9.0", False, True),
        ("3.9.0", None, False),
        ("vendored", True, False),
    ],
)
def test_an_unsafe_greenlet_warns_and_then_fails(version, flag, isolated):
    done = python(STAND_IN, version, flag, isolated)
    assert done.stdout.startswith("GreenletVersionError")
    assert "RuntimeWarning" in done.stderr
    for text in (done.stdout, done.stderr):
        for part in (version, "greenlet>=1.0", "contextvars", "pip install --upgrade"):
            assert part in text


def test_the_error_can_be_waived_but_not_the_warning():
    done = python(STAND_IN, "0.4.17", True, True, AIRLOCK_GREENLET_CHECK="warn")
    assert done.stdout == ""
    assert "RuntimeWarning" in done.stderr


def test_import_patches_nothing_starts_nothing_and_loads_no_framework():
    python("""
        import sys, threading
        import airlock_green
        assert "gevent" not in sys.modules
        from airlock_green import *
        import airlock_green.wsgi, airlock_green.executors
        from gevent import monkey, _hub_local
        assert not monkey.is_anything_patched()
        assert _hub_local.get_hub_if_exists() is None and threading.active_count() == 1
        assert not {"flask", "werkzeug", "sqlalchemy", "celery", "rq", "pytest"} & set(sys.modules)
    """)


def test_works_when_imported_before_patching_and_across_a_fork():
    python("""
        import os
        from airlock_green import Pool, enqueue, scope
        from gevent import monkey; monkey.patch_all()

        def work():
            ran = []
            with scope():
                Pool(2).map(lambda n: enqueue(ran.append, n), range(5))
            return ran == [0, 1, 2, 3, 4]

        assert work()
        if (pid := os.fork()) == 0:
            os._exit(0 if work() else 1)
        # gevent's own waitpid can miss a child that exits at once.
        assert monkey.get_original("os", "waitpid")(pid, 0)[1] == 0
    """)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="nothing"):
        _ = airlock_green.nothing
