"""Print the tables of the performance page. Each section runs in a process of its own."""

import argparse
import subprocess
import sys

SECTIONS = (
    "scopes",
    "requests",
    "commits",
    "sends",
    "growth",
    "relay",
    "relay_load",
    "keys",
    "workflows",
    "leaks",
    "page",
    "mail",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
chosen = parser.parse_args().sections or SECTIONS
if unknown := set(chosen) - set(SECTIONS):
    parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
for section in chosen:
    print(f"\n## {section}\n", flush=True)
    patch = ["gevent.monkey", "--module"] if section in ("relay", "keys") else []
    subprocess.run([sys.executable, "-m", *patch, f"benchmarks.{section}"], check=True)
