import json
import subprocess
import sys

import pytest

from stress.test_stress import SHARED_STORE
from tests.support import child_env

OWN, FLASK = ["airlock_green.cli", "doctor"], ["flask", "--app", "shop", "airlock", "doctor"]
APP = """
import os, threading
from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from airlock_green import DropAll
from airlock_green.outbox import Outbox
from flask_ext import Airlock

state = threading.local()
bare = Flask("bare")
app = Flask(__name__)
app.config.update(SQLALCHEMY_DATABASE_URI=os.environ["URL"], AIRLOCK_POLICY=DropAll)
db = SQLAlchemy(app)
if mode := os.environ.get("OUTBOX"):
    with app.app_context():
        outbox = app.config["AIRLOCK_EXECUTOR"] = Outbox(db.engine)
    if mode == "created":
        outbox.create_table()
Airlock(app, session=db.session)
"""


@pytest.fixture
def doctor(tmp_path):
    (tmp_path / "shop.py").write_text(APP)

    def run(*command, text=False, **env):
        done = subprocess.run(
            [sys.executable, "-m", *command, *([] if text else ["--json"])],
            cwd=tmp_path,
            env=child_env(tmp_path, **{"URL": f"sqlite:///{tmp_path}/shop.db", **env}),
            capture_output=True,
            text=True,
        )
        if text:
            return done
        report = json.loads(done.stdout)
        assert done.returncode == (0 if report["ok"] else 1)
        assert all(f["fix"] for f in report["findings"] if f["status"] != "ok")
        return report | {f["check"]: f"{f['status']}: {f['message']}" for f in report["findings"]}

    return run


def test_with_no_app_it_reports_versions_patching_and_isolation(doctor):
    report = doctor(*OWN)
    assert report["ok"] and {"Python", "gevent", "greenlet"} <= report["versions"].keys()
    assert "has not patched" in report["patching"] and report["isolation"].startswith("ok: 3000")


def test_it_finds_greenlets_that_share_their_state(doctor, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SHARED_STORE)
    assert doctor(*OWN)["isolation"].startswith("fault")


@pytest.mark.parametrize("command", [[*OWN, "--app", "shop"], FLASK])
def test_a_healthy_app(doctor, command):
    report = doctor(*command, OUTBOX="created")
    assert {finding["status"] for finding in report["findings"]} == {"ok"}
    assert (report["policy"], report["executor"]) == ("ok: DropAll", "ok: Outbox")


@pytest.mark.parametrize("command", [[*OWN, "--outbox", "shop:outbox"], FLASK])
def test_a_missing_table_is_a_fault_with_a_fix(doctor, command):
    done = doctor(*command, text=True, OUTBOX="missing")
    assert done.returncode == 1 and "Fix: Call outbox.create_table()" in done.stdout


@pytest.mark.parametrize(
    ("url", "flags", "expected"),
    [
        ("sqlite:////tmp/never-opened.db", [], "fault"),
        ("postgresql+psycopg2://user:secret@/shop", [], "fault"),
        ("postgresql+psycopg://user:secret@/shop", [], "ok"),
        ("postgresql+psycopg://user:secret@/shop", ["--preload"], "fault"),
    ],
)
def test_a_driver_that_would_block_the_hub(doctor, url, flags, expected):
    report = doctor(*OWN, "--app", "shop", *flags, URL=url)
    assert report["database"].startswith(expected) and "secret" not in report["database"]


def test_it_names_what_was_imported_before_patching(doctor):
    patching = doctor(*OWN, "--app", "shop", "--preload")["patching"]
    assert patching.startswith("warning: gevent patched after the app") and "shop" in patching


def test_an_app_without_the_extension_is_a_fault(doctor):
    assert doctor(*OWN, "--app", "shop:bare")["app"].startswith("fault")
