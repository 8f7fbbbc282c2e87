"""Loopback servers that note what reaches them, and clients for them."""

import http.server
import inspect
import os
import textwrap
import threading
from unittest import mock

from aiosmtpd.controller import Controller

from tests.support.servers import HOST, free_port


class Web:
    """Answers 200. A path with "flaky" gets a 503, and one with "moved" a redirect."""

    def __init__(self):
        seen = self.seen = []

        class Handler(http.server.BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def answer(self):
                self.rfile.read(int(self.headers.get("Content-Length", 0)))
                seen.append(self.command)
                self.send_response({"flaky": 503, "moved": 307}.get(self.path[1:6], 200))
                self.send_header("Location", "/hook")
                self.send_header("Content-Length", "0")
                self.end_headers()

            do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = answer

            def log_message(self, *args):
                pass

        self._server = http.server.ThreadingHTTPServer((HOST, 0), Handler)
        self.address = f"{HOST}:{self._server.server_port}"
        self.url = f"http://{self.address}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *exc_info):
        self._server.shutdown()
        self._server.server_close()


class Mailbox:
    def __init__(self):
        self.seen, self.port = [], free_port()
        self._controller = Controller(self, hostname=HOST, port=self.port, server_hostname="test")

    async def handle_DATA(self, server, session, envelope):
        self.seen.append(envelope.rcpt_tos)
        return "250 OK"

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *exc_info):
        self._controller.stop()


def aws(service, url):
    """A client that looks nothing up, and talks to `url` alone."""
    import boto3
    from botocore.config import Config

    with mock.patch.dict(os.environ, AWS_EC2_METADATA_DISABLED="true"):
        return boto3.client(
            service,
            endpoint_url=url,
            region_name="us-east-1",
            aws_access_key_id="secret",
            aws_secret_access_key="secret",
            config=Config(proxies={}, request_checksum_calculation="when_required"),
        )


def line():
    """The caller's file and line."""
    caller = inspect.currentframe().f_back
    return caller.f_code.co_filename, caller.f_lineno


def places(leaks):
    return [(leak.filename, leak.lineno) for leak in leaks]


def library(name, source, folder):
    """Load `source` as if it were an installed package."""
    path = folder / "site-packages" / f"{name}.py"
    names = {"__name__": name, "__file__": str(path)}
    exec(compile(textwrap.dedent(source), path, "exec"), names)
    return type(name, (), names)
