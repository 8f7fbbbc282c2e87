import pytest

import airlock_green as airlock
from airlock_green import enqueue
from flask_ext import Airlock
from tests.support import fail


def test_values_from_the_environment_work(app, monkeypatch, ran):
    monkeypatch.setenv("FLASK_AIRLOCK_POLICY", "airlock_green:DropAll")
    app.config.from_prefixed_env()
    app.config.update(AIRLOCK_MAX_INTENTS=" 1 ", AIRLOCK_EXECUTOR="", AIRLOCK_ON_ERROR="Log")
    Airlock(app)

    @app.route("/")
    def index():
        enqueue(ran.append, 1)
        with pytest.raises(airlock.BufferLimitError):
            enqueue(ran.append, 2)
        return ""

    assert (app.test_client().get("/").status_code, ran) == (200, [])


def test_on_error_raise_reaches_the_server(app):
    app.config["AIRLOCK_ON_ERROR"] = "raise"
    Airlock(app)
    app.add_url_rule("/", "index", lambda: enqueue(fail) or "")
    with pytest.raises(ValueError, match="boom"):
        app.test_client().get("/")


@pytest.mark.parametrize(("value", "inline"), [(None, False), ("inline", True)])
def test_an_unset_key_falls_back_on_configure(app, ran, value, inline):
    seen = []
    airlock.configure(executor=seen.append)
    app.config["AIRLOCK_EXECUTOR"] = value
    Airlock(app)
    app.add_url_rule("/", "index", lambda: enqueue(ran.append, 1) or "")
    app.test_client().get("/")
    assert (bool(ran), bool(seen)) == (inline, not inline)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("AIRLOCK_EXECUTER", "inline", "Did you mean AIRLOCK_EXECUTOR"),
        ("AIRLOCK_COLOUR", None, "The keys are"),
        ("AIRLOCK_EXECUTOR", "celery", "import string"),
        ("AIRLOCK_EXECUTOR", "nowhere:thing", "nowhere"),
        ("AIRLOCK_EXECUTOR", 3, "callable"),
        ("AIRLOCK_POLICY", "os:sep", "on_enqueue"),
        ("AIRLOCK_ON_ERROR", "ignore", "'log'"),
        ("AIRLOCK_MAX_INTENTS", "many", "many"),
        ("AIRLOCK_MAX_INTENTS", True, "whole number"),
    ],
)
def test_a_bad_key_or_value_fails_at_init_app(app, key, value, message):
    app.config[key] = value
    with pytest.raises(ValueError, match=f"(?s){key}.*{message}"):
        Airlock(app)
    assert "airlock" not in app.extensions
