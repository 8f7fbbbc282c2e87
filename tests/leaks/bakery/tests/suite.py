"""The bakery's own tests. pytest collects this file only in a copy, under another name."""

import socket
from unittest import mock

import pytest
import requests
from bakery import create_app, notify
from bakery.extensions import Order, db


@pytest.fixture(scope="session")
def app():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        app = create_app(TESTING=True, SERVER_NAME="127.0.0.1", CLOSED_PORT=port)
        app.add_url_rule("/own", "own", lambda: str(requests.post(f"http://127.0.0.1:{port}")))
        yield app


def test_signup(client):
    assert client.post("/signup").status_code == 200


def test_refund(client):
    assert client.post("/refund").status_code == 200


def test_remind_with_a_flushed_row(client):
    db.session.add(Order())
    db.session.flush()
    assert client.post("/remind").status_code == 200


@mock.patch("smtplib.SMTP", autospec=True)
def test_page(smtp, client):
    client.post("/page")
    assert len(smtp.return_value.__enter__.return_value.sendmail.mock_calls) == 1


def test_page_with_no_server(client):
    assert client.post("/page").status_code == 200


def test_ship(client, mocker, monkeypatch):
    commands = []
    label, http = mocker.patch("bakery.views.print_label"), mocker.patch.object(notify, "requests")
    monkeypatch.setattr("bakery.views.run", commands.append)
    monkeypatch.setattr(notify, "send_sms", lambda: None)
    client.post("/ship")
    assert (label.mock_calls, commands) == ([mock.call.send()], [["true"]])
    assert http.post.call_count == 1


def test_a_view_of_the_tests_own(client):
    with mock.patch.object(requests, "post"):
        assert client.get("/own").status_code == 200


def test_starting_the_live_server(live_server):
    assert requests.get(live_server.url("/nothing")).status_code == 404


def test_live(live_server):
    assert requests.post(live_server.url("/live")).status_code == 200
