"""What a forked child does with the database connections of its parent."""

import os
import signal
import sys

from tests.outbox.helpers import only_on
from tests.support import python
from tests.support.servers import Process, wait_until

RELAY = """
import os, sys, time
from airlock_green.outbox import Outbox

outbox = Outbox(sys.argv[1])

@outbox.task(name="note")
def fork():
    if not os.fork():
        print("forked", flush=True)
        time.sleep(600)
        os._exit(0)

outbox.relay()
"""


@only_on("postgresql")
def test_a_child_does_not_keep_the_session_of_a_dead_relay_open(database_url, store, note, sql):
    """A session that stayed open would keep its locks, and with them the relay's rows."""
    sessions = "SELECT pid FROM pg_stat_activity WHERE application_name = 'forks'"
    store((note,))
    with Process([sys.executable, "-c", RELAY, database_url], {"PGAPPNAME": "forks"}) as relay:
        relay.wait_until(lambda: "forked" in relay.log, "the fork")
        claiming = sql(f"{sessions} ORDER BY backend_start")[0]  # A spare may be half open.
        relay.stop(signal.SIGKILL)
        try:
            wait_until(lambda: claiming not in sql(sessions), "the end of the session", 10)
        finally:
            os.killpg(relay.popen.pid, signal.SIGKILL)  # This fails if the child has ended.


SESSIONS = """
import os, sys
from airlock_green.outbox import Outbox

outbox = Outbox(sys.argv[1])

def print_session():
    function = "pg_backend_pid" if outbox.engine.name == "postgresql" else "connection_id"
    with outbox.engine.connect() as connection:
        print(connection.exec_driver_sql(f"SELECT {function}()").scalar(), flush=True)

print_session()
if child := os.fork():
    os.waitpid(child, 0)
print_session()
"""


@only_on("postgresql", "mariadb")
def test_a_child_neither_uses_nor_closes_a_connection_of_the_outboxs_own_pool(database_url):
    before, in_child, after = python(SESSIONS, database_url).stdout.split()
    assert in_child != before == after
