"""The commands with which an operator gets through an outage."""

import json
from datetime import datetime

import pytest
from flask import Flask

from airlock_green import Intent
from airlock_green.outbox import Outbox
from flask_ext import Airlock

NO_RELAY = "no relay is alive"


@pytest.fixture
def outbox():
    return Outbox("sqlite://")


@pytest.fixture
def run(outbox):
    app = Flask(__name__)
    app.config["AIRLOCK_EXECUTOR"] = outbox
    Airlock(app)
    return lambda line, **options: app.test_cli_runner().invoke(args=f"airlock {line}", **options)


@pytest.fixture
def outage(outbox):
    """Two effects of the task crm have failed, and wait for their next try."""

    def crm():
        raise ConnectionError("crm is \x1b[2Jdown")

    outbox.create_table()
    outbox.task(crm, name="crm", max_attempts=2)
    outbox(Intent(crm, (), {})), outbox(Intent(crm, (), {}))
    outbox.relay(once=True, backoff=500)


def test_the_command_that_a_missing_table_names_creates_it(run):
    assert "flask airlock create-table" in run("status").output
    assert run("create-table").exit_code == run("create-table").exit_code == 0
    report = json.loads(run("status --json").output)
    assert report == {"pending": 0, "dead": 0, "oldest_age": None, "dead_letters": []}


def test_status_and_waiting_say_why_effects_wait(run, outage):
    report = json.loads(run("status --json").output)
    assert [report[key] for key in ("pending", "running", "retrying", "relays")] == [2, 0, 2, 0]
    assert "retrying  2" in run("status").output
    shown = run("waiting --state retrying --limit 1").output
    assert shown.count(r"crm is \x1b[2Jdown") == 1 and "There are more" in shown
    assert run("waiting --task mail").output == "No such effect is waiting.\n"
    first, _ = json.loads(run("waiting --json").output)
    assert (first["state"], first["attempts"]) == ("retrying", 1)
    assert f"next try {datetime.fromisoformat(first['next_try']):%Y-%m-%d %H:%M:%S} UTC" in shown


def test_an_operator_pauses_a_task_and_later_runs_its_effects_at_once(run, outbox, outage):
    assert NO_RELAY not in run("status").output
    assert run("pause crm").output == "Paused crm.\n"
    assert json.loads(run("status --json").output)["paused"] == ["crm"]
    assert "crm is paused" in run("run-now --state retrying").output
    assert "its task is paused" in run("waiting").output and NO_RELAY not in run("status").output
    assert "Paused: crm" in run("resume cmr").output
    assert run("resume crm").output == "Resumed crm.\n"
    assert NO_RELAY in run("status").output
    outbox.relay(once=True)
    assert ", died 20" in run("status").output
    assert "Deleted 0" in run("purge --task mail").output
    assert "2 dead letter(s)" in run("retry --task crm").output


def test_a_doubtful_name_is_paused_with_a_warning_and_an_impossible_one_is_refused(run, outage):
    assert "Is it spelt right?" in run("pause cmr").output
    assert run("pause ''").exit_code == 2


def test_cancel_needs_a_choice_and_asks_first(run, outbox, outage):
    assert run("cancel --yes").exit_code == run("run-now --task crm").exit_code == 2
    assert "No waiting effect has the id x" in run("cancel x --yes").output
    assert "Cancel all 2 retrying" in run("cancel --state retrying", input="n\n").output
    assert "Cancelled 1" in run(f"cancel {outbox.waiting()[0].id}", input="y\n").output
    assert "Cancelled 1" in run("cancel --state retrying --task crm --yes").output
