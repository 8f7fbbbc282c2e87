"""Running one scenario. Each has a process of its own, since gevent's patching cannot be undone."""

import json
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path

from tests.support.servers import environment

from . import progress
from .options import Options
from .tally import Tally

#: Scenarios have deadlines of their own. This one is for a scenario that hangs in spite of them.
LONGEST_RUN = 2 * 3600
_CLEAR_LINE = "\r\x1b[K"


def run_scenario(name: str, options: Options, label: str) -> Tally:
    """Run a scenario, and tell of its progress and its verdict on standard error."""
    on_terminal, started = sys.stderr.isatty(), time.monotonic()
    patch = [] if name.endswith("unpatched") else ["gevent.monkey", "--module"]
    command = [sys.executable, "-m", *patch, "stress.scenarios", name, json.dumps(asdict(options))]
    print(label, end=" ", file=sys.stderr, flush=True)
    with tempfile.NamedTemporaryFile() as progress_file:
        env = environment(**{progress.VARIABLE: progress_file.name} if on_terminal else {})
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, env=env, text=True, **pipes) as process:
            while (output := _output_if_ended(process)) is None:
                seconds = time.monotonic() - started
                if seconds > LONGEST_RUN + 60:
                    process.kill()
                elif seconds > LONGEST_RUN:  # An interrupt lets it stop its servers.
                    process.send_signal(signal.SIGINT)
                if on_terminal:
                    _redraw(f"{label} {seconds:.0f} s  {Path(progress_file.name).read_text()}")
    stdout, stderr = output
    if process.returncode:
        tally = Tally().add_errors([stderr[-3000:] or f"exit status {process.returncode}"])
    else:
        tally = Tally(**json.loads(stdout))
    if on_terminal:
        _redraw(f"{label} ")
    verdict = "FAILED" if tally.faults else "skipped" if tally.skipped else "clean"
    print(f"{verdict} in {time.monotonic() - started:.1f} s", file=sys.stderr)
    return tally


def _output_if_ended(process: subprocess.Popen[str]) -> tuple[str, str] | None:
    try:
        return process.communicate(timeout=0.5)
    except subprocess.TimeoutExpired:
        return None


def _redraw(line: str) -> None:
    width = shutil.get_terminal_size().columns - 1
    print(_CLEAR_LINE + line[:width], end="", file=sys.stderr, flush=True)
