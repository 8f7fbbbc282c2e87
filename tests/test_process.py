import pytest

from tests.support import python

FORKS = {"from Python": "os.fork", "from C, as uWSGI does": "ctypes.PyDLL(None).fork"}


@pytest.mark.slow
@pytest.mark.parametrize("how", FORKS)
def test_a_child_makes_its_own_value_and_does_not_finalize_that_of_its_parent(how):
    done = python(f"""
        import ctypes, gc, os
        from airlock_green._process import OwnerProcess, PerProcess, call_after_fork

        class Connection:
            def __del__(self):
                events.append("closed")

        events, connection, owner = [], PerProcess(Connection), OwnerProcess()
        call_after_fork(lambda: events.append("hook"))
        of_parent = id(connection.get())
        if pid := {FORKS[how]}():
            os.waitpid(pid, 0)
        is_unmade = connection.peek() is None
        is_new = id(connection.get()) != of_parent
        gc.collect()
        print(owner.is_current, is_unmade, is_new, *events, flush=True)
        os._exit(0)
    """)
    hook = " hook" if how == "from Python" else ""
    assert done.stdout.splitlines() == [f"False True True{hook}", "True False False"]
