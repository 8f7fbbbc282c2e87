"""Concurrent writers, and relays that are killed, against the rules in model.py."""

import os
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest
import sqlalchemy as sa
from sqlalchemy.orm import Session

from airlock_green import enqueue
from airlock_green.db import transaction
from tests.outbox.helpers import only_on
from tests.outbox.keys import model_app
from tests.outbox.keys.model import Effect, Model
from tests.outbox.keys.model_app import make_outbox, record
from tests.support import child_env

pytestmark = pytest.mark.every_database

SEED = int(os.environ.get("MODEL_SEED", "1"))
WRITERS, RELAYS, KILLS = 4, 2, 2
TRANSACTIONS = int(os.environ.get("MODEL_TRANSACTIONS", "40"))
LEVELS = ("READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE")


class Abandoned(Exception):
    pass


def choose_effect(chance, name, transaction, number):
    """The keys move on as the run does, so that each has a last effect, which must not be lost."""
    key = str(number // 8 * 2 + chance.randrange(2))
    options = chance.choice(
        [
            {},
            *[{"order": key}] * 3,
            *[{"replace": key}] * 3,
            {"replace": key, "not_before": 3600},
            {"once": f"{key}.{chance.randrange(2)}"},
            {"once": f"{key}.{chance.randrange(4)}", "order": key},
        ]
    )
    return Effect(name, transaction, options, "replace" in options and chance.random() < 0.2)


def write(engine, outbox, work, path, writer):
    chance, effects = random.Random(f"{SEED} {writer}"), []
    for number in range(TRANSACTIONS):
        name = f"{writer}.{number}"
        level = "SERIALIZABLE" if engine.name == "sqlite" else chance.choice(LEVELS)
        with Session(engine) as session, suppress(Abandoned):
            connection = session.connection(execution_options={"isolation_level": level})
            # The rows are inserted by then, so other writers and the relays meet them uncommitted.
            linger = chance.choice([0, 0, 0.02])
            sa.event.listen(connection, "commit", lambda _, s=linger: time.sleep(s))
            with transaction(session, executor=outbox):
                session.execute(sa.text("INSERT INTO orders VALUES (1)"))
                if engine.name != "sqlite":
                    session.execute(sa.text("SELECT count(*) FROM other"))  # It takes a snapshot.
                for index in range(chance.randint(1, 4)):
                    effect = choose_effect(chance, f"{name}.{index}", name, number)
                    effects.append(effect)
                    record(path, "enqueued", effect.name)
                    if effect.is_cancellation:
                        outbox.cancel(work, effect.options["replace"])
                        continue
                    # A slow one is still running when the next of its key arrives.
                    seconds = chance.choice(
                        [0, 0.003, 0.2 if "replace" in effect.options else 0.02]
                    )
                    plan = seconds, chance.choice([0, 0, 0, 1, 2]), chance.random() < 0.1
                    enqueue(work, effect.name, *plan, _dispatch_options=effect.options)
                if chance.random() < 0.1:
                    raise Abandoned
            record(path, "committed", name)
        if number % 2:
            let_relays_catch_up(path)
    return effects


def let_relays_catch_up(path):
    """Else the writers may be done before the relays begin, and meet no effect that is running."""
    started, deadline = path.read_text().count("started"), time.monotonic() + 0.5
    while path.read_text().count("started") < started + 5 and time.monotonic() < deadline:
        time.sleep(0.01)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
@only_on("postgresql", "mariadb", thorough=["sqlite"])
def test_keys_keep_their_rules_under_contention_failures_and_kills(
    database_url, engine, sql, ledger, tmp_path
):
    outbox, work = make_outbox(engine, ledger)
    outbox.create_table(), ledger.touch()
    sql("CREATE TABLE orders (n integer)"), sql("CREATE TABLE other (n integer)")

    def start_relay():
        command = [sys.executable, model_app.__file__, database_url, ledger]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
        relay = stack.enter_context(subprocess.Popen(command, env=child_env(), **pipes))
        stack.callback(relay.kill)
        return relay

    def has_written(share):
        begun = ledger.read_text().count("committed")
        return begun >= share * WRITERS * TRANSACTIONS or all(each.done() for each in writers)

    with ExitStack() as stack, ThreadPoolExecutor(WRITERS) as threads:
        log = stack.enter_context(open(tmp_path / "relays.log", "w"))
        shifts = [[start_relay() for _ in range(RELAYS)] for _ in range(KILLS + 1)]
        assert all(relay.stdout.readline() for relays in shifts for relay in relays)
        writers = [threads.submit(write, engine, outbox, work, ledger, n) for n in range(WRITERS)]
        for number, relays in enumerate(shifts, start=1):
            for relay in relays:
                relay.stdin.close()  # That lets it start.
            if number <= KILLS:
                wait_until(lambda number=number: has_written(number / (KILLS + 1.5)))
                for relay in relays:
                    relay.kill(), relay.wait()
                record(ledger, "killed", "all")
                for (id,) in sql("SELECT id FROM airlock_outbox WHERE owner IS NOT NULL"):
                    # Their leases end now. By id, so that this meets no row of a writer's.
                    sql("UPDATE airlock_outbox SET due_at = due_at - 20 WHERE id = :id", id=id)
        effects = [effect for writer in writers for effect in writer.result()]
        wait_until(lambda: not outbox.status().pending)

    model = Model(effects, [line.split() for line in ledger.read_text().splitlines()])
    assert model.broken_rules() == []
    assert sum(bool(each.starts) for each in effects) > len(effects) / 3
    assert "database failed" not in (tmp_path / "relays.log").read_text()


@pytest.mark.parametrize(
    ("option", "story", "broken"),
    [
        ("order", "started b, finished b, started a, finished a", "b overtook a"),
        ("order", "started a, finished a", "b was lost"),
        ("replace", "started a, started b, finished a, finished b", "b started while a"),
        ("replace", "started a, failed a, started a, finished a, started b, finished b", "place"),
        ("once", "started a, finished a, started b, finished b", "2 effects ran"),
    ],
)
def test_the_model_finds_a_broken_rule(option, story, broken):
    effects = [Effect(name, name, {option: "k"}) for name in "ab"]
    story = f"enqueued a, committed a, enqueued b, committed b, {story}"
    [found] = Model(effects, [event.split() for event in story.split(", ")]).broken_rules()
    assert broken in found
