"""Earlier releases, from the history, for the tests that run old and new code side by side."""

import io
import subprocess
import tarfile

from . import ROOT
from .servers import Unavailable


def unpack_release(commit, folder):
    """Put the packages of `commit` into `folder`, and return that."""
    command = ["git", "archive", commit, "airlock_green", "flask_ext"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise Unavailable(f"The commit {commit} is missing: git fetch --unshallow")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder
