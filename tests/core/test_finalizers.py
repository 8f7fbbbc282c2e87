"""CPython 3.11 can crash when the cycle collector sets a ContextVar, so finalizers only report."""

import pytest

from tests.support import python


@pytest.mark.slow
def test_unread_error_responses_do_not_crash_the_interpreter():
    python("""
        import flask, airlock_green, flask_ext
        flask_ext.Airlock(app := flask.Flask("shop"))

        @app.post("/")
        def refuse():
            airlock_green.enqueue(print)
            flask.abort(409)

        client = app.test_client()
        assert {client.post("/").status_code for _ in range(3000)} == {409}
    """)


@pytest.mark.parametrize(
    "body",
    [
        "iter([b'a', b'b'])",
        "holding(airlock_green.scope())",
        "holding(airlock_green.policy(airlock_green.AllowAll()))",
    ],
)
def test_collecting_an_unread_response_sets_no_variable_and_runs_no_effect(body):
    done = python(f"""
        import contextvars, gc, sys, flask, airlock_green, flask_ext
        flask_ext.Airlock(app := flask.Flask("shop"))

        def holding(block):
            try:
                with block:
                    airlock_green.enqueue(print, "held")
                    yield from "ab"
            finally:
                with airlock_green.scope():
                    airlock_green.enqueue(print, "clean-up")

        @app.get("/")
        def view():
            response = flask.Response({body})
            response.call_on_close(lambda: airlock_green.enqueue(print, "closed"))
            return response

        def watch(frame, event, function):
            if isinstance(getattr(function, "__self__", None), contextvars.ContextVar):
                calls.add(function.__name__)

        gc.disable()
        cycle, calls = [app.test_client().get("/")], set()
        cycle.append(cycle)
        del cycle
        sys.setprofile(watch)
        gc.collect()
        sys.setprofile(None)
        print(calls)
    """)
    assert done.stdout == "{'get'}\n" and "Traceback" not in done.stderr
