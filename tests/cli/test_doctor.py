import json
import subprocess
import sys

import pytest

from tests.support import child_env
from tests.support.faults import SHARED_STORE
from tests.support.marks import thorough

pytestmark = pytest.mark.slow
OWN, FLASK = ["airlock_green.cli", "doctor"], ["flask", "airlock", "doctor"]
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
            env=child_env(
                tmp_path, FLASK_APP="shop", **{"URL": f"sqlite:///{tmp_path}/shop.db", **env}
            ),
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


@pytest.mark.parametrize("command", [[*OWN, "--outbox", "shop:outbox"], thorough(FLASK)])
def test_a_missing_table_is_a_fault_with_a_fix(doctor, command):
    done = doctor(*command, text=True, OUTBOX="missing")
    assert done.returncode == 1 and "Fix: Call outbox.create_table()" in done.stdout


@pytest.mark.parametrize(
    ("url", "flags", "expected"),
    [
        thorough("sqlite:////tmp/never-opened.db", [], "fault"),
        ("postgresql+psycopg2://user:secret@/shop", [], "fault"),
        pytest.param("postgresql+psycopg://user:secret@/shop", [], "ok", marks=pytest.mark.newest),
        pytest.param(
            "postgresql+psycopg://user:secret@/shop",
            ["--preload"],
            "fault",
            marks=pytest.mark.newest,
        ),
    ],
)
def test_a_driver_that_would_block_the_hub(doctor, url, flags, expected):
    report = doctor(*OWN, "--app", "shop", *flags, URL=url)
    assert report["database"].startswith(expected) and "secret" not in report["database"]


def test_it_names_what_was_imported_before_patching(doctor):
    patching = doctor(*OWN, "--app", "shop", "--preload")["patching"]
    assert patching.startswith("warning: gevent patched after the app") and "shop" in patching


@pytest.mark.parametrize("flags", [[], ["--preload"]])
@pytest.mark.thorough
def test_a_module_that_asks_gevent_for_an_original_is_not_blamed(doctor, tmp_path, flags):
    source = "import sentry_sdk; sentry_sdk.init(auto_enabling_integrations=False)"
    (tmp_path / "traced.py").write_text(f"{source}; from shop import app")
    patching = doctor(*OWN, "--app", "traced:app", *flags, SENTRY_DSN="")["patching"]
    assert patching.startswith("warning" if flags else "ok") and "profiler" not in patching


@pytest.mark.parametrize("flags", [thorough([]), ["--preload"]])
def test_a_plain_patch_all_is_wrong_only_with_preload(doctor, tmp_path, flags):
    (tmp_path / "shop.py").write_text("from gevent import monkey; monkey.patch_all()" + APP)
    report = doctor(*FLASK, *flags, OUTBOX="created")
    assert ("replaces no worker" in report.get("preload", "")) == bool(flags)


LAZY = """
from shop import app

class Settings:
    @property
    def __class__(self):
        raise LookupError("not configured")

settings = Settings()
"""


def test_an_app_that_gevent_cannot_patch_after_is_a_fault(doctor, tmp_path):
    (tmp_path / "lazy.py").write_text(LAZY)
    report = doctor(*OWN, "--app", "lazy:app", "--preload")
    assert report["patching"].startswith("fault") and "not configured" in report["patching"]
    assert doctor(*OWN, "--app", "lazy:app")["patching"].startswith("ok")


FACTORY = """
import os
from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from airlock_green import enqueue
from airlock_green.outbox import Outbox
from flask_ext import Airlock

db = SQLAlchemy()
outbox, airlock = Outbox(db), Airlock()
outbox.task(print, name="remind")

def create_app():
    app = Flask(__name__)
    app.config.update(SQLALCHEMY_DATABASE_URI=os.environ["URL"], AIRLOCK_EXECUTOR=outbox)
    db.init_app(app)
    airlock.init_app(app)
    with app.app_context():
        db.create_all()
        with airlock.unit():
            enqueue(print, _dispatch_options={"not_before": 7 * 86_400})
        passed = int(os.environ["PASSED"])
        times = {name: outbox.table.c[name] - passed for name in ("created_at", "due_at")}
        db.session.execute(outbox.table.update().values(times))
        db.session.commit()
    return app
"""


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        thorough(1, "ok: 0 pending, 0 dead, 1 scheduled"),
        (8, "warning: 1 pending, 0 dead; the oldest has been pending for 1,440 minutes"),
    ],
)
def test_an_effect_is_late_only_after_its_time_has_come(doctor, tmp_path, days, expected):
    (tmp_path / "factory.py").write_text(FACTORY)
    report = doctor(
        *OWN, "--app", "factory", "--outbox", "factory:outbox", PASSED=str(days * 86_400)
    )
    assert report["outbox"] == expected


def test_an_outbox_that_needs_an_app_says_so(doctor, tmp_path):
    (tmp_path / "factory.py").write_text(FACTORY)
    done = doctor(*OWN, "--outbox", "factory:outbox", text=True)
    assert done.returncode == 1 and "Fix: Name an app with --app" in done.stdout


def test_an_app_without_the_extension_is_a_fault(doctor):
    assert doctor(*OWN, "--app", "shop:bare")["app"].startswith("fault")


CELERY = """
import os
from celery import Celery
from shop import app

options = {"confirm_publish": bool(os.environ["CONFIRM"])}
queue = Celery(broker="amqp://user:secret@127.0.0.1/", broker_transport_options=options)
"""


@pytest.mark.parametrize("confirms", ["", thorough("yes")])
def test_it_warns_of_an_amqp_broker_without_publisher_confirms(doctor, tmp_path, confirms):
    (tmp_path / "queued.py").write_text(CELERY)
    report = doctor(*OWN, "--app", "queued:app", OUTBOX="created", CONFIRM=confirms)
    assert report.get("broker", "").startswith("warning") == (not confirms)
    assert "secret" not in json.dumps(report)
