"""Install from a wheel and from a git URL, and run the README's app and the shop from each."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
ENV = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
HOST = "127.0.0.1"
#: The seconds that any wait may take.
TIMEOUT = 60
README_MAIL_SERVER = 'MAIL_SERVER="127.0.0.1", MAIL_PORT=8025'
TYPED = """
import airlock_green, flask_ext, pathlib, sys
for package in (airlock_green, flask_ext):
    marker = pathlib.Path(package.__file__).with_name("py.typed")
    assert marker.exists() and marker.is_relative_to(sys.prefix), marker
"""


def run(*command: object, cwd: Path) -> None:
    subprocess.run(list(map(str, command)), cwd=cwd, env=ENV, check=True, stdout=subprocess.DEVNULL)


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, f"Waited in vain for {what}"
        time.sleep(0.1)


@contextmanager
def started(*command: object, **options: Any) -> Iterator[None]:
    with subprocess.Popen(list(map(str, command)), env=ENV, **options) as process:
        try:
            yield
        finally:
            process.terminate()
            try:
                process.wait(TIMEOUT)
            finally:
                process.kill()


@contextmanager
def mail_server(scripts: Path, printed: Path) -> Iterator[int]:
    """Run the mail server that the README names, with its output in a file. Gives its port."""
    port = free_port()

    def is_listening() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((HOST, port)) == 0

    command = [scripts / "python", "-u", "-m", "aiosmtpd", "-n", "-l", f"{HOST}:{port}"]
    with printed.open("w") as output, started(*command, stdout=output):
        wait_until(is_listening, "the mail server")
        yield port


@contextmanager
def gunicorn(scripts: Path, folder: Path, app: str) -> Iterator[int]:
    """Serve an app of the folder. Gives its port."""
    with socket.create_server((HOST, 0)) as listener:
        options = ["-k", "gevent", "-b", f"fd://{listener.fileno()}", "--no-control-socket"]
        with started(scripts / "gunicorn", *options, app, cwd=folder, pass_fds=[listener.fileno()]):
            yield listener.getsockname()[1]


def post(port: int, path: str) -> int:
    with closing(HTTPConnection(HOST, port, timeout=TIMEOUT)) as connection:
        connection.request("POST", path)
        return connection.getresponse().status


def subjects_in(printed: Path) -> list[str]:
    return re.findall(r"^Subject: (.*)$", printed.read_text(), re.MULTILINE)


def check_readme(scripts: Path, folder: Path) -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    assert README_MAIL_SERVER in example
    printed = folder / "readme-mail.txt"
    with mail_server(scripts, printed) as mail_port:
        own_server = f'MAIL_SERVER="{HOST}", MAIL_PORT={mail_port}'
        (folder / "app.py").write_text(example.replace(README_MAIL_SERVER, own_server))
        with gunicorn(scripts, folder, "app:app") as port:
            # Order 13 goes first, so that its receipt would have come by the time the other has.
            assert [post(port, "/checkout/13"), post(port, "/checkout/7")] == [409, 200]
            wait_until(lambda: "Receipt 7" in subjects_in(printed), "receipt 7")
        run(scripts / "flask", "airlock", "relay", "--once", cwd=folder)
        run(scripts / "flask", "airlock", "doctor", cwd=folder)
        run(scripts / "airlock-green", "doctor", "--app", "app", cwd=folder)
    assert subjects_in(printed) == ["Receipt 7"]


def check_shop(scripts: Path, folder: Path) -> None:
    shutil.copytree(ROOT / "examples/shop", folder / "shop")
    flask = [scripts / "flask", "--app", "shop"]
    printed = folder / "shop-mail.txt"
    with mail_server(scripts, printed) as mail_port:
        ENV.update(SHOP_FOLDER=str(folder / "shop-data"), SHOP_MAIL_PORT=str(mail_port))
        run(*flask, "init-db", cwd=folder)
        with gunicorn(scripts, folder, "shop:create_app()") as port:
            assert post(port, "/orders/1?email=ada@example.com") == 200
            wait_until(lambda: subjects_in(printed), "the shop's receipt")
        run(*flask, "orders", "remind", cwd=folder)
        run(*flask, "airlock", "relay", "--once", cwd=folder)
        run(*flask, "airlock", "status", cwd=folder)
    assert subjects_in(printed) == ["Receipt for order 1", "How was order 1"]


def check(source: str, folder: Path) -> None:
    scripts = folder / "venv/bin"
    run(sys.executable, "-m", "venv", "--without-pip", folder / "venv", cwd=folder.parent)
    install = [sys.executable, "-m", "pip", "--python", scripts / "python", "install", "--quiet"]
    run(*install, f"airlock-green[gunicorn] @ {source}", cwd=folder)
    run(scripts / "python", "-c", TYPED, cwd=folder)
    run(*install, f"airlock-green[mail] @ {source}", "Flask-SQLAlchemy", "aiosmtpd", cwd=folder)
    check_readme(scripts, folder)
    check_shop(scripts, folder)
    print(f"The install from {folder.name} works.")


with tempfile.TemporaryDirectory() as name:
    scratch = Path(name)
    run(sys.executable, "-m", "build", "--wheel", "--outdir", scratch, ROOT, cwd=scratch)
    check(next(scratch.glob("*.whl")).as_uri(), scratch / "wheel")
    check(f"git+{ROOT.as_uri()}", scratch / "git")
