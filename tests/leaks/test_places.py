"""Where a direct call is a leak, and which line gets the blame."""

import asyncio
import gc
import logging.handlers
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import flask
import gevent
import gevent.pool
import pytest
import requests

import airlock_green as airlock
from airlock_green import allow_direct, enqueue, scope
from airlock_green.executors import BackgroundExecutor
from airlock_green.testing import capture, find_leaks
from tests.support import python
from tests.support.recipients import library, line, places


@pytest.fixture
def post(web):
    def post(*args):
        return requests.post(web.url) and line()

    return post


def test_a_call_outside_any_scope_and_an_effect_are_no_leaks(post, web):
    background = BackgroundExecutor()
    with find_leaks() as leaks:
        post()
        with scope():
            enqueue(post)
            enqueue(lambda: gevent.spawn(post).get())
        with scope(executor=background):
            enqueue(post)
        background.drain()
        with capture() as effects:
            post()
            enqueue(post)
            effects.run()
    assert (leaks, len(web.seen)) == ([], 6)


def test_an_effect_that_has_a_scope_of_its_own_is_no_leak(post):
    with find_leaks() as leaks, scope():
        enqueue(airlock.scoped(post))
        line = post()
    assert places(leaks) == [line]


def test_allow_direct_covers_its_block_and_what_starts_there(post, ran):
    with find_leaks() as leaks, scope():
        with allow_direct():
            post()
            enqueue(ran.append, 1)
            with scope():
                post()
            gevent.wait([gevent.spawn(post), airlock.spawn(post)])
        allow_direct()(post)()
        with pytest.raises(ValueError), allow_direct():
            raise ValueError
        assert (leaks, ran) == ([], [])
        post()
    assert (len(leaks), ran) == (1, [1])


def test_allow_direct_does_not_cover_another_greenlet(post):
    with find_leaks() as leaks, scope():
        job = airlock.spawn(post)
        with allow_direct():
            job.join()
    assert len(leaks) == 1


def test_allow_direct_gives_no_scope_and_works_in_a_policy(post, ran):
    with allow_direct(), pytest.raises(airlock.NoScopeError):
        enqueue(print)

    class Reporting(airlock.AllowAll):
        def on_enqueue(self, intent):
            with allow_direct():
                post()

    with find_leaks() as leaks, scope(Reporting()):
        enqueue(ran.append, 1), enqueue(ran.append, 2)
    assert (leaks, ran) == ([], [1, 2])


STARTS = {
    "thread": lambda f: (threading.Thread(target=f).start(), line()),
    "daemon": lambda f: (threading.Thread(target=f, daemon=True).start(), line()),
    "timer": lambda f: (threading.Timer(0.01, f).start(), line()),
    "executor": lambda f: (ThreadPoolExecutor().submit(f), line()),
    "greenlet": lambda f: (gevent.spawn(f), line()),
    "later": lambda f: (gevent.spawn_later(0.01, f), line()),
    "map": lambda f: (gevent.pool.Pool(1).map(f, [1]), line()),
    "threadpool": lambda f: (gevent.get_hub().threadpool.apply(f), line()),
    "job": lambda f: (airlock.spawn(f), line()),
    "grandchild": lambda f: (gevent.spawn(lambda: gevent.spawn(f).join()), line()),
}


@pytest.mark.parametrize("start", STARTS)
def test_a_child_leaks_at_the_line_that_started_it_even_after_the_scope(start, post, web):
    with find_leaks() as leaks, scope():
        where = STARTS[start](post)[1]
    assert (places(leaks), web.seen) == ([where], ["POST"])


def test_a_pools_worker_does_not_keep_the_line_that_started_it(post):
    with find_leaks() as leaks, ThreadPoolExecutor(1) as pool:
        with scope():
            first = pool.submit(post).result() and line()
            second = pool.submit(post).result() and line()
        pool.submit(post).result()
    assert places(leaks) == [first, second]


def test_a_librarys_daemon_and_a_log_handler_do_not_leak(web, tmp_path):
    source = """
        import threading, requests
        def work(url): requests.post(url)
        def start(url):
            (thread := threading.Thread(target=work, args=[url], daemon=True)).start()
            thread.join()
    """
    log = logging.Logger("shop")
    log.addHandler(logging.handlers.HTTPHandler(web.address, "/log", "POST"))
    with find_leaks() as leaks, scope():
        library("telemetry", source, tmp_path).start(web.url)
        log.error("Out of stock")
    assert (leaks, web.seen) == ([], ["POST", "POST"])


def test_finders_nest_and_each_hears_only_of_its_own_block(post):
    with scope(), find_leaks() as outer:
        post()
        with find_leaks() as inner:
            post()
        post()
    with scope():
        post()
    assert (len(outer), len(inner)) == (3, 1)


def test_a_mock_that_outlives_the_finder_does_not_double_the_next_count():
    with find_leaks():
        (patch := mock.patch("os.system")).start()
    patch.stop()  # That puts the wrapper back.
    with find_leaks() as leaks, scope():
        sys.modules["os"].system("true")
    assert len(leaks) == 1


@pytest.mark.slow
def test_off_it_installs_nothing_and_leaves_nothing():
    python("""
        import http.client, os, subprocess, sys, threading, flask
        sys.addaudithook = None
        def state():
            return (
                os.system, subprocess.Popen.__init__, threading.Thread.start, [*sys.meta_path],
                http.client.HTTPConnection.putrequest, flask.Flask.full_dispatch_request,
            )
        before = state()
        import airlock_green, airlock_green.testing
        with airlock_green.allow_direct(), airlock_green.testing.capture():
            assert state() == before
        with airlock_green.testing.find_leaks():
            assert all(a != b for a, b in zip(state(), before))
        assert state() == before
    """)


def test_an_app_without_the_extension_is_watched_in_its_requests(post, web):
    app = flask.Flask("shop")
    app.before_request(lambda: post() and None)

    @app.get("/")
    def view():
        with scope():
            enqueue(post)
        with allow_direct():
            post()
        return flask.Response(str(post()) for _ in "a")

    @app.get("/async")
    async def async_view():
        await asyncio.sleep(0)
        return str(post())

    with find_leaks() as leaks, app.test_request_context():
        where = post()
        assert app.test_client().get("/").text == app.test_client().get("/async").text
    assert (places(leaks), len(web.seen)) == ([where] * 4, 7)


@pytest.mark.parametrize(("package", "blamed"), [("shop", "tools"), ("accounts", "accounts")])
def test_an_installed_view_never_leaks_at_the_tests_line(package, blamed, tmp_path):
    tools = library("tools", "import subprocess\ndef run(): subprocess.run(['true'])", tmp_path)
    accounts = library("accounts", "# A view.\ndef view(run): return run() or ''", tmp_path)
    app = flask.Flask(package, root_path=tmp_path, instance_path=tmp_path)
    app.get("/", defaults={"run": tools.run})(accounts.view)
    with find_leaks() as leaks:
        app.test_client().get("/")
    assert places(leaks) == [(str(tmp_path / "site-packages" / f"{blamed}.py"), 2)]


def test_the_watch_does_not_keep_a_views_objects_alive(post, ran):
    app = flask.Flask("shop")

    @app.get("/")
    def view():
        order = threading.Event()
        ran.append(weakref.ref(order))
        return str(post())

    gc.disable()
    try:
        with find_leaks() as leaks:
            app.test_client().get("/")
            assert (len(leaks), ran[0]()) == (1, None)
    finally:
        gc.enable()


def test_a_leak_reads_as_a_line():
    with find_leaks() as leaks, scope():
        filename, lineno = subprocess.run(["true"]) and line()
    assert str(leaks[0]) == f"{filename}:{lineno}: process (true)"
