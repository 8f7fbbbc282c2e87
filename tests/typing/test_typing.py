import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.thorough
def test_mypy_flags_exactly_the_marked_calls():
    command = [sys.executable, "-m", "mypy", "tests/typing/calls.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
