"""Tasks on AirlockTask, for a real worker."""

import os

from airlock_green.executors.celery import AirlockCelery
from tests.support.ledger import record

celery = AirlockCelery(broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])


@celery.task
def note(label):
    record(label)


@celery.task
def add(a, b):
    return a + b


@celery.task
def total(numbers):
    return sum(numbers)


@celery.task(bind=True)
def flaky(self):
    note.delay(f"attempt {self.request.retries}")
    if self.request.retries < 2:
        raise self.retry(countdown=0)
    return self.request.id


@celery.task(bind=True)
def replaced(self):
    return self.replace(add.s(20, 22))
