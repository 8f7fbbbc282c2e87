"""The manual's Prometheus examples, in the multiprocess mode that it recommends."""

import re

import pytest

from tests.support import ROOT, python

SCRAPE = """
from prometheus_client import multiprocess
from airlock_green import enqueue, scope

outbox.create_table()
parse = outbox.task(int, name="parse")
with scope(executor=outbox):
    enqueue(parse, "1"), enqueue(parse, "x")
outbox.relay(once=True, backoff=600)
with outbox.engine.begin() as connection:
    connection.exec_driver_sql("UPDATE airlock_outbox SET created_at = created_at - 500")

exported = CollectorRegistry()
multiprocess.MultiProcessCollector(exported)
exported.register(OutboxCollector())
print(exported.get_sample_value("outbox_oldest_seconds"))
print(exported.get_sample_value("outbox_attempts_total", {"task": "parse", "outcome": "retried"}))
print(exported.get_sample_value("airlock_effects_total", {"task": "int", "outcome": "dispatched"}))
"""


@pytest.mark.slow
def test_the_age_of_the_oldest_effect_is_exported_in_multiprocess_mode(tmp_path):
    section = (ROOT / "docs/how-to/operations.md").read_text().partition("## Prometheus")[2]
    examples = "".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL))
    done = python(examples + SCRAPE, PROMETHEUS_MULTIPROC_DIR=str(tmp_path))
    age, retried, dispatched = map(float, done.stdout.split())
    assert 500 <= age < 700 and (retried, dispatched) == (1, 2)
