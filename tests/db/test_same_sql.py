"""Ordinary programs give the same results, by the same SQL, with the library and without it."""

import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_library_changes_no_result_and_no_statement(tmp_path, postgres, mariadb):
    def run(mode):
        urls = [f"sqlite:///{tmp_path}/{mode}.db", postgres.new_database(), mariadb.new_database()]
        command = [sys.executable, str(Path(__file__).with_name("programs.py")), mode, *urls]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    absent = run("absent")
    for outcomes in absent:
        assert outcomes["relationships"]["result"] == [1]
        assert sum(len(each["sql"]) for each in outcomes.values()) > 30
    assert run("imported") == absent
    assert run("followed") == absent
