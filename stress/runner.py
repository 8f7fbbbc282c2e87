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

from tests.support.patience import Patience
from tests.support.servers import environment

from .options import PROGRESS_FILE, Options
from .tally import Tally

_CLEAR_LINE = "\r\x1b[K"
_SECONDS_TO_START = 10


def run_scenario(name: str, options: Options, label: str) -> Tally:
    """Run a scenario, and tell of its progress and its verdict on standard error."""
    started = time.monotonic()
    patch = [] if name.endswith("unpatched") else ["gevent.monkey", "--module"]
    command = [sys.executable, "-m", *patch, "stress.scenarios", name, json.dumps(asdict(options))]
    print(label, end=" ", file=sys.stderr, flush=True)
    with tempfile.NamedTemporaryFile() as progress_file:
        env = environment(**{PROGRESS_FILE: progress_file.name})
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, env=env, text=True, **pipes) as process:
            tally = _watch(process, Path(progress_file.name), options, label)
    if sys.stderr.isatty():
        _redraw(f"{label} ")
    verdict = "FAILED" if tally.faults else "skipped" if tally.skipped else "clean"
    print(f"{verdict} in {time.monotonic() - started:.1f} s", file=sys.stderr)
    return tally


def _watch(
    process: subprocess.Popen[str], progress_file: Path, options: Options, label: str
) -> Tally:
    # More than the scenario's own patience, since the scenario can say better what is unfinished.
    patience = Patience(2 * options.patience + _SECONDS_TO_START)
    started, last_progress = time.monotonic(), ""
    while (output := _output_if_ended(process)) is None:
        if (text := progress_file.read_text()) != last_progress:
            last_progress = text
            patience.renew()
        elif patience.has_run_out():
            stalled = f"It made no progress for {patience.waited:.0f} s, and was interrupted here:"
            return Tally(unfinished=1, first_offender=f"{stalled}\n{_interrupt(process)[-6000:]}")
        if sys.stderr.isatty():
            _redraw(f"{label} {time.monotonic() - started:.0f} s  {text}")
    stdout, stderr = output
    if process.returncode:
        return Tally().add_errors([stderr[-3000:] or f"exit status {process.returncode}"])
    return Tally(**json.loads(stdout))


def _interrupt(process: subprocess.Popen[str]) -> str:
    """End a hung scenario in a way that lets it stop its servers. Returns where it was."""
    process.send_signal(signal.SIGINT)
    patience = Patience(60)
    while (output := _output_if_ended(process)) is None:
        if patience.has_run_out():
            process.kill()
    return output[1]


def _output_if_ended(process: subprocess.Popen[str]) -> tuple[str, str] | None:
    try:
        return process.communicate(timeout=0.5)
    except subprocess.TimeoutExpired:
        return None


def _redraw(line: str) -> None:
    width = shutil.get_terminal_size().columns - 1
    print(_CLEAR_LINE + line[:width], end="", file=sys.stderr, flush=True)
