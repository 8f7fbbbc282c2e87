"""Check that no effect is leaked, lost, duplicated or misordered, under load and under faults.

All load goes to servers that this command starts on loopback ports. It exits with 1 on any fault.
"""

import argparse
import json
import random
import resource
import sys
from dataclasses import asdict, fields

from tests.support.patience import slowdown

from .options import Options
from .runner import run_scenario
from .scenarios import SCENARIOS
from .tally import FAULTS, Tally

COLUMNS = ("expected", *FAULTS)
SIZES = [each for each in fields(Options) if each.name != "seed"]


def positive(text: str) -> int:
    number = int(text)
    if number < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return number


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m stress",
        description=__doc__,
        epilog="scenarios:\n" + "\n".join(f"  {name}" for name in SCENARIOS),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--seed",
        type=int,
        default=random.randrange(10**9),
        metavar="N",
        help="fixes the random plans and faults, but not their timing (default: a random one)",
    )
    for size in SIZES:
        meaning = f"{size.metadata['help']} (default: %(default)s)"
        parser.add_argument(
            f"--{size.name}", type=positive, default=size.default, metavar="N", help=meaning
        )
    parser.add_argument(
        "--only",
        default="",
        metavar="NAME",
        help="run this scenario, or all whose names start with NAME (default: all)",
    )
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    return parser


def allow_open_files(count: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = max(soft, count)
    limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))


def command_for(name: str, options: Options) -> str:
    """The command that runs one scenario again, with the same plans and sizes."""
    words = ["python -m stress", f"--only={name}", f"--seed={options.seed}"]
    for size in SIZES:
        if getattr(options, size.name) != size.default:
            words.append(f"--{size.name}={getattr(options, size.name)}")
    return " ".join(words)


def estimate(names: list[str], options: Options) -> str:
    """Roughly how long these scenarios will take, if the machine stays as busy as it is now."""
    factor = slowdown()
    seconds = factor * sum(SCENARIOS[name].seconds(options) for name in names)
    duration = f"{seconds / 60:.0f} minutes" if seconds >= 100 else f"{seconds:.0f} seconds"
    why = f", since this process gets only {1 / factor:.0%} of a core" if factor >= 1.5 else ""
    return f"This will take roughly {duration}{why}."


def print_table(tallies: dict[str, Tally]) -> None:
    print(f"{'scenario':32}" + "".join(f"{column:>11}" for column in COLUMNS))
    for name, tally in tallies.items():
        if tally.skipped:
            print(f"{name:32}    skipped  {tally.skipped}")
            continue
        counts = "".join(f"{getattr(tally, column):>11}" for column in COLUMNS)
        notes = ", ".join(f"{key}: {value}" for key, value in tally.notes.items())
        print(f"{name:32}{counts}  {notes}")


def main() -> int:
    parser = make_parser()
    arguments = parser.parse_args()
    options = Options(**{each.name: getattr(arguments, each.name) for each in fields(Options)})
    if arguments.only in SCENARIOS:
        names = [arguments.only]
    else:
        names = [name for name in SCENARIOS if name.startswith(arguments.only)]
    if not names:
        parser.error(f"no scenario starts with {arguments.only!r}. --help lists them.")
    allow_open_files(options.connections * 2 + 256)

    print(f"seed {options.seed}", file=sys.stderr)
    print(estimate(names, options), file=sys.stderr)
    tallies = {
        name: run_scenario(name, options, f"[{number}/{len(names)}] {name} ...")
        for number, name in enumerate(names, start=1)
    }
    if arguments.json:
        scenarios = {name: asdict(tally) for name, tally in tallies.items()}
        print(json.dumps({"seed": options.seed, "scenarios": scenarios}, indent=2))
    else:
        print_table(tallies)
    sys.stdout.flush()
    failed = {name: tally for name, tally in tallies.items() if tally.faults}
    for name, tally in failed.items():
        print(f"\n{name} failed. The first fault:\n  {tally.first_offender}", file=sys.stderr)
        print(f"To run it again:\n  {command_for(name, options)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
