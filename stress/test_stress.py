import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pytest

from stress.scenarios import SCENARIOS
from stress.tally import Tally, compare
from tests.support.faults import SHARED_STORE
from tests.support.marks import thorough
from tests.support.servers import Unavailable, environment

pytestmark = [pytest.mark.newest, pytest.mark.timeout(1200)]  # The suite finds hangs by itself.

SHORT = ["--seed=1", "--greenlets=5000", "--orders=500", "--kills=6"]
EVERYDAY = {"isolation-patched", "outbox-postgresql-own-commits", "workflows"}


def run(name, *arguments, **env):
    done = subprocess.run(
        [sys.executable, "-m", "stress", "--json", f"--only={name}", *arguments],
        env=environment(**env),
        capture_output=True,
        text=True,
    )
    assert "seed 1" in done.stderr
    return done, Tally(**json.loads(done.stdout)["scenarios"][name])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n in EVERYDAY else pytest.mark.thorough) for n in SCENARIOS],
)
def test_scenario_is_clean(name):
    done, tally = run(name, *SHORT)
    if tally.skipped:
        raise Unavailable(tally.skipped)
    assert (done.returncode, tally.faults) == (0, 0), tally
    assert tally.expected > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["isolation-patched", thorough("keepalive-preload")])
def test_the_suite_fails_when_greenlets_share_one_scope_store(name, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SHARED_STORE)
    paths = f"{tmp_path}:{environment()['PYTHONPATH']}"
    sizes = "--seed=1 --greenlets=100 --connections=20 --patience=4"  # Some of the plans hang.
    done, tally = run(name, *sizes.split(), PYTHONPATH=paths)
    assert done.returncode == 1 and tally.leaked + tally.lost > 0
    assert re.search(r"first fault:\n  Effect \d+, which \w+ \d+ enqueued, ", done.stderr)
    assert f"--only={name} {sizes}\n" in done.stderr


@pytest.mark.slow
def test_a_scenario_whose_server_is_missing_is_skipped_and_names_the_package(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import shutil; shutil.which = lambda *a, **k: None")
    done, tally = run("outbox-mariadb-calm", *SHORT, PYTHONPATH=tmp_path)
    assert done.returncode == 0 and "skipped" in done.stderr
    assert "apt-get install mariadb-server" in tally.skipped


@pytest.mark.slow
def test_a_terminal_shows_the_progress():
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "stress", "--only=background-backlog", "--orders=400"]
    shown = b""
    with subprocess.Popen(command, env=environment(), stdout=terminal, stderr=terminal):
        os.close(terminal)
        with open(screen, "rb", buffering=0) as reader, suppress(OSError):  # The terminal closed.
            while chunk := reader.read(4096):
                shown += chunk
    assert re.search(rb"background-backlog \.\.\. \d+ s  \d+/400 orders", shown)


def test_the_tally_counts_each_kind_of_fault():
    ran = [(1, 1, 2), (1, 1, 1), (1, 1, 1), (1, 1, 9), (1, 2, 1)]
    assert compare({1: [1, 2], 2: [1]}, ran) == Tally(
        expected=3, leaked=2, lost=1, duplicated=1, misordered=1
    )


@pytest.mark.parametrize(
    ("ran", "sentence"),
    [
        ([(8, 7, 1)], "Effect 1, which request 7 enqueued, ran in request 8."),
        ([(None, 7, 1)], "Effect 1, which request 7 enqueued, ran outside any request."),
        ([(7, 7, 3)], "Effect 3, which request 7 enqueued, ran, and should have been dropped."),
        ([(7, 7, 1)] * 2, "Effect 1, which request 7 enqueued, ran a second time."),
        ([(7, 7, 1)], "Effect 2, which request 7 enqueued, never ran where it should have."),
        ([(7, 7, 2), (7, 7, 1)], "Effect 2, which request 7 enqueued, ran before effect 1."),
    ],
)
def test_the_tally_describes_the_first_fault(ran, sentence):
    assert compare({7: [1, 2]}, ran, "request").first_offender == sentence
