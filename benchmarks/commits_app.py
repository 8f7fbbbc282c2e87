"""An app that commits by itself, and has one effect in each request.

Its arguments are how it makes that effect, the database's URL, and perhaps the folder of another
release. A contender without the library imports none of it, since it listens to SQLAlchemy.
"""

import json
import logging
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from types import FrameType

import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from .harness import noop, request, timed
from .workers import serve

kind, url, *release = sys.argv[1:]
sys.path[:0] = release
app = Flask(__name__)
app.config.update(SQLALCHEMY_DATABASE_URI=url, AIRLOCK_RELAY=False)
db = SQLAlchemy(app)
lasting = ExitStack()


class Order(db.Model):
    id = sa.Column(sa.Integer, primary_key=True)
    note = sa.Column(sa.Text)


def with_a_table_of_jobs() -> Callable[[], object]:
    columns = sa.Column("id", sa.BigInteger, primary_key=True), sa.Column("call", sa.Text)
    insert = sa.insert(db.Table("jobs", *columns)).inline()
    return lambda: db.session.execute(insert, {"call": json.dumps(["noop", 1])})


def with_procrastinate() -> Callable[[], object]:
    import procrastinate

    logging.getLogger("procrastinate").setLevel(logging.ERROR)  # It warns of a main module.

    address = sa.make_url(url).set(drivername="postgresql").render_as_string(False)
    queue = procrastinate.App(connector=procrastinate.SyncPsycopgConnector(conninfo=address))
    lasting.enter_context(queue.open())
    queue.schema_manager.apply_schema()
    task = queue.task(noop, name="noop")

    def defer() -> None:
        connection = db.session.connection().connection.dbapi_connection
        task.configure(connection=connection).defer(value=1)

    return defer


def with_the_library() -> Callable[[], object]:
    import airlock_green
    from flask_ext import Airlock

    assert airlock_green.__file__.startswith(tuple(release) or "")
    airlock = Airlock(app, db=db, outbox=kind != "inline")
    if kind != "inline":
        airlock.outbox.task(noop)
    if kind == "outbox with its own relay":
        from airlock_green.outbox._sql.notify import LocalRelay, woken_locally

        # It is woken as a relay is, and always has room. A real one's work would be counted.
        with app.app_context():
            database = airlock.outbox._apps.store().database  # noqa: SLF001
        lasting.enter_context(woken_locally(LocalRelay(database, lambda task: True), noop))
    return lambda: airlock_green.enqueue(noop, 1)


set_ups = {
    "direct": lambda: noop,
    "insert": with_a_table_of_jobs,
    "procrastinate": with_procrastinate,
}
make_effect = set_ups.get(kind, with_the_library)()


@app.get("/")
def checkout() -> str:
    db.session.add(Order(note="gift"))
    make_effect()
    db.session.commit()
    return "ok"


@app.get("/browse")
def browse() -> str:
    for number in range(1, 6):
        db.session.scalars(sa.select(Order).where(Order.id == number)).all()
    return "ok"


@app.get("/list")
def list_orders() -> str:
    assert len(db.session.scalars(sa.select(Order).where(Order.id <= 500)).all()) == 500
    return "ok"


def enqueue_among(count: int) -> float:
    """Microseconds for an enqueue, while the session holds `count` changed objects."""
    from airlock_green import DropAll, enqueue
    from airlock_green.db import follow

    with app.app_context(), follow(db.session, DropAll()):
        orders = db.session.scalars(sa.select(Order).limit(count)).all()
        assert len(orders) == count
        for order in orders:
            order.note = "changed"
        started = time.perf_counter()
        for _ in range(1000):
            enqueue(noop, 1)
        elapsed = time.perf_counter() - started
        db.session.rollback()
    return elapsed * 1000


def count_calls() -> int:
    """The calls of the library's functions in one request, once its caches are warm."""
    modules, work = [], request(app, "/")

    def note(frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            modules.append(frame.f_globals.get("__name__", ""))

    for _ in range(10):
        work()
    sys.setprofile(note)
    work()
    sys.setprofile(None)
    return sum(name.startswith(("airlock_green", "flask_ext")) for name in modules)


def check_status(path: str) -> None:
    assert app.test_client().get(path, buffered=True).status_code == 200


with app.app_context():
    db.create_all()
    db.session.execute(sa.insert(Order), [{"note": "gift"}] * 10_000)
    db.session.commit()
for each in ("/", "/browse", "/list"):
    check_status(each)
with lasting:
    serve(
        {
            "requests": timed(request(app, "/"), 100),
            "reads": timed(request(app, "/browse"), 50),
            "loads": timed(request(app, "/list"), 20),
            "enqueue": enqueue_among,
            "calls": count_calls,
        }
    )
