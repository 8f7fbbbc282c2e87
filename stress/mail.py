"""Scenario: checkouts send mail, while workers get SIGKILL and the mail server goes down."""

import http.client
import os
import random
import signal
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

import sqlalchemy as sa
from gevent.pool import Pool

from tests.support.ledger import entries
from tests.support.servers import Gunicorn, Process, free_port, wait_until

from .options import Options
from .progress import report_progress
from .tally import Tally, compare

APP = "stress.apps.checkouts"
CLIENTS = 20
#: The scenario has a fifth of the orders and of the kills of the outbox scenarios.
SHARE = 5


def answer_to(order: int) -> int:
    return 409 if order % 7 == 0 else 502 if order % 11 == 0 else 200


def run(options: Options) -> Tally:
    orders, rng = max(options.orders // SHARE, 100), random.Random(options.seed)
    # Each fault comes as a certain order is placed, so that a slow machine gets them all too.
    kills = set(
        rng.sample(range(CLIENTS, orders), min(max(options.kills // SHARE, 2), orders // 2))
    )
    outage_starts, outage_ends = orders // 3, 2 * orders // 3
    answers: dict[int, int] = {}
    killed: set[int] = set()

    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        url, ledger, port = f"sqlite:///{folder}/shop.db", Path(folder, "ledger"), free_port()
        env = {"DATABASE_URL": url, "MAIL_PORT": port, "LEDGER": ledger}
        create_tables = [sys.executable, "-m", "flask", "--app", APP, "airlock", "create-table"]
        with Process(create_tables, env) as process:
            if process.popen.wait(60):
                raise RuntimeError(process.log)
        engine = sa.create_engine(url, poolclass=sa.pool.NullPool, connect_args={"timeout": 60})
        with engine.begin() as connection:
            connection.execute(sa.text("CREATE TABLE orders (id INTEGER PRIMARY KEY)"))

        def start_mail_server() -> Process:
            return stack.enter_context(Process([sys.executable, "-m", "stress.apps.inbox"], env))

        def kill_a_worker() -> None:
            living = server.wait_until(lambda: set(server.workers()) - killed, "a worker")
            victim = rng.choice(sorted(living))
            killed.add(victim)
            os.kill(victim, signal.SIGKILL)

        def check_out(order: int) -> None:
            if order in kills:
                kill_a_worker()
            if order == outage_starts:
                # Without this, a slow start could leave no mail to be sent before the outage.
                mail_server.wait_until(lambda: entries(ledger), "the first mail")
                mail_server.stop(signal.SIGKILL)
            with suppress(OSError, http.client.HTTPException):  # Its worker was killed.
                answers[order] = server.get(f"/{order}")[0]
            report_progress(f"{order}/{orders} orders, {len(killed)}/{len(kills)} kills")

        def column(query: str) -> list[int]:
            with engine.connect() as connection:
                return list(connection.execute(sa.text(query)).scalars())

        def is_drained() -> bool:
            [left] = column("SELECT count(*) FROM airlock_outbox")
            report_progress(f"{left} mails are left to send")
            return not left

        mail_server = start_mail_server()
        server = stack.enter_context(Gunicorn(f"{APP}:app", workers=2, **env))
        Pool(CLIENTS).map(check_out, range(1, outage_ends))
        failed = "SELECT id FROM airlock_outbox WHERE error IS NOT NULL"
        put_off = server.wait_until(lambda: column(failed), "a mail that meets the outage")
        start_mail_server()
        Pool(CLIENTS).map(check_out, range(outage_ends, orders + 1))
        with suppress(TimeoutError):  # What is left then counts as lost.
            wait_until(is_drained, "the relays", 120)
        stored, received = set(column("SELECT id FROM orders")), entries(ledger)

    # Delivery is at least once, so a kill may make a mail arrive again.
    tally = compare(
        {order: [0] for order in stored},
        [(order, order, 0) for order, _ in received],
        "order",
        duplicates_are_faults=False,
    )
    tally.notes |= {"orders": orders, "kills": len(killed), "retried": len(put_off)}
    for order, status in answers.items():
        if status != answer_to(order) or (status != 409) != (order in stored):
            tally.count("errors", f"Order {order} answered {status}.")
    message_ids = defaultdict(set)
    for order, message_id in received:
        message_ids[order].add(message_id)
        if len(message_ids[order]) > 1:
            tally.count("errors", f"The mail of order {order} came with two Message-IDs.")
    return tally
