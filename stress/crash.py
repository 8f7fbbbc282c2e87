"""Scenario: orders flow through an outbox while gunicorn's workers and two relays get SIGKILL."""

import http.client
import itertools
import json
import os
import random
import signal
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import gevent
import sqlalchemy as sa
from gevent.pool import Pool

from tests.support.ledger import entries
from tests.support.servers import MariaDB, PgBouncer, Postgres, Process

from .options import Options
from .progress import report_progress, time_stretch, wait_for_empty_outbox
from .server import PatientGunicorn
from .tally import Tally, compare

APP = "stress.apps.orders"
CLIENTS = 20


def new_database(kind: str, folder: str, stack: ExitStack) -> str:
    if kind == "sqlite":
        return f"sqlite:///{folder}/shop.db"
    if kind == "mariadb":
        return stack.enter_context(MariaDB()).new_database() + "?ssl_disabled=true"
    postgres = stack.enter_context(Postgres())
    url = postgres.new_database()
    return stack.enter_context(PgBouncer(postgres)).in_front_of(url) if kind == "pgbouncer" else url


def answer_to(order: int, is_own: bool) -> int:
    return 409 if order % 7 == 0 else 502 if is_own and order % 3 == 0 else 200


def run(options: Options, database: str, mode: str) -> Tally:
    """`mode` is "calm", "kills", or "own-commits": kills, of views that commit by themselves."""
    kills, is_own = 0 if mode == "calm" else options.kills, mode == "own-commits"
    stretch = time_stretch()
    # Fewer on a busy machine, or their wait for SQLite's lock would outlast the app's timeout.
    clients = max(2, round(CLIENTS / stretch))
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        url, ledger = new_database(database, folder, stack), Path(folder, "ledger")
        env = {"DATABASE_URL": url, "LEDGER": ledger, **({"OWN_COMMITS": 1} if is_own else {})}
        if database == "pgbouncer" and "+psycopg:" in url:  # As any app does there.
            engine_options = {"connect_args": {"prepare_threshold": None}}
            env["CONFIG"] = json.dumps({"SQLALCHEMY_ENGINE_OPTIONS": engine_options})
        setup = [sys.executable, "-c", f"import {APP}; {APP}.create_tables()"]
        with Process(setup, env) as process:
            if process.wait():
                raise RuntimeError(process.log)

        def start_relay() -> Process:
            command = [
                sys.executable,
                "-m",
                "airlock_green.cli",
                "outbox",
                f"--outbox={APP}:outbox",
            ]
            # Short enough for a killed relay's rows to come back within the run.
            command += [
                "relay",
                f"--lease={(2 if kills else 60) * stretch}",
                "--backoff=0.05",
                "--poll-interval=0.1",
            ]
            return stack.enter_context(Process(command, env))

        server = stack.enter_context(PatientGunicorn(f"{APP}:app", workers=2, **env))
        relays = [start_relay(), start_relay()]

        def kill_at_random() -> None:
            nonlocal killed
            rng = random.Random(options.seed)
            while killed < kills:
                killed += 1
                gevent.sleep(rng.uniform(0.4, 1.2) * stretch)
                if rng.random() < (0.2 if is_own else 0.5):
                    victim = relays.pop(rng.randrange(2))
                    victim.stop(signal.SIGKILL)
                    relays.append(start_relay())
                else:
                    living = server.wait_until(lambda: set(server.workers()) - dead, "a worker")
                    dead.add(pid := rng.choice(sorted(living)))
                    os.kill(pid, signal.SIGKILL)

        killed = 0
        dead: set[int] = set()
        answers: dict[int, int] = {}
        killer, numbers = gevent.spawn(kill_at_random), itertools.count(1)

        def shop(_: object) -> None:
            while len(answers) < options.orders or not killer.ready():
                order = next(numbers)
                with suppress(OSError, http.client.HTTPException):  # Its worker was killed.
                    answers[order] = server.get(f"/own/{order}" if is_own else f"/{order}")[0]
                report_progress(f"{len(answers)}/{options.orders} orders, {killed}/{kills} kills")
                gevent.sleep(0.1 * stretch if kills else 0)  # Spreads the orders over the kills.

        Pool(clients).map(shop, range(clients))
        killer.get()

        engine = sa.create_engine(url, poolclass=sa.pool.NullPool)
        unfinished = {payload["args"][0] for payload in wait_for_empty_outbox(engine, options)}
        with engine.connect() as connection:
            committed = set(connection.execute(sa.text("SELECT id FROM orders")).scalars())
        ran = entries(ledger)

    expected = {order: [0, 1, 2] for order in committed}
    runs = [(order, order, number) for order, number, _ in ran]
    # Delivery is at least once, so a kill may make an effect run again.
    tally = compare(expected, runs, "order", duplicates_are_faults=not kills, unfinished=unfinished)
    tally.notes |= {"orders": len(answers), "kills": kills}
    errors = [
        f"order {order} answered {status}"
        for order, status in answers.items()
        if status != answer_to(order, is_own) or (status != 409) != (order in committed)
    ]
    errors += [f"order {order} was committed" for order in committed if order < 0]
    ids, effects = {id for _, _, id in ran}, {(order, number) for order, number, _ in ran}
    if not len(ids) == len(effects) == len(set(map(tuple, ran))):
        errors.append("delivery ids and effects do not match one to one")
    return tally.add_errors(errors)
