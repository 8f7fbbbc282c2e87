"""The outbox of the model test. As a script, it is a relay."""

if __name__ == "__main__":
    from gevent import monkey

    monkey.patch_all()

import sys
import time

from airlock_green.outbox import GiveUp, Outbox, current_delivery


def record(path, event, name):
    with open(path, "a") as file:
        file.write(f"{event} {name}\n")


def make_outbox(engine_or_url, path):
    outbox = Outbox(engine_or_url)

    @outbox.task(name="work")
    def work(name, seconds, failures, gives_up):
        record(path, "started", name)
        time.sleep(seconds)
        if current_delivery().attempt <= failures:
            record(path, "failed", name)
            raise ValueError("boom")
        record(path, "finished", name)
        if gives_up:
            raise GiveUp("no")

    return outbox, work


if __name__ == "__main__":
    outbox, _ = make_outbox(*sys.argv[1:])
    print("ready", flush=True)
    sys.stdin.readline()
    outbox.relay(lease=20, poll_interval=0.01, backoff=0.005, concurrency=5)
