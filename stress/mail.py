"""Scenario: a shop sends mail, while workers get SIGKILL and the mail server misbehaves or is down.

No mail may be lost. One may arrive again only if its sender was killed, or got no answer.
"""

import http.client
import os
import random
import signal
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa
from gevent.pool import Pool

from tests.support.ledger import entries
from tests.support.servers import Process, Redis, free_port

from .options import Options
from .progress import report_progress, time_stretch, wait_for_none_left
from .server import PatientGunicorn
from .tally import Tally, compare

APP = "stress.apps.mailing"
CLIENTS = 20
#: The scenario has a fifth of the orders and of the kills of the outbox scenarios.
SHARE = 5


def answer_to(order: int) -> int:
    return 409 if order % 7 == 0 else 502 if order % 11 == 0 else 200


def sender_of(order: int) -> str:
    return {1: "thread", 2: "task"}.get(order % 5, "view")


def mails_of(order: int) -> range:
    """A number for each recipient. Some orders have more than the mail server takes at once."""
    return range(10 * order, 10 * order + (3 if order % 4 == 0 else 1))


class Arrival(NamedTuple):
    mail: int
    message_id: str
    #: The name that the sending process greeted with.
    sender: str
    was_answered: bool
    time: float


@dataclass
class History:
    """What the scenario has done and seen."""

    answers: dict[int, int] = field(default_factory=dict)
    killed: set[int] = field(default_factory=set)
    #: The times between which the mail server may have died before its answer had left.
    outage: tuple[float, float] = (0, 0)
    stored: set[int] = field(default_factory=set)
    #: The task, the error and the time of death of each row that is left.
    left: list[Any] = field(default_factory=list)
    ledger: list[list[Any]] = field(default_factory=list)

    def noted(self, kind: str) -> list[list[Any]]:
        return [entry[1:] for entry in self.ledger if entry[0] == kind]

    def may_come_again(self, arrival: Arrival) -> bool:
        was_killed = int(arrival.sender.partition(".")[0]) in self.killed
        return (
            was_killed or not arrival.was_answered or self.outage[0] < arrival.time < self.outage[1]
        )


def run(options: Options) -> Tally:
    with ExitStack() as stack:
        return judge(Shop(options, stack).play())


class Shop:
    def __init__(self, options: Options, stack: ExitStack) -> None:
        self.options, self.stack, self.history = options, stack, History()
        self.rng, self.stretch = random.Random(options.seed), time_stretch()
        self.orders = orders = max(options.orders // SHARE, 100)
        # Each fault comes as a certain order is placed, so that a slow machine gets them all too.
        kills = min(max(options.kills // SHARE, 2), orders // 2)
        self.kills = set(self.rng.sample(range(CLIENTS, orders), kills))
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        url, self.ledger = f"sqlite:///{folder}/shop.db", Path(folder, "ledger")
        self.engine = sa.create_engine(
            url, poolclass=sa.pool.NullPool, connect_args={"timeout": 60}
        )
        self.env = {
            "DATABASE_URL": url,
            "REDIS_URL": stack.enter_context(Redis()).url,
            "MAIL_PORT": free_port(),
            "LEDGER": self.ledger,
            "SEED": options.seed,
            "STRETCH": self.stretch,
        }
        creating = self.start("flask", "--app", APP, "airlock", "create-table")
        if creating.wait():
            raise RuntimeError(creating.log)
        with self.engine.begin() as connection:
            connection.execute(sa.text("CREATE TABLE orders (id INTEGER PRIMARY KEY)"))
        self.mail_server = self.start("stress.apps.inbox")
        self.start("celery", "-A", f"{APP}:celery", "worker", "-c", "2", "--without-mingle")
        self.server = stack.enter_context(PatientGunicorn(f"{APP}:app", workers=2, **self.env))

    def start(self, *command: str) -> Process:
        return self.stack.enter_context(Process([sys.executable, "-m", *command], self.env))

    def select(self, query: str) -> list[Any]:
        with self.engine.connect() as connection:
            return list(connection.execute(sa.text(f"SELECT {query}")))

    def play(self) -> History:
        history, clients = self.history, Pool(max(2, round(CLIENTS / self.stretch)))
        third = self.orders // 3
        clients.map(self.check_out, range(1, third))
        # Without this, a slow start could leave no mail to be sent before the outage.
        self.mail_server.wait_until(lambda: entries(self.ledger), "the first mail")
        killed_at = time.time()
        self.mail_server.stop(signal.SIGKILL)
        history.outage = killed_at - 0.5 * self.stretch, time.time()
        clients.map(self.check_out, range(third, 2 * third))
        refused = "1 FROM airlock_outbox WHERE error LIKE '%ConnectionRefusedError%'"
        self.server.wait_until(lambda: self.select(refused), "a mail that meets the outage")
        self.start("stress.apps.inbox")
        clients.map(self.check_out, range(2 * third, self.orders + 1))

        wait_for_none_left(lambda: len(self.unpromised()), "tasks", self.options)
        live = "count(*) FROM airlock_outbox WHERE dead_at IS NULL"
        wait_for_none_left(lambda: self.select(live)[0][0], "mails", self.options)
        history.stored = {order for (order,) in self.select("id FROM orders")}
        history.left = self.select("task, error, dead_at FROM airlock_outbox")
        history.ledger = entries(self.ledger)
        return history

    def unpromised(self) -> set[int]:
        """The orders whose task was published, and has not come to its end."""
        answers = self.history.answers
        published = {each for each in answers if sender_of(each) == "task" and answers[each] != 409}
        return published - {entry[1] for entry in entries(self.ledger) if entry[0] == "promised"}

    def check_out(self, order: int) -> None:
        killed, answers = self.history.killed, self.history.answers
        if order in self.kills:
            living = self.server.wait_until(lambda: set(self.server.workers()) - killed, "a worker")
            victim = self.rng.choice(sorted(living))
            killed.add(victim)
            os.kill(victim, signal.SIGKILL)
        with suppress(OSError, http.client.HTTPException):  # Its worker was killed.
            answers[order] = self.server.get(f"/{order}")[0]
        report_progress(f"{order}/{self.orders} orders, {len(killed)}/{len(self.kills)} kills")


def judge(history: History) -> Tally:
    arrivals = [Arrival(*each) for each in history.noted("kept")]
    # A kill may come before a thread's or a task's call. Once that has returned, its mail is owed.
    called = {order for (order,) in history.noted("promised")} | {a.mail // 10 for a in arrivals}
    owed = [order for order in history.stored if sender_of(order) == "view" or order in called]
    tally = compare(
        {mail: [0] for order in owed for mail in mails_of(order)},
        [(each.mail, each.mail, 0) for each in arrivals],
        "recipient",
        duplicates_are_faults=False,
    )
    tally.notes |= {
        "kills": len(history.killed),
        "server faults": len(history.noted("fault")),
        "unanswered": sum(not each.was_answered for each in arrivals),
        **{f"from {kind}s": sum(sender_of(o) == kind for o in owed) for kind in ("thread", "task")},
    }
    judge_copies(history, arrivals, tally)
    judge_ends(history, called, tally)
    return tally


def judge_copies(history: History, arrivals: list[Arrival], tally: Tally) -> None:
    by_mail = defaultdict(list)
    for arrival in arrivals:
        by_mail[arrival.mail].append(arrival)
    for mail, copies in by_mail.items():
        if len({each.message_id for each in copies}) > 1:
            tally.count("errors", f"The mail to recipient {mail} came with two Message-IDs.")
        # A killed sender repeats its whole row, with the recipients that it had passed on.
        of_order = [each for other in mails_of(mail // 10) for each in by_mail.get(other, ())]
        for _, again in pairwise(copies):
            if not any(
                each.time < again.time and history.may_come_again(each) for each in of_order
            ):
                tally.count("duplicated", f"The mail to recipient {mail} came again for no reason.")


def judge_ends(history: History, called: set[int], tally: Tally) -> None:
    for order, status in history.answers.items():
        if status != answer_to(order) or (status != 409) != (order in history.stored):
            tally.count("errors", f"Order {order} answered {status}.")
        elif status != 409 and sender_of(order) == "task" and order not in called:
            tally.count("unfinished", f"The task of order {order} never sent its mail.")
    for task, error, dead_at in history.left:
        if dead_at is None:
            tally.count("unfinished", f"A mail of {task} stopped making progress: {error}")
        elif "may have been delivered" not in error:
            tally.count("errors", f"A mail of {task} is a dead letter: {error}")
