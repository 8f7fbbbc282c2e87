"""Private servers on free loopback ports, for the stress suite, tests, demo and benchmarks."""

from __future__ import annotations

import http.client
import itertools
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from packaging.version import Version

from . import ROOT
from .patience import Patience

HOST = "127.0.0.1"


class Unavailable(Exception):
    """A server is not installed. The message says what to install."""


def wait_until(condition: Callable[[], Any], what: str, seconds: float = 60) -> Any:
    """The seconds are those of an idle machine. On a busy one it waits longer."""
    patience = Patience(seconds)
    while not (result := condition()):
        if patience.has_run_out():
            raise TimeoutError(f"Waited {patience.waited:.0f} s for {what}")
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
        return self.wait()

    def wait(self) -> int:
        """Wait for the process to end, and return its exit status."""
        wait_until(lambda: self.popen.poll() is not None, "the end of a process")
        return self.popen.returncode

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
        self._driver = "psycopg2" if version("SQLAlchemy").startswith("1.") else "psycopg"
        #: The options of each database that has been handed out, by its name.
        self._databases: dict[str, tuple[str, ...]] = {}
        self._emptied: list[str] = []
        self._run("initdb", "-D", "data", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-sync")
        self.start()

    def _run(self, program: str, *args: str) -> None:
        subprocess.run([self._bin / program, *args], check=True, capture_output=True, **self._as)

    def start(self) -> None:
        options = ["-D", "data", "-h", HOST, "-p", str(self.port), "-k", "", "-N", "300"]
        options += [] if self._durable else ["-F", "--full-page-writes=off"]
        self._server = server = Process([str(self._bin / "postgres"), *options], **self._as)
        server.wait_until(lambda: "ready to accept connections" in server.log, "PostgreSQL")

    def stop(self) -> None:
        with self._server:
            self._server.stop(signal.SIGINT)

    def new_database(self, *options: str) -> str:
        """The SQLAlchemy URL of an empty database. The options are those of `createdb`."""
        if self._emptied and not options:
            name = self._emptied.pop()
        else:
            name = f"db{next(self._numbers)}"
            self._run_client("createdb", *options, name)
        self._databases[name] = options
        return f"postgresql+{self._driver}://test@{HOST}:{self.port}/{name}"

    def drop_databases(self) -> None:
        """End every database that has been handed out, with its connections.

        Emptying one is ten times quicker than creating one, so a plain one is kept for the next
        test. It gets a new name, which nothing that the last test left running can know.
        """
        while self._databases:
            name, options = self._databases.popitem()
            if options:
                self._run_client("dropdb", "--force", name)
            else:
                self._rename(name, new_name := f"db{next(self._numbers)}")
                self._empty(new_name)
                self._emptied.append(new_name)

    def _rename(self, name: str, new_name: str) -> None:
        with self._cursor("postgres") as cursor:

            def is_unused() -> bool:
                backends = f"pg_stat_activity WHERE datname = '{name}'"
                cursor.execute(f"SELECT pg_terminate_backend(pid) FROM {backends}")
                return not cursor.fetchall()

            cursor.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
            wait_until(is_unused, f"the end of the connections to {name}")
            cursor.execute(
                f"ALTER DATABASE {name} ALLOW_CONNECTIONS true CONNECTION LIMIT -1;"
                f"ALTER DATABASE {name} RESET ALL; ALTER DATABASE {name} RENAME TO {new_name}"
            )

    def _empty(self, name: str) -> None:
        with self._cursor(name) as cursor:
            cursor.execute(
                "SELECT string_agg(quote_ident(nspname), ', ') FROM pg_namespace"
                " WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'"
            )
            if schemas := cursor.fetchone()[0]:
                cursor.execute(f"DROP SCHEMA {schemas} CASCADE")
            cursor.execute("CREATE SCHEMA public; GRANT USAGE ON SCHEMA public TO PUBLIC")

    @contextmanager
    def _cursor(self, database: str) -> Iterator[Any]:
        """The driver's own, so that no listener that a test has left on SQLAlchemy hears of it."""
        connect = import_module(self._driver).connect
        with closing(connect(host=HOST, port=self.port, user="test", dbname=database)) as made:
            made.autocommit = True
            yield made.cursor()

    def _run_client(self, program: str, *args: str) -> None:
        self._run(program, "-h", HOST, "-p", str(self.port), "-U", "test", *args)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        with self._folder, self._server:
            self._server.stop(signal.SIGQUIT)  # With no last checkpoint.


class MySQL:
    """A running MySQL or MariaDB server, at a SQLAlchemy URL whose user may create databases.

    At the end it drops the databases that it made, and those that a test named after them.
    """

    def __init__(self, url: str) -> None:
        from sqlalchemy.engine import make_url  # Most processes that import this module need none.

        self._url = make_url(url).set(drivername="mysql+pymysql")
        self._prefix = f"airlock{secrets.token_hex(4)}"  # Other runs may share the server.
        self._numbers = itertools.count(1)

    def new_database(self, options: str = "") -> str:
        """The SQLAlchemy URL of an empty database. The options are those of CREATE DATABASE."""
        name = f"{self._prefix}_{next(self._numbers)}"
        with self._cursor() as cursor:
            cursor.execute(f"CREATE DATABASE {name} {options}")
        return self._url.set(database=name).render_as_string(hide_password=False)

    @contextmanager
    def _cursor(self) -> Iterator[Any]:
        dialect = self._url.get_dialect()(dbapi=(pymysql := import_module("pymysql")))
        _, options = dialect.create_connect_args(self._url)
        with closing(pymysql.connect(**options)) as connection:
            yield connection.cursor()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        with self._cursor() as cursor:
            cursor.execute("SET lock_wait_timeout = 30")
            # A connection that a test has left in a transaction would hold up the DROP.
            cursor.execute("SELECT id, db FROM information_schema.processlist")
            for connection, database in cursor.fetchall():
                if self._prefix in (database or ""):
                    with suppress(cursor.connection.OperationalError):  # It has just ended.
                        cursor.execute(f"KILL {connection}")
            cursor.execute(f"SHOW DATABASES LIKE '%{self._prefix}%'")
            for (database,) in cursor.fetchall():
                cursor.execute(f"DROP DATABASE `{database}`")


class MariaDB(MySQL):
    """A private server, which can also be stopped and started again."""

    def __init__(self, durable: bool = True) -> None:
        self._program = _find("mariadbd", "mariadb-server")
        self._folder, self._as = _private_folder("airlock-maria-")
        self.port = free_port()
        super().__init__(f"mysql://test@{HOST}:{self.port}")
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
        options += ["--skip-name-resolve"]
        self._server = server = Process([self._program, *self._options, *options], **self._as)
        server.wait_until(lambda: "ready for connections" in server.log, "MariaDB")

    def stop(self) -> None:
        with self._server:
            self._server.stop()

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
