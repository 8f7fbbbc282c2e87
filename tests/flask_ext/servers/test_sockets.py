"""WebSockets and Socket.IO on each real server that can carry them."""

from contextlib import closing

import pytest
import socketio
import websocket

from tests.flask_ext.servers.support import any_app, path
from tests.support.servers import HOST

# In one process, each server is started only once.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sockets")]


@pytest.fixture(params=["gunicorn-gevent", "pywsgi", "gunicorn-gthread", "werkzeug"])
def server(request, site):
    # flask-sock can close a socket that gthread is keeping alive. gthread then cuts each
    # connection that gets the same descriptor, and a polling client does not survive that.
    options = ["--keep-alive=0"] if request.param == "gunicorn-gthread" else []
    return site(request.param, *options)


@any_app
@pytest.mark.parametrize("ending", ["the handler returns", "the client closes", "an error"])
def test_a_websocket_has_a_unit_for_each_message_and_succeeds_if_it_ends_well(server, app, ending):
    url = f"ws://{HOST}:{server.port}{path(app, '/ws')}"
    with closing(websocket.create_connection(url, timeout=30)) as ws:
        ws.send("hello")
        assert server.recorded(1) == [f"{app} hello"]
        if ending == "the client closes":
            ws.send_close()
        else:
            ws.send("fail" if ending == "an error" else "bye")
        assert server.recorded(1) == [f"{'dropped' if ending == 'an error' else app} connection"]
        ws.shutdown()


@pytest.mark.parametrize("transport", ["websocket", "polling"])
@pytest.mark.parametrize("app", ["around", "inside"])
def test_a_socket_io_handler_has_its_effects(server, app, transport):
    client = socketio.Client(reconnection=False, handle_sigint=False)
    url = f"http://{HOST}:{server.port}"
    client.connect(url, transports=[transport], socketio_path=f"{app}/socket.io", wait_timeout=30)
    try:
        assert client.call("say", "hello") == "hello"
        assert server.recorded(1) == [f"{app} hello"]
        if app == "inside":  # Its handlers run in the request that carries the connection.
            client.call("bare", "later")
    finally:
        client.disconnect()
    if app == "inside":
        assert server.recorded(1) == ["inside later"]
