from functools import partial

import pytest

from tests.flask_ext.servers.support import APP, GEVENT, recorded, start


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Gives the named server, with an empty ledger. Each is started when it is first asked for."""
    started = {}

    def on(name, *options):
        if name not in started:
            ledger = tmp_path_factory.mktemp(name) / "ledger"
            mode = "gevent" if name in GEVENT else "threading"
            started[name] = server = start(name, APP, *options, LEDGER=ledger, ASYNC_MODE=mode)
            server.name, server.ledger = name, ledger
            server.recorded = partial(recorded, server, ledger)
            server.get("/")  # It answers once it has loaded the app.
        started[name].ledger.unlink(missing_ok=True)
        return started[name]

    yield on
    for server in started.values():
        server.close()
