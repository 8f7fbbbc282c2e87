"""The five-line form under real servers, with a relay of its own, and before the doctor."""

import subprocess
import sys

import pytest

from tests.support.servers import Gunicorn, environment

pytestmark = pytest.mark.slow
APP = "stress.apps.checkouts"


@pytest.fixture
def settings(server, tmp_path):
    settings = {"DATABASE_URL": f"sqlite:///{tmp_path}/shop.db", "MAIL_PORT": server.port}
    run(settings, "-c", f"from {APP} import app, db; app.app_context().push(); db.create_all()")
    return settings


def run(settings, *arguments):
    env = environment(**settings, FLASK_APP=APP)
    done = subprocess.run(
        [sys.executable, *arguments], env=env, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("kind", ["sync", "gevent"])
def test_the_web_process_sends_the_mail(server, settings, kind):
    with Gunicorn(f"{APP}:app", kind=kind, **settings) as web:
        assert [web.get(f"/{order}")[0] for order in (7, 8)] == [409, 200]
        web.wait_until(lambda: server.accepted, "the mail")
        assert web.stop() == 0
    assert server.subjects() == ["8"]


@pytest.mark.thorough
def test_a_relay_in_its_own_process_sends_the_mail(server, settings):
    no_relay = "app.config['AIRLOCK_EXECUTOR'] = app.extensions['airlock'].outbox; app.testing = 1"
    run(settings, "-c", f"from {APP} import app; {no_relay}; app.test_client().get('/8')")
    assert server.offered == []
    run(settings, "-m", "flask", "airlock", "relay", "--once")
    assert server.subjects() == ["8"]


def test_the_doctor_finds_no_fault_with_the_five_lines(settings):
    assert "Outbox" in run(settings, "-m", "flask", "airlock", "doctor")
