"""The list of scenarios. Run as a module, it is the process that one of them runs in."""

import faulthandler
import json
import logging
import signal
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import import_module

from tests.support.servers import Unavailable

from .options import Options
from .tally import Tally

_PRELOADING = {"": (), "-preload": ("--preload",)}


@dataclass(frozen=True)
class Scenario:
    #: The module whose `run` it calls, and the arguments after the options.
    module: str
    arguments: tuple[str, ...]
    #: Roughly how long it takes on two idle cores.
    seconds: Callable[[Options], float]


def _outbox(database: str, mode: str) -> Scenario:
    def seconds(options: Options) -> float:
        return 6 + options.orders / 100 + (0 if mode == "calm" else options.kills * 0.6)

    return Scenario("crash", (database, mode), seconds)


SCENARIOS = {
    **{
        f"isolation-{patching}": Scenario("isolation", (), lambda o: 1 + o.greenlets / 450)
        for patching in ("unpatched", "patched")
    },
    **{
        f"keepalive{suffix}": Scenario("keepalive", flags, lambda o: 2 + o.connections / 100)
        for suffix, flags in _PRELOADING.items()
    },
    **{
        f"background-{event}{suffix}": Scenario("background", (event, *flags), lambda _: 7)
        for event in ("term", "hup", "recycle")
        for suffix, flags in _PRELOADING.items()
    },
    "background-deadline": Scenario("deadline", (), lambda _: 4),
    "background-backlog": Scenario("backlog", (), lambda o: 2 + o.orders / 300),
    **{
        f"outbox-{database}-{mode}": _outbox(database, mode)
        for database in ("sqlite", "postgresql", "mariadb")
        for mode in ("calm", "kills", "own-commits")
    },
    "outbox-pgbouncer-kills": _outbox("pgbouncer", "kills"),
    **{
        f"relays-{database}": Scenario("relays", (database,), lambda o: 12 + o.kills * 1.2)
        for database in ("postgresql", "mariadb")
    },
    "mail": Scenario("mail", (), lambda o: 14 + o.orders / 250),
    "workflows": Scenario("workflows", (), lambda _: 3),
}


def main(name: str, options: str) -> None:
    # The runner interrupts a scenario that hangs, also in a background job, which ignores SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    faulthandler.register(signal.SIGINT, chain=True)  # Shows where each thread is.
    scenario = SCENARIOS[name]
    logging.getLogger("airlock_green").setLevel(logging.ERROR)
    try:
        run = import_module(f"stress.{scenario.module}").run
        tally = run(Options(**json.loads(options)), *scenario.arguments)
    except Unavailable as error:
        tally = Tally(skipped=str(error))
    print(json.dumps(asdict(tally)))


if __name__ == "__main__":
    main(*sys.argv[1:])
