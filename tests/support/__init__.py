"""Helpers that the tests share."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]


def child_env(*paths, **extra):
    search = os.pathsep.join(map(str, [*paths, ROOT]))
    return {**os.environ, "PYTHONPATH": search, **extra}


def python(code, *args, patched=False, check=True, paths=(), **env):
    """Run `code` in a new interpreter, so that this one is never monkey-patched."""
    prelude = "from gevent import monkey; monkey.patch_all()\n" if patched else ""
    done = subprocess.run(
        [sys.executable, "-c", prelude + textwrap.dedent(code), *map(str, args)],
        env=child_env(*paths, **env),
        capture_output=True,
        text=True,
        timeout=120,
    )
    if check:
        assert done.returncode == 0, done.stdout + done.stderr
    return done


def firsts(intents):
    return [intent.args[0] for intent in intents]


def fail(*args):
    raise ValueError("boom")
