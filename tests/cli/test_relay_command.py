"""The command ``relay`` has gevent patch before the app is loaded, or says that it could not."""

import subprocess
import sys

import pytest

from tests.support import child_env
from tests.support.marks import thorough

pytestmark = pytest.mark.slow
APP = """
import sys, time, flask
from airlock_green import Intent
from airlock_green.outbox import Outbox
from flask_ext import Airlock

app = flask.Flask("shop")
app.config["AIRLOCK_EXECUTOR"] = outbox = Outbox("sqlite://")
Airlock(app)
sleep = time.sleep

@outbox.task(name="report")
def report():
    print("sleep is from", sleep.__module__, "and -O is", sys.flags.optimize)

outbox.create_table()
outbox(Intent(report, (), {}))
"""
MANAGE = """
from flask.cli import FlaskGroup
from {} import app

if __name__ == "__main__":
    FlaskGroup(create_app=lambda: app)()
"""


@pytest.fixture
def relay(tmp_path):
    (tmp_path / "site_one").mkdir()
    (tmp_path / "site_one/shop.py").write_text(APP)
    (tmp_path / "site_one/manage.py").write_text(MANAGE.format("shop"))
    (tmp_path / "site_one/__main__.py").write_text(MANAGE.format(".shop"))

    def run(*program):
        command = [sys.executable, *program, "airlock", "relay", "--once"]
        options = {"cwd": tmp_path, "env": child_env(), "timeout": 120}
        return subprocess.run(command, capture_output=True, text=True, check=True, **options)

    return run


@pytest.mark.parametrize("program", [["-O", "site_one/manage.py"], thorough(["-Om", "site_one"])])
def test_an_apps_own_script_starts_again_patched_with_the_same_flags(relay, program):
    done = relay(*program)
    assert "sleep is from gevent.hub and -O is 1" in done.stdout and "patch" not in done.stderr


def test_a_program_that_cannot_start_again_is_told_that_timeouts_will_not_work(relay):
    done = relay("-c", MANAGE.format("site_one.shop"))
    assert "sleep is from time" in done.stdout and "timeouts will not work" in done.stderr


def test_a_program_that_only_calls_the_command_is_not_started_again(relay, tmp_path):
    (tmp_path / "site_one/check.py").write_text(
        "from shop import app\n"
        "print(app.test_cli_runner().invoke(args='airlock relay --once').stdout)"
    )
    assert "sleep is from time" in relay("site_one/check.py").stdout
