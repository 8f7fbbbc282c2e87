"""Private servers on free loopback ports, for the stress suite, tests, demo and benchmarks."""

from __future__ import annotations

import http.client
import itertools
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from packaging.version import Version

from . import ROOT

HOST = "127.0.0.1"


class Unavailable(Exception):
    """A server is not installed. The message says what to install."""


def wait_until(condition: Callable[[], Any], what: str, seconds: float = 60) -> Any:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what}")
        time.sleep(0.02)
    return result


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


def environment(**extra: object) -> dict[str, str]:
    """This process's environment, with the checkout importable."""
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    return {**os.environ, "PYTHONPATH": path, **{key: str(value) for key, value in extra.items()}}


class Process:
    """A child in a process group of its own, with its output in a file."""

    def __init__(self, command: list[str], env: dict[str, Any] | None = None, **popen: Any) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="airlock-log-")
        self._log = Path(self._folder.name, "log")
        with self._log.open("ab") as log:
            self.popen = subprocess.Popen(
                command,
                env=environment(**env or {}),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
                **popen,
            )

    @property
    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def wait_until(self, condition: Callable[[], Any], what: str, seconds: float = 60) -> Any:
        """As `wait_until`, but give up, with the log, if the process ends."""

        def met() -> Any:
            if not (result := condition()) and self.popen.poll() is not None:
                raise TimeoutError(f"The process ended before {what}")
            return result

        try:
            return wait_until(met, what, seconds)
        except TimeoutError as error:
            error.add_note(self.log[-4000:])
            raise

    def stop(self, how: int = signal.SIGTERM) -> int:
        self.popen.send_signal(how)
        return self.popen.wait(60)

    def close(self) -> None:
        if self.popen.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.popen.pid, signal.SIGKILL)
            self.popen.wait()
        self._folder.cleanup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()


class Gunicorn(Process):
    def __init__(
        self, app: str, *options: str, workers: int = 1, kind: str = "gevent", **env: Any
    ) -> None:
        with socket.create_server((HOST, 0), backlog=4096) as listener:
            self.port: int = listener.getsockname()[1]
            command = [sys.executable, "-m", "gunicorn", app, f"--bind=fd://{listener.fileno()}"]
            command += [f"--workers={workers}", f"--worker-class={kind}"]
            if Version(version("gunicorn")) >= Version("25.1"):  # Older ones have no such socket.
                command.append("--no-control-socket")
            command += ["--worker-connections=2000", "--backlog=4096", "--keep-alive=60", *options]
            super().__init__(command, env, pass_fds=[listener.fileno()])
        try:
            self.wait_until(lambda: len(self.workers()) >= workers, "gunicorn's workers")
        except BaseException:
            self.close()
            raise

    def workers(self) -> list[int]:
        """The ids of the workers that this master has started, oldest first."""
        return list(map(int, re.findall(r"Booting worker with pid: (\d+)", self.log)))

    def connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection(HOST, self.port, timeout=120)

    def get(self, path: str) -> tuple[int, bytes]:
        with closing(self.connect()) as connection:
            return fetch(connection, path)


def fetch(
    connection: http.client.HTTPConnection, path: str, method: str = "GET"
) -> tuple[int, bytes]:
    connection.request(method, path)
    response = connection.getresponse()
    return response.status, response.read()


class Redis(Process):
    def __init__(self) -> None:
        if not shutil.which("redis-server"):
            raise Unavailable("redis-server is missing: apt-get install redis-server")
        self.port = free_port()
        self.url = f"redis://{HOST}:{self.port}/0"
        options = ["--bind", HOST, "--port", str(self.port), "--save", ""]
        super().__init__(["redis-server", *options], cwd=tempfile.gettempdir())
        self.wait_until(lambda: "Ready to accept" in self.log, "Redis")


def _private_folder(prefix: str) -> tuple[tempfile.TemporaryDirectory[str], dict[str, Any]]:
    """A server's folder, and the Popen keywords that run it there. None of them runs as root."""
    folder = tempfile.TemporaryDirectory(prefix=prefix)
    if os.geteuid():
        return folder, {"cwd": folder.name}
    shutil.chown(folder.name, "nobody")
    return folder, {"cwd": folder.name, "user": "nobody"}


def _find(program: str, package: str) -> str:
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"])
    if not (found := shutil.which(program, path=path)):
        raise Unavailable(f"{program} is missing: apt-get install {package}")
    return found


class Postgres:
    def __init__(self, durable: bool = True) -> None:
        """One that is not `durable` never waits for the disk."""
        self._durable = durable
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
        if found[-1] is None:
            raise Unavailable("PostgreSQL is missing: apt-get install postgresql")
        self._bin = Path(found[-1]).resolve().parent
        self._folder, self._as = _private_folder("airlock-pg-")
        self.port = free_port()
        self._numbers = itertools.count(1)
        self._databases: list[str] = []
        self._run("initdb", "-D", "data", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-sync")
        self.start()

    def _run(self, program: str, *args: str) -> None:
        subprocess.run([self._bin / program, *args], check=True, capture_output=True, **self._as)

    def start(self) -> None:
        options = ["-D", "data", "-h", HOST, "-p", str(self.port), "-k", "", "-N", "300"]
        options += [] if self._durable else ["-F"]
        self._server = server = Process([str(self._bin / "postgres"), *options], **self._as)
        server.wait_until(lambda: "ready to accept connections" in server.log, "PostgreSQL")

    def stop(self) -> None:
        with self._server:
            self._server.stop(signal.SIGINT)

    def new_database(self, *options: str) -> str:
        """The SQLAlchemy URL of an empty database. The options are those of `createdb`."""
        name = f"db{next(self._numbers)}"
        self._run_client("createdb", *options, name)
        self._databases.append(name)
        driver = "psycopg2" if version("SQLAlchemy").startswith("1.") else "psycopg"
        return f"postgresql+{driver}://test@{HOST}:{self.port}/{name}"

    def drop_databases(self) -> None:
        while self._databases:
            self._run_client("dropdb", "--force", self._databases.pop())

    def _run_client(self, program: str, *args: str) -> None:
        self._run(program, "-h", HOST, "-p", str(self.port), "-U", "test", *args)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        with self._folder, self._server:
            self._server.stop(signal.SIGQUIT)  # With no last checkpoint.


class MariaDB:
    def __init__(self, durable: bool = True) -> None:
        self._program = _find("mariadbd", "mariadb-server")
        self._client = _find("mariadb", "mariadb-server")
        self._folder, self._as = _private_folder("airlock-maria-")
        self.port = free_port()
        self._databases = 0
        self._options = ["--no-defaults", f"--datadir={self._folder.name}/data"]
        # As it starts, a server deletes the temporary tables in its tmpdir, even those of another.
        self._options += [f"--tmpdir={self._folder.name}", "--innodb-log-file-size=32M"]
        if not durable:
            self._options += ["--innodb-flush-log-at-trx-commit=0", "--debug-no-sync"]
            self._options += ["--innodb-file-per-table=0", "--innodb-doublewrite=0"]
        install = [_find("mariadb-install-db", "mariadb-server"), *self._options, "--skip-test-db"]
        subprocess.run(install, check=True, capture_output=True, **self._as)
        self.start()

    def start(self) -> None:
        options = [f"--bind-address={HOST}", f"--port={self.port}", "--skip-grant-tables"]
        options += [f"--socket={self._folder.name}/socket", f"--pid-file={self._folder.name}/pid"]
        options += ["--max-connections=300", "--character-set-server=utf8mb4"]
        self._server = server = Process([self._program, *self._options, *options], **self._as)
        server.wait_until(lambda: "ready for connections" in server.log, "MariaDB")

    def stop(self) -> None:
        with self._server:
            self._server.stop()

    def new_database(self, options: str = "") -> str:
        """The SQLAlchemy URL of an empty database. The options are those of CREATE DATABASE."""
        self._databases += 1
        name = f"db{self._databases}"
        client = [self._client, "--no-defaults", "-h", HOST, "-P", str(self.port), "-u", "test"]
        command = [*client, "-e", f"CREATE DATABASE {name} {options}"]
        subprocess.run(command, check=True, capture_output=True)
        return f"mysql+pymysql://test@{HOST}:{self.port}/{name}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        with self._folder:
            self._server.close()


class PgBouncer(Process):
    """A pooler in transaction mode, in front of every database of `postgres`."""

    def __init__(self, postgres: Postgres) -> None:
        program = _find("pgbouncer", "pgbouncer")
        self._home, run_as = _private_folder("airlock-bouncer-")
        self.port, self._behind = free_port(), postgres.port
        Path(self._home.name, "pgbouncer.ini").write_text(
            f"[databases]\n* = host={HOST} port={postgres.port} user=test\n"
            f"[pgbouncer]\nlisten_addr = {HOST}\nlisten_port = {self.port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = transaction\nmax_client_conn = 1000\n"
            "log_connections = 0\nlog_disconnections = 0\n"
            # Else one client alone would meet the same server connection each time.
            "server_round_robin = 1\nmin_pool_size = 4\n"
        )
        super().__init__([program, "pgbouncer.ini"], **run_as)
        self.wait_until(lambda: "process up" in self.log, "PgBouncer")

    def in_front_of(self, url: str) -> str:
        return url.replace(f":{self._behind}/", f":{self.port}/")

    def close(self) -> None:
        with self._home:
            super().close()
