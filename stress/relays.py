"""Scenario: three relays share a table while their connections, processes and database fail.

No effect may be lost or stuck, and each repeat needs a cause: a kill, or a fault that can cost a
lease. A reset connection, SIGTERM and a fork are no such cause.
"""

from __future__ import annotations

import math
import random
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import gevent

from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox
from tests.support.ledger import entries
from tests.support.proxy import Proxy
from tests.support.servers import MariaDB, Postgres, Process, wait_until

from .options import Options
from .progress import report_progress, time_stretch, wait_for_empty_outbox
from .tally import Tally, compare

FAULTS = ("reset", "silence", "SIGSTOP", "SIGKILL", "SIGTERM", "fork", "restart")
#: These seconds, like all others here, are stretched on a busy machine.
LEASE, GRACE = 3, 5
EFFECTS_IN_A_SCOPE = 3
#: Seconds before a fault in which an effect may have started and not been recorded yet.
UNRECORDED_FOR = 2


class Run(NamedTuple):
    scope: int
    number: int
    pid: int
    attempt: int
    started: float


class Excuse(NamedTuple):
    """A time in which a relay, or with no pid any relay, may lose what it has claimed."""

    fault: str
    pid: int | None
    start: float
    end: float
    stretch: float = 1

    def covers(self, run: Run) -> bool:
        is_in_time = self.start - UNRECORDED_FOR * self.stretch <= run.started <= self.end
        return is_in_time and self.pid in (None, run.pid)


class Site:
    """The database, a writer, and three relays that each have a proxy."""

    def __init__(self, server: Postgres | MariaDB, ledger: Path, stack: ExitStack) -> None:
        self._server, self._ledger, self._stack = server, ledger, stack
        self._stretch = time_stretch()
        self._lease, self._grace = LEASE * self._stretch, GRACE * self._stretch
        url = server.new_database()
        self.outbox = Outbox(url)
        stack.callback(self.outbox.engine.dispose)
        self.outbox.create_table()
        self._effect = self.outbox.task(lambda *_: None, name="effect")
        self._fork = self.outbox.task(lambda: None, name="fork")
        self.scopes = 0
        self.pids: set[int] = set()
        self.excuses: list[Excuse] = []
        self.errors: list[str] = []
        self._frozen: set[int] = set()
        self._pending: list[gevent.Greenlet] = []
        self._proxies = [stack.enter_context(Proxy(url)) for _ in range(3)]
        self._relays = [self._start_relay(proxy) for proxy in self._proxies]
        for relay in self._relays:
            _wait_for_start(relay)

    def _start_relay(self, proxy: Proxy) -> Process:
        command = [sys.executable, "-m", "airlock_green.cli", "outbox"]
        command += ["--outbox=stress.apps.relayed:outbox", "relay"]
        command += [f"--lease={self._lease}", f"--grace={self._grace}"]
        command += ["--backoff=0.05", f"--poll-interval={0.1 * self._stretch}"]
        relay = Process(command, {"DATABASE_URL": proxy.url, "LEDGER": self._ledger})
        self.pids.add(relay.popen.pid)
        return self._stack.enter_context(relay)

    def write_for(self, seconds: float) -> None:
        until = time.monotonic() + seconds * self._stretch
        while time.monotonic() < until:
            with scope(executor=self.outbox):
                for number in range(EFFECTS_IN_A_SCOPE):
                    enqueue(self._effect, self.scopes, number)
            self.scopes += 1
            gevent.sleep(0.01 * self._stretch)

    def cause(self, fault: str, rng: random.Random) -> None:
        wait_until(lambda: len(self._frozen) < len(self._relays), "a relay that is not frozen")
        victim = rng.choice(sorted(set(range(len(self._relays))) - self._frozen))
        relay, proxy, now = self._relays[victim], self._proxies[victim], time.time()
        pid = relay.popen.pid
        if fault == "reset":
            proxy.cause("reset")
        elif fault == "silence":
            proxy.cause("silence")
            self._excuse(fault, pid, now, now + self._lease)
        elif fault == "SIGSTOP":
            relay.popen.send_signal(signal.SIGSTOP)
            self._frozen.add(victim)
            self._pending.append(
                gevent.spawn_later(self._lease + self._stretch, self._thaw, victim)
            )
            self._excuse(fault, pid, now, time.time())
        elif fault == "SIGKILL":
            relay.stop(signal.SIGKILL)
            self._excuse(fault, pid, now, math.inf)
            self._relays[victim] = self._start_relay(proxy)
        elif fault == "SIGTERM":
            self._pending.append(gevent.spawn(self._stop, relay))
            self._relays[victim] = self._start_relay(proxy)
        elif fault == "fork":
            with scope(executor=self.outbox):
                enqueue(self._fork)
        else:
            self._server.stop()
            self._server.start()
            self._excuse(fault, None, now, time.time())

    def _excuse(self, fault: str, pid: int | None, start: float, end: float) -> None:
        self.excuses.append(Excuse(fault, pid, start, end, self._stretch))

    def _thaw(self, victim: int) -> None:
        self._relays[victim].popen.send_signal(signal.SIGCONT)
        self._frozen.remove(victim)

    def _stop(self, relay: Process) -> None:
        _wait_for_start(relay)
        relay.popen.terminate()
        with suppress(TimeoutError):
            wait_until(lambda: relay.popen.poll() is not None, "a relay's exit", GRACE + 15)
        if relay.popen.returncode != 0:
            status, last_lines = relay.popen.returncode, relay.log[-500:]
            self.errors.append(f"After SIGTERM, a relay's status was {status}: {last_lines}")

    def drain(self, options: Options) -> list[dict[str, Any]]:
        """Wait for the table to empty, and stop the relays. Returns the payloads that are stuck."""
        gevent.joinall(self._pending, raise_error=True)
        stuck = wait_for_empty_outbox(self.outbox.engine, options)
        gevent.joinall([gevent.spawn(self._stop, each) for each in self._relays], raise_error=True)
        return stuck


def _wait_for_start(relay: Process) -> None:
    relay.wait_until(lambda: "Relaying" in relay.log, "the relay's start")


def run(options: Options, database: str) -> Tally:
    rng, faults = random.Random(options.seed), list[str]()
    while len(faults) < options.kills:  # Each kind comes once before any comes again.
        faults += rng.sample(FAULTS, len(FAULTS))
    with ExitStack() as stack:
        ledger = Path(stack.enter_context(tempfile.TemporaryDirectory()), "ledger")
        server = MariaDB(durable=False) if database == "mariadb" else Postgres(durable=False)
        site = Site(stack.enter_context(server), ledger, stack)
        for number, fault in enumerate(faults, start=1):
            site.write_for(rng.uniform(0.5, 1.3))
            site.cause(fault, rng)
            report_progress(f"{number}/{len(faults)} faults")
        site.write_for(0.5)
        stuck = site.drain(options)
        runs = [Run(*entry) for entry in entries(ledger)]

    expected = dict.fromkeys(range(site.scopes), range(EFFECTS_IN_A_SCOPE))
    ran = [(each.scope, each.scope, each.number) for each in sorted(runs, key=_start_of)]
    unfinished = {payload["args"][0] for payload in stuck if payload.get("args")}
    tally = compare(expected, ran, "scope", duplicates_are_faults=False, unfinished=unfinished)
    explain_repeats(runs, site.pids, site.excuses, tally)
    tally.notes |= {"faults": len(faults), "stuck": len(stuck)}
    if stuck and not unfinished:
        tally.count("unfinished", "An effect that forks stayed in the table.")
    return tally.add_errors(site.errors)


def _start_of(run: Run) -> float:
    return run.started


def explain_repeats(runs: list[Run], relays: set[int], excuses: list[Excuse], tally: Tally) -> None:
    """Count each repeat under its cause in the notes, or as a fault if it has none."""
    by_effect: dict[tuple[int, int], list[Run]] = defaultdict(list)
    for each in sorted(runs, key=_start_of):
        by_effect[each.scope, each.number].append(each)
    causes: Counter[str] = Counter()
    # A relay may be frozen between its look at the lease and the first line of one effect.
    late_starts = Counter(excuse.pid for excuse in excuses if excuse.fault == "SIGSTOP")
    for (owner, number), repeats in by_effect.items():
        name = f"Effect {number}, which scope {owner} enqueued,"
        if any(each.pid not in relays for each in repeats):
            tally.count("leaked", f"{name} ran in a process that a relay had forked.")
            continue
        for earlier, later in pairwise(repeats):
            cause = next((each.fault for each in excuses if each.covers(earlier)), None)
            if later.attempt <= earlier.attempt:
                late_starts[later.pid] -= 1
                cause = "SIGSTOP" if late_starts[later.pid] >= 0 else None
                problem = f"started in relay {later.pid}, after that had lost its lease."
            else:
                problem = f"ran again, though relay {earlier.pid} was healthy when it ran it."
            if cause is None:
                tally.count("duplicated", f"{name} {problem}")
            else:
                causes[cause] += 1
    tally.notes |= {f"after {cause}": count for cause, count in sorted(causes.items())}
