"""The outbox on PostgreSQL beside pgqueuer: the wait for an effect, the drain, costs and memory."""

import statistics
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from functools import partial
from itertools import chain

import psycopg

from airlock_green.outbox import Outbox
from tests.support.servers import Postgres

from .harness import header, interleave, median, ratio, row
from .workers import Worker

BACKLOG, SCHEDULED, SAMPLES, COMMITS, ROUNDS = 10_000, 200_000, 100, 640, 7
FILL = """
INSERT INTO airlock_outbox
    (version, delivery_id, chain, position, task, payload, created_at, due_at, attempts, lapsed)
SELECT 1, gen_random_uuid(), md5((%(at)s + n / %(each)s)::text), n %% %(each)s, 'noop',
       '{"args":[7]}', %(at)s + n, CASE WHEN n %% %(each)s = 0 THEN %(at)s + n END, 0, false
FROM generate_series(0, %(rows)s - 1) AS n
"""
LARGE_ROWS = 1000
ENLARGE = """
UPDATE airlock_outbox SET task = 'slow', payload = '{"args":["' || repeat('x', %(size)s) || '"]}'
"""


def fill(url: str, rows: int, each: int = 1, at: int = 0) -> None:
    with psycopg.connect(url.replace("+psycopg", ""), autocommit=True) as database:
        database.execute("DELETE FROM airlock_outbox WHERE created_at < 4e9")
        database.execute("VACUUM airlock_outbox")
        database.execute(FILL, {"rows": rows, "each": each, "at": at})


def latency(workers: dict[str, tuple[Worker, Worker]]) -> None:
    spans = ("From the start of the transaction to the effect", "From the commit to the effect")
    waits: dict[tuple[str, str], list[list[float]]] = defaultdict(list)

    def measure(name: str) -> float:
        writer, worker = workers[name]
        worker.tell("listen")
        time.sleep(0.3)
        pairs = list(zip(writer.ask("send", SAMPLES), worker.answer(), strict=True))
        for which, span in enumerate(spans):
            waits[span, name].append([(start - sent[which]) * 1000 for sent, start in pairs])
        return 0

    interleave({name: partial(measure, name) for name in workers}, ROUNDS)
    for span in spans:
        header(span, "Median, ms", "99th percentile, ms", "Ratio")
        rounds = {name: waits[span, name][1:] for name in workers}  # Less the warm-up.
        medians = {name: list(map(statistics.median, each)) for name, each in rounds.items()}
        for name, values in medians.items():
            slowest = statistics.quantiles(chain(*rounds[name]), n=100)[-1]
            versus = f"{ratio(values, medians['pgqueuer'])} of pgqueuer"
            row(name, median(values), f"{slowest:.2f}", "-" if name == "pgqueuer" else versus)
        print()


def drain(url: str, relay: Worker, crowded_url: str, crowded: Worker, peer: Worker) -> None:
    def ours(url: str, worker: Worker, each: int = 1) -> float:
        fill(url, BACKLOG, each)
        return float(worker.ask("drain"))

    def theirs() -> float:
        peer.ask("fill", BACKLOG)
        return float(peer.ask("drain"))

    contenders = {
        "pgqueuer": theirs,
        "one": partial(ours, url, relay),
        "three": partial(ours, url, relay, 3),
        "crowded": partial(ours, crowded_url, crowded),
    }
    peers, one, three, beside = interleave(contenders, ROUNDS).values()
    header(f"Draining {BACKLOG:,} effects", "Effects a second", "Ratio")
    row("pgqueuer, in batches of 100", median(peers, 0), "-")
    row("One effect a scope", median(one, 0), f"{ratio(one, peers)} of pgqueuer")
    row("Three effects a scope", median(three, 0), f"{ratio(three, peers)} of pgqueuer")
    versus = f"{ratio(beside, one)} of the rate without them"
    row(f"One a scope, beside {SCHEDULED:,} that are not due", median(beside, 0), versus)


def costs(url: str, writer: Worker, crowded: Worker) -> None:
    with psycopg.connect(url.replace("+psycopg", ""), autocommit=True) as listener:
        listener.execute("LISTEN airlock_outbox")  # So that each NOTIFY has somebody to signal.
        contenders = {str(on): partial(writer.ask, "write", COMMITS, on) for on in (True, False)}
        waking, silent = interleave(contenders, 31).values()
    header("Cost", "Figure", "Ratio")
    versus = f"{ratio(waking, silent)} of the rate with no waking"
    row("32 writers, commits a second", median(waking, 0), versus)
    share = crowded.ask("idle", 4)
    row(f"An idle relay beside {SCHEDULED:,} that are not due", f"{share:.2%} of a core", "-")


def memory(url: str) -> None:
    header(f"A relay with {LARGE_ROWS:,} payloads of 1 MB waiting", "Peak memory, MiB", "Ratio")
    peaks = []
    for label, each, size in (
        ("For comparison, with payloads of a few bytes", 1, 1),
        ("One effect a scope", 1, 1_000_000),
        ("Ten effects a scope", 10, 1_000_000),
    ):
        fill(url, LARGE_ROWS, each)
        with psycopg.connect(url.replace("+psycopg", ""), autocommit=True) as database:
            database.execute(ENLARGE, {"size": size})
        with Worker("relay_workers", "ours", url, patched=True) as relay:  # A peak never falls.
            peaks.append(relay.ask("peak_memory"))
        row(label, f"{peaks[-1]:.0f}", f"{peaks[-1] / peaks[0]:.2f}x" if size > 1 else "-")


def main() -> None:
    with ExitStack() as stack:
        postgres = stack.enter_context(Postgres())
        url, crowded_url, peer_url = (postgres.new_database() for _ in range(3))
        for each in (url, crowded_url):
            Outbox(each).create_table()
        fill(crowded_url, SCHEDULED, at=5 * 10**9)
        kinds = [("ours", url)] * 2 + [("ours", crowded_url)] + [("pgqueuer", peer_url)] * 2
        writer, relay, crowded, *peers = (
            stack.enter_context(Worker("relay_workers", kind, url, patched=kind == "ours"))
            for kind, url in kinds
        )
        peers[0].ask("install")
        parts = {
            "latency": partial(latency, {"pgqueuer": tuple(peers), "The outbox": (writer, relay)}),
            "drain": partial(drain, url, relay, crowded_url, crowded, peers[1]),
            "costs": partial(costs, url, writer, crowded),
            "memory": partial(memory, url),
        }
        for name in sys.argv[1:] or parts:
            parts[name]()
            print()


if __name__ == "__main__":
    main()
