"""Scenario: three relays share a table while their connections, processes and database fail.

No effect may be lost or stuck, and each repeat needs a cause: a kill, or a fault that can cost a
lease. A reset connection, SIGTERM and a fork are no such cause.
"""

from __future__ import annotations

import math
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import gevent

from airlock_green import enqueue, scope
from airlock_green.outbox import Outbox
from tests.support.ledger import entries
from tests.support.proxy import Proxy
from tests.support.servers import MariaDB, Postgres, Process, wait_until

from .options import Options
from .progress import report_progress
from .tally import Tally, compare

FAULTS = ("reset", "silence", "SIGSTOP", "SIGKILL", "SIGTERM", "fork", "restart")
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

    def covers(self, run: Run) -> bool:
        is_in_time = self.start - UNRECORDED_FOR <= run.started <= self.end
        return is_in_time and self.pid in (None, run.pid)


class Site:
    """The database, a writer, and three relays that each have a proxy."""

    def __init__(self, server: Postgres | MariaDB, ledger: Path, stack: ExitStack) -> None:
        self._server, self._ledger, self._stack = server, ledger, stack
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
        command += [f"--lease={LEASE}", f"--grace={GRACE}", "--backoff=0.05", "--poll-interval=0.1"]
        relay = Process(command, {"DATABASE_URL": proxy.url, "LEDGER": self._ledger})
        self.pids.add(relay.popen.pid)
        return self._stack.enter_context(relay)

    def write_for(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            with scope(executor=self.outbox):
                for number in range(EFFECTS_IN_A_SCOPE):
                    enqueue(self._effect, self.scopes, number)
            self.scopes += 1
            gevent.sleep(0.01)

    def cause(self, fault: str, rng: random.Random) -> None:
        wait_until(lambda: len(self._frozen) < len(self._relays), "a relay that is not frozen")
        victim = rng.choice(sorted(set(range(len(self._relays))) - self._frozen))
        relay, proxy, now = self._relays[victim], self._proxies[victim], time.time()
        pid = relay.popen.pid
        if fault == "reset":
            proxy.cause("reset")
        elif fault == "silence":
            proxy.cause("silence")
            self.excuses.append(Excuse(fault, pid, now, now + LEASE))
        elif fault == "SIGSTOP":
            relay.popen.send_signal(signal.SIGSTOP)
            self._frozen.add(victim)
            self._pending.append(gevent.spawn_later(LEASE + 1, self._thaw, victim))
            self.excuses.append(Excuse(fault, pid, now, time.time()))
        elif fault == "SIGKILL":
            relay.stop(signal.SIGKILL)
            self.excuses.append(Excuse(fault, pid, now, math.inf))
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
            self.excuses.append(Excuse(fault, None, now, time.time()))

    def _thaw(self, victim: int) -> None:
        self._relays[victim].popen.send_signal(signal.SIGCONT)
        self._frozen.remove(victim)

    def _stop(self, relay: Process) -> None:
        _wait_for_start(relay)
        relay.popen.terminate()
        with suppress(subprocess.TimeoutExpired):
            relay.popen.wait(GRACE + 15)
        if relay.popen.returncode != 0:
            status, last_lines = relay.popen.returncode, relay.log[-500:]
            self.errors.append(f"After SIGTERM, a relay's status was {status}: {last_lines}")

    def drain(self) -> int:
        """Wait for the table to empty, and stop the relays. Returns how many rows are stuck."""

        def left() -> int:
            status = self.outbox.status()
            report_progress(f"{status.pending} effects are left to deliver")
            return status.pending + status.dead

        gevent.joinall(self._pending, raise_error=True)
        with suppress(TimeoutError):
            wait_until(lambda: not left(), "the relays")
        gevent.joinall([gevent.spawn(self._stop, each) for each in self._relays], raise_error=True)
        return left()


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
        stuck = site.drain()
        runs = [Run(*entry) for entry in entries(ledger)]

    expected = dict.fromkeys(range(site.scopes), range(EFFECTS_IN_A_SCOPE))
    ran = [(each.scope, each.scope, each.number) for each in sorted(runs, key=_start_of)]
    tally = compare(expected, ran, "scope", duplicates_are_faults=False)
    explain_repeats(runs, site.pids, site.excuses, tally)
    tally.notes |= {"faults": len(faults), "stuck": stuck}
    if stuck:
        tally.count("errors", f"{stuck} effects were still in the table a minute after the faults.")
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
