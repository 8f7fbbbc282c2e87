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
