"""Install from a wheel and from a git URL, and run the README's app and the shop from each."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENV = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
TYPED = """
import airlock_green, flask_ext, pathlib, sys
for package in (airlock_green, flask_ext):
    marker = pathlib.Path(package.__file__).with_name("py.typed")
    assert marker.exists() and marker.is_relative_to(sys.prefix), marker
"""


def run(*command: object, cwd: Path) -> None:
    subprocess.run(list(map(str, command)), cwd=cwd, env=ENV, check=True, stdout=subprocess.DEVNULL)


def serve(scripts: Path, folder: Path, path: str) -> str:
    """POST once to the folder's app under gunicorn, and return what the server printed."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        options = ["-k", "gevent", "-b", f"fd://{listener.fileno()}", "--no-control-socket"]
        server = subprocess.Popen(
            [scripts / "gunicorn", *options, "app:app"],
            cwd=folder,
            env=ENV,
            pass_fds=[listener.fileno()],
            stdout=subprocess.PIPE,
            text=True,
        )
        try:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}{path}"
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, b"", 30).close()
        finally:
            server.terminate()
        return server.communicate(timeout=60)[0]


def check(source: str, folder: Path) -> None:
    scripts = folder / "venv/bin"
    run(sys.executable, "-m", "venv", "--without-pip", folder / "venv", cwd=folder.parent)
    install = [sys.executable, "-m", "pip", "--python", scripts / "python", "install", "--quiet"]
    run(*install, f"airlock-green[gunicorn] @ {source}", cwd=folder)
    run(scripts / "python", "-c", TYPED, cwd=folder)
    run(*install, "Flask-SQLAlchemy", "Flask-Mail", cwd=folder)
    readme = (ROOT / "README.md").read_text()
    (folder / "app.py").write_text(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0])
    assert serve(scripts, folder, "/checkout/7") == "Receipt for order 7\n"
    run(scripts / "airlock-green", "doctor", "--app", "app", cwd=folder)

    shutil.copytree(ROOT / "examples/shop", folder / "shop")
    for command in (["init-db"], ["orders", "remind"], ["airlock", "status"]):
        run(scripts / "flask", "--app", "shop", *command, cwd=folder)
    print(f"The install from {folder.name} works.")


with tempfile.TemporaryDirectory() as name:
    scratch = Path(name)
    run(sys.executable, "-m", "build", "--wheel", "--outdir", scratch, ROOT, cwd=scratch)
    check(next(scratch.glob("*.whl")).as_uri(), scratch / "wheel")
    check(f"git+{ROOT.as_uri()}", scratch / "git")
