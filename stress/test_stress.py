import json
import subprocess
import sys

import pytest

from stress.scenarios import SCENARIOS
from stress.tally import Tally, compare
from tests.support.faults import SHARED_STORE
from tests.support.servers import environment

SHORT = ["--seed=1", "--greenlets=5000", "--orders=500", "--kills=6"]


def run(name, *arguments, **env):
    done = subprocess.run(
        [sys.executable, "-m", "stress", "--json", f"--only={name}", *arguments],
        env=environment(**env),
        capture_output=True,
        text=True,
    )
    assert "seed 1" in done.stderr
    return done.returncode, Tally(**json.loads(done.stdout)["scenarios"][name])


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario_is_clean(name):
    status, tally = run(name, *SHORT)
    assert (status, tally.faults) == (0, 0), tally
    assert tally.expected > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["isolation-patched", "keepalive-preload"])
def test_the_suite_fails_when_greenlets_share_one_scope_store(name, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(SHARED_STORE)
    paths = f"{tmp_path}:{environment()['PYTHONPATH']}"
    status, tally = run(name, "--seed=1", "--greenlets=100", "--connections=20", PYTHONPATH=paths)
    assert status == 1 and tally.leaked + tally.lost > 0


def test_the_tally_counts_each_kind_of_fault():
    ran = [(1, 1, 2), (1, 1, 1), (1, 1, 1), (1, 1, 9), (1, 2, 1)]
    assert compare({1: [1, 2], 2: [1]}, ran) == Tally(
        expected=3, leaked=2, lost=1, duplicated=1, misordered=1
    )
