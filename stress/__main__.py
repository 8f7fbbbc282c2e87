"""Check that no effect is leaked, lost, duplicated or misordered."""

import argparse
import json
import random
import resource
import subprocess
import sys
import time
from dataclasses import asdict, fields

from tests.support.servers import environment

from .options import Options
from .scenarios import SCENARIOS
from .tally import Tally

COLUMNS = ("expected", "leaked", "lost", "duplicated", "misordered", "errors")


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return number


def run(name: str, options: Options) -> Tally:
    """Each scenario has a process of its own, since patching cannot be undone."""
    patch = [] if name.endswith("unpatched") else ["gevent.monkey", "--module"]
    done = subprocess.run(
        [sys.executable, "-m", *patch, "stress.scenarios", name, json.dumps(asdict(options))],
        env=environment(),
        capture_output=True,
        text=True,
    )
    if done.returncode:
        return Tally().add_errors([done.stderr[-3000:] or f"exit status {done.returncode}"])
    return Tally(**json.loads(done.stdout))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m stress", description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(10**9))
    for size in fields(Options)[1:]:
        parser.add_argument(
            f"--{size.name}", type=positive, default=size.default, help="default: %(default)s"
        )
    parser.add_argument("--only", default="", help=f"a name or its start: {', '.join(SCENARIOS)}")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    arguments = parser.parse_args()
    options = Options(**{size.name: getattr(arguments, size.name) for size in fields(Options)})
    names = [name for name in SCENARIOS if name.startswith(arguments.only)]
    if arguments.only in SCENARIOS:
        names = [arguments.only]
    if not names:
        parser.error(f"no scenario starts with {arguments.only!r}")
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = max(soft, options.connections * 2 + 256)
    limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))

    print(f"seed {options.seed}", file=sys.stderr)
    tallies = {}
    for number, name in enumerate(names, start=1):
        print(f"[{number}/{len(names)}] {name} ...", end=" ", file=sys.stderr, flush=True)
        started = time.monotonic()
        tallies[name] = tally = run(name, options)
        verdict = "FAILED" if tally.faults else "clean"
        print(f"{verdict} in {time.monotonic() - started:.1f} s", file=sys.stderr)

    if arguments.json:
        scenarios = {name: asdict(tally) for name, tally in tallies.items()}
        print(json.dumps({"seed": options.seed, "scenarios": scenarios}, indent=2))
    else:
        print(f"{'scenario':32}" + "".join(f"{column:>11}" for column in COLUMNS))
        for name, tally in tallies.items():
            counts = "".join(f"{getattr(tally, column):>11}" for column in COLUMNS)
            notes = ", ".join(f"{key}: {value}" for key, value in tally.notes.items())
            print(f"{name:32}{counts}  {notes}")
    return 1 if any(tally.faults for tally in tallies.values()) else 0


if __name__ == "__main__":
    sys.exit(main())
