"""What watching for leaks costs. ``AIRLOCK_LEAKS`` installs the same wrappers as `find_leaks`."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import gevent
from flask import Flask

from airlock_green import scope
from airlock_green.testing import find_leaks
from flask_ext import Airlock
from tests.support.servers import Gunicorn, fetch

from . import apps
from .harness import header, interleave, median, noop, ratio, request, row, timed

Work = Callable[[], object]

SHOP = """
import flask, flask_mail, flask_sqlalchemy, requests

app = flask.Flask(__name__)
app.config.update(TESTING=True, SQLALCHEMY_DATABASE_URI="sqlite://")
db, mail = flask_sqlalchemy.SQLAlchemy(app), flask_mail.Mail(app)

class Order(db.Model):
    id = db.Column(db.Integer, primary_key=True)

with app.app_context():
    db.create_all()

def notify(subject):
    mail.send_message(subject, ["ada@example.com"], sender="shop@example.com")

@app.get("/orders/<int:number>")
def show(number):
    return {"id": db.session.get(Order, number).id}

@app.post("/orders")
def checkout():
    order = Order()
    db.session.add(order)
    db.session.commit()
    notify("Your receipt")
    requests.post("https://crm.example/orders")
    return {"id": order.id}
"""
SHOP_TESTS = """
from unittest import mock
import pytest
from shop import app

@pytest.mark.parametrize("number", range({tests}))
def test_checkout(number):
    client = app.test_client()
    with mock.patch("requests.post"):
        order = client.post("/orders").json["id"]
    assert client.get(f"/orders/{{order}}").json["id"] == order
"""


def compare(
    title: str, work: Work, calls: int, leaks_each: int = 0, twin: Work | None = None
) -> None:
    off, watching = timed(work, calls), timed(twin or work, calls)

    def on() -> float:
        with find_leaks() as leaks:
            taken = watching()
        assert len(leaks) == leaks_each * calls
        return taken

    watched, plain = interleave({"on": on, "off": off}, 31).values()
    row(title, f"{median(watched, 1)} µs", f"{median(plain, 1)} µs", ratio(watched, plain))


def in_a_scope(call: Callable[[], object]) -> Callable[[], None]:
    def work() -> None:
        with scope():
            call()

    return work


def compare_suites(tests: int = 1000, rounds: int = 7) -> None:
    """Whole runs of pytest. Each test makes two requests, and one real and one mocked send."""

    def run(*flags: str) -> float:
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:flask", *flags]
        started = time.perf_counter()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
        assert ("2 leaking lines" in done.stdout) == bool(flags)
        return time.perf_counter() - started

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "shop.py").write_text(SHOP)
        Path(folder, "test_shop.py").write_text(SHOP_TESTS.format(tests=tests))
        contenders = {"on": lambda: run("--airlock-leaks"), "off": run}
        watched, plain = interleave(contenders, rounds).values()
    title = f"A suite of {tests:,} request tests, with `--airlock-leaks`"
    row(title, f"{median(watched)} s", f"{median(plain)} s", ratio(watched, plain))


def main() -> None:
    header("Work", "Watched", "Not watched", "Ratio")
    with find_leaks():  # The extension keeps the dispatch method that it finds.
        Airlock(watched := Flask("watched"))
    watched.get("/effects")(apps.enqueue_them)
    twin = request(watched, "/effects")
    compare("A request with 3 effects", request(apps.ours, "/effects"), 300, twin=twin)
    compare("A request of an app without the extension", request(apps.bare, "/effects"), 300)
    compare("Starting and joining a greenlet", in_a_scope(lambda: gevent.spawn(noop).join()), 300)
    with Gunicorn("benchmarks.apps:bare") as server, closing(server.connect()) as connection:
        compare("A GET over loopback", in_a_scope(lambda: fetch(connection, "/")), 50)
        post = in_a_scope(lambda: fetch(connection, "/", "POST"))
        compare("A POST over loopback, which leaks", post, 50, leaks_each=1)
    run = in_a_scope(lambda: subprocess.run(["true"]))
    compare("Running a process, which leaks", run, 10, leaks_each=1)
    compare_suites()


if __name__ == "__main__":
    main()
