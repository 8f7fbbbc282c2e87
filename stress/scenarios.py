"""The list of scenarios. Run as a module, it is the process that one of them runs in."""

import json
import logging
import sys
from dataclasses import asdict
from importlib import import_module

from tests.support.servers import Unavailable

from .options import Options
from .tally import Tally

#: Name: the module whose `run` it calls, and the arguments after the options.
SCENARIOS: dict[str, tuple[str, ...]] = {
    "isolation-unpatched": ("isolation",),
    "isolation-patched": ("isolation",),
    "keepalive": ("keepalive",),
    "keepalive-preload": ("keepalive", "--preload"),
    **{
        f"background-{event}{flag[1:]}": ("background", event, *flag.split())
        for event in ("term", "hup", "recycle")
        for flag in ("", "--preload")
    },
    "background-deadline": ("deadline",),
    "background-backlog": ("backlog",),
    **{
        f"outbox-{database}-{mode}": ("crash", database, mode)
        for database in ("sqlite", "postgresql", "mariadb")
        for mode in ("calm", "kills", "own-commits")
    },
    "outbox-pgbouncer-kills": ("crash", "pgbouncer", "kills"),
    **{f"relays-{database}": ("relays", database) for database in ("postgresql", "mariadb")},
    "mail": ("mail",),
    "workflows": ("workflows",),
}


def main(name: str, options: str) -> None:
    module, *arguments = SCENARIOS[name]
    logging.getLogger("airlock_green").setLevel(logging.ERROR)
    try:
        tally = import_module(f"stress.{module}").run(Options(**json.loads(options)), *arguments)
    except Unavailable as error:
        tally = Tally(skipped=str(error))
    print(json.dumps(asdict(tally)))


if __name__ == "__main__":
    main(*sys.argv[1:])
