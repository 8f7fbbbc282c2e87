"""The doctor's advice for ``--preload``, followed under gunicorn."""

import json
import signal
import subprocess
import sys

import pytest

from tests.support import child_env
from tests.support.servers import Gunicorn

pytestmark = pytest.mark.slow
APP = """
import os, subprocess, threading, time
import flask, gevent
from flask_ext import Airlock

app = flask.Flask(__name__)
Airlock(app)
state = threading.local()

def remember(value):
    state.value = value
    time.sleep(0)
    return state.value

@app.get("/")
def index():
    jobs = [gevent.spawn(remember, value) for value in (1, 2)]
    assert [job.get() for job in jobs] == [1, 2]
    assert subprocess.run(["false"]).returncode == 1
    return str(os.getpid())
"""


def problems(folder, first_line):
    """Write the app, and return what the doctor finds wrong with it."""
    (folder / "shop.py").write_text(first_line + APP)
    command = [sys.executable, "-m", "airlock_green.cli", "doctor", "--app", "shop", "--preload"]
    done = subprocess.run([*command, "--json"], cwd=folder, env=child_env(), capture_output=True)
    findings = json.loads(done.stdout)["findings"]
    return {each["check"]: each["fix"] for each in findings if each["status"] != "ok"}


def test_the_fix_for_a_plain_patch_all_survives_max_requests_and_hup(tmp_path):
    found = problems(tmp_path, "from gevent import monkey; monkey.patch_all()")
    assert list(found) == ["preload"]
    advice = found["preload"].partition("first line: ")[2]
    assert problems(tmp_path, advice) == {}

    with Gunicorn("shop:app", f"--chdir={tmp_path}", "--preload", "--max-requests=1") as server:
        for count in (1, 2):
            assert server.get("/") == (200, b"%d" % server.workers()[-1])
            server.wait_until(lambda n=count: len(server.workers()) > n, "the next worker")
        server.popen.send_signal(signal.SIGHUP)
        server.wait_until(lambda: len(server.workers()) == 4, "the worker after HUP")
        assert server.get("/")[0] == 200
        assert server.stop() == 0
