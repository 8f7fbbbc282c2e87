"""The processes of the relay's benchmark: ours under gevent, and pgqueuer's under uvloop."""

import resource
import sys
import time
from typing import Any

from .workers import serve

GAP = 0.02
WRITERS = 32
#: When a transaction began, and when its commit returned.
Times = tuple[float, float]


def ours(url: str) -> None:
    import gevent
    import sqlalchemy as sa
    from gevent.event import Event
    from sqlalchemy.orm import Session

    from airlock_green import enqueue
    from airlock_green.db import transaction
    from airlock_green.outbox import Outbox
    from airlock_green.outbox._sql import notify

    engine = sa.create_engine(url, pool_size=WRITERS)
    outbox, starts, stop = Outbox(engine), [], Event()
    noop = outbox.task(lambda value: None, name="noop")

    @outbox.task(name="stamp")
    def stamp(is_last: bool) -> None:
        starts.append(time.monotonic())
        if is_last:
            stop.set()

    def drain() -> float:
        started = time.perf_counter()
        return outbox.relay(once=True) / (time.perf_counter() - started)

    def listen() -> list[float]:
        starts.clear(), stop.clear()
        outbox.relay(stop=stop)
        return starts

    def send(count: int) -> list[Times]:
        commits: list[Times] = []
        for number in range(1, count + 1):
            time.sleep(GAP)
            with Session(engine) as session:
                began = time.monotonic()
                with transaction(session, executor=outbox):
                    enqueue(stamp, number == count)
                commits.append((began, time.monotonic()))
        time.sleep(GAP)
        return commits

    def write(count: int, wakes: bool) -> float:
        def writer() -> None:
            for _ in range(count // WRITERS):
                with Session(engine) as session, transaction(session, executor=outbox):
                    enqueue(noop, 7)

        wake = notify.Waker.wake
        if not wakes:
            notify.Waker.wake = lambda *_: None
        started = time.perf_counter()
        gevent.joinall([gevent.spawn(writer) for _ in range(WRITERS)], raise_error=True)
        notify.Waker.wake = wake
        return count / (time.perf_counter() - started)

    def idle(seconds: float) -> float:
        stop.clear()
        relay = gevent.spawn(outbox.relay, stop=stop)
        time.sleep(1)
        before = time.process_time()
        time.sleep(seconds)
        used = time.process_time() - before
        stop.set(), relay.get()
        return used / seconds

    def peak_memory() -> float:
        outbox.task(lambda value: time.sleep(0.2), name="slow")  # So that the relay fills up.
        outbox.relay(once=True)
        if outbox.status().pending or outbox.status().dead:
            raise RuntimeError("The relay did not deliver the backlog")
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    serve({each.__name__: each for each in (drain, listen, send, write, idle, peak_memory)})


def pgqueuer(url: str) -> None:
    import asyncio

    import asyncpg
    import uvloop
    from pgqueuer import AsyncpgDriver, Queries, QueueManager
    from pgqueuer.types import QueueExecutionMode

    run = uvloop.new_event_loop().run_until_complete

    async def connect() -> Any:
        return await asyncpg.connect(url.replace("+psycopg", ""))

    connection = run(connect())

    async def queries() -> Queries:
        return Queries(AsyncpgDriver(connection))

    async def install() -> None:
        await (await queries()).install()

    async def fill(count: int) -> None:
        await connection.execute("TRUNCATE pgqueuer, pgqueuer_log")
        await (await queries()).enqueue(["noop"] * count, [b"7"] * count, [0] * count)

    async def drain() -> float:
        manager, done = QueueManager(await queries()), []

        @manager.entrypoint("noop")
        async def noop(job: Any) -> None:
            done.append(time.perf_counter())

        started = time.perf_counter()
        await manager.run(batch_size=100, mode=QueueExecutionMode.drain)
        return len(done) / (done[-1] - started)  # Its shutdown is not held against it.

    async def listen() -> list[float]:
        manager, starts = QueueManager(await queries()), []

        @manager.entrypoint("stamp")
        async def stamp(job: Any) -> None:
            starts.append(time.monotonic())
            if job.payload == b"last":
                manager.shutdown.set()

        await manager.run(batch_size=100)
        return starts

    async def send(count: int) -> list[Times]:
        commits, writer = [], await queries()
        for number in range(1, count + 1):
            await asyncio.sleep(GAP)
            began = time.monotonic()
            async with connection.transaction():
                await writer.enqueue("stamp", b"last" if number == count else b"")
            commits.append((began, time.monotonic()))
        return commits

    commands = (install, fill, drain, listen, send)
    serve({each.__name__: lambda *args, each=each: run(each(*args)) for each in commands})


if __name__ == "__main__":
    {"ours": ours, "pgqueuer": pgqueuer}[sys.argv[1]](sys.argv[2])
