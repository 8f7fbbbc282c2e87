"""gunicorn for the scenarios."""

import http.client
from typing import Any

from tests.support.servers import HOST, Gunicorn

from .options import NO_LIMIT


class PatientGunicorn(Gunicorn):
    """Neither it nor its clients give up after a fixed time, which a busy machine could exceed.

    The runner ends a scenario that waits for it in vain.
    """

    def __init__(self, app: str, *options: str, **keywords: Any) -> None:
        limits = ["--timeout=0", f"--graceful-timeout={NO_LIMIT}", f"--keep-alive={NO_LIMIT}"]
        super().__init__(app, *limits, *options, **keywords)

    def connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection(HOST, self.port, timeout=None)
