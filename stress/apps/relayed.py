"""The outbox of the scenario in which relays meet faults."""

import multiprocessing
import os
import time

from airlock_green.outbox import Outbox, current_delivery
from tests.support.ledger import record

outbox = Outbox(os.environ["DATABASE_URL"])


@outbox.task(name="effect")
def effect(scope: int, number: int) -> None:
    started = time.time()
    time.sleep(0.05)  # So that each fault finds effects that are half done.
    delivery = current_delivery()
    record(scope, number, os.getpid(), delivery and delivery.attempt, started)


@outbox.task(name="fork")
def fork() -> None:
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[1])
    child.start()
    child.join()
