"""Real clients against loopback servers: one call is one leak, at the app's own line."""

import asyncio
import contextlib
import http.client
import io
import multiprocessing
import os
import smtplib
import subprocess
import urllib.request
from datetime import timedelta
from email.message import EmailMessage

import celery
import dramatiq
import flask
import flask_mail
import gevent.subprocess
import httpx
import huey
import pytest
import requests
import rq
import sqlalchemy as sa
import urllib3
from dramatiq.brokers.redis import RedisBroker
from redis import Redis

from airlock_green import enqueue, scope
from airlock_green._leaks.targets import http_target, program
from airlock_green.executors.celery import AirlockTask
from airlock_green.testing import find_leaks
from tests.support import python
from tests.support.recipients import aws, library, line, places


def leak_of(call, *args):
    with find_leaks() as leaks, scope():
        call(*args)
    [leak] = leaks
    assert leak.filename == __file__ and "secret" not in repr(leak)
    return leak


def by_http_client(method, url):
    parts = urllib3.util.parse_url(url)
    with contextlib.closing(http.client.HTTPConnection(parts.host, parts.port)) as connection:
        connection.request(method, parts.request_uri, b"secret", {"Authorization": "secret"})
        connection.getresponse().read()


async def by_async_httpx(method, url):
    async with httpx.AsyncClient(verify=False) as client:
        await client.request(method, url)


HTTP = {
    "http.client": by_http_client,
    "urllib": lambda m, url: urllib.request.urlopen(urllib.request.Request(url, method=m)).close(),
    "urllib3": lambda m, url: urllib3.PoolManager().request(m, url),
    "requests": lambda m, url: requests.request(m.lower(), url, auth=("ada", "secret")),
    "prepared": lambda m, url: requests.Session().send(requests.Request(m, url).prepare()),
    "httpx": lambda m, url: httpx.request(m, url, content=b"secret", verify=False),
    "async httpx": lambda m, url: asyncio.run(by_async_httpx(m, url)),
}


@pytest.mark.parametrize("client", HTTP)
def test_a_write_over_http_is_a_leak_and_a_read_is_none(client, web):
    url = f"{web.url}/hook?token=secret"
    for method in ("POST", "PUT", "PATCH", "DELETE"):
        leak = leak_of(HTTP[client], method, url)
        assert (leak.kind, leak.target) == ("http", f"{method} {web.url}/hook")
        assert leak.uncommitted is None
    with find_leaks() as leaks, scope():
        HTTP[client]("GET", url), HTTP[client]("HEAD", url)
    assert (leaks, web.seen) == ([], ["POST", "PUT", "PATCH", "DELETE", "GET", "HEAD"])


def test_retries_and_redirects_are_one_leak(web, tmp_path):
    sdk = library(
        "sdk", "import requests\ndef pay(url): [requests.post(url) for _ in 'abc']", tmp_path
    )
    retry = urllib3.Retry(2, status_forcelist=[503], allowed_methods=None, raise_on_status=False)
    leak_of(lambda: urllib3.PoolManager(retries=retry).request("POST", f"{web.url}/flaky"))
    leak_of(lambda: urllib3.PoolManager().request("POST", f"{web.url}/moved"))
    leak_of(lambda: requests.post(f"{web.url}/moved"))
    leak_of(lambda: httpx.post(f"{web.url}/moved", follow_redirects=True, verify=False))
    leak_of(lambda: sdk.pay(web.url))
    assert len(web.seen) == 3 + 2 + 2 + 2 + 3


def test_each_call_of_a_loop_on_one_connection_counts(web):
    with find_leaks() as leaks, scope(), httpx.Client(verify=False) as client:
        lines = [client.post(web.url) and line() for _ in range(3)]
    assert places(leaks) == lines


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://ada:secret@shop.example:8443/a;key=secret?b=secret#secret", ":8443/a"),
        ("https://shop.example/services/T01/B02/aB3dE5gH7jK9mN1pQ3sT5vW7", "/services/T01/B02/*"),
        ("https://shop.example/bot123456:ABC-DEF1234ghIkl/sendMessage", "/*/sendMessage"),
        ("https://shop.example/v1/subscription_schedules/7", "/v1/subscription_schedules/7"),
    ],
)
def test_a_url_loses_its_credentials(url, shown):
    assert http_target(b"post", url) == f"POST https://shop.example{shown}"


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("TOKEN='a secret' /usr/bin/curl -u secret", "curl"),
        ("echo;secret", "echo"),
        ("(echo secret)", "sh"),
        ("TOKEN='secret", "sh"),
        ("", "sh"),
    ],
)
def test_a_shell_command_loses_all_but_its_program(command, shown):
    assert program(command, shell=True) == shown
    assert program("curl https://shop.example/secret") == "curl"


@pytest.mark.slow
def test_boto3(web):
    s3, dynamo = aws("s3", web.url), aws("dynamodb", web.url)
    leak = leak_of(lambda: s3.put_object(Bucket="b", Key="secret", Body=b""))
    assert leak.target == f"PUT {web.url} s3.PutObject"
    leak = leak_of(lambda: s3.upload_fileobj(io.BytesIO(), "b", "secret"))  # It uses threads.
    assert leak.target == f"PUT {web.url} s3.upload"
    with find_leaks() as leaks, scope():
        s3.head_object(Bucket="b", Key="k")
        dynamo.get_item(TableName="orders", Key={"id": {"N": "1"}})
    assert (leaks, web.seen) == ([], ["PUT", "PUT", "HEAD", "POST"])


def test_smtplib(mailbox):
    message = EmailMessage()
    message["From"], message["To"] = "shop@shop.example", "secret@shop.example"

    def send():
        with smtplib.SMTP("127.0.0.1", mailbox.port, local_hostname="test") as server:
            server.noop()
            server.send_message(message)

    assert leak_of(send)[:2] == ("smtp", f"127.0.0.1:{mailbox.port}")
    assert len(mailbox.seen) == 1


@pytest.mark.parametrize("testing", [False, True])
def test_flask_mail_counts_once_even_where_it_is_suppressed(mailbox, testing):
    app = flask.Flask("shop")
    app.config.update(TESTING=testing, MAIL_SERVER="127.0.0.1", MAIL_PORT=mailbox.port)
    mail = flask_mail.Mail(app)
    fields = {"sender": "shop@shop.example", "recipients": ["secret@shop.example"]}

    def in_bulk():
        with mail.connect() as connection:
            connection.send_message("Hi", **fields)

    with app.app_context():
        for send in (lambda: mail.send_message("Hi", **fields), in_bulk):
            assert leak_of(send)[:2] == ("smtp", f"127.0.0.1:{mailbox.port}")
    assert len(mailbox.seen) == (0 if testing else 2)


async def by_asyncio():
    await (await asyncio.create_subprocess_exec("true", "secret")).wait()


@pytest.mark.parametrize(
    "start",
    [
        lambda: subprocess.run(["true", "secret"]),
        lambda: subprocess.check_output(args="KEY=secret true secret", shell=True),
        lambda: gevent.subprocess.run(["true", "secret"]),
        lambda: os.system("true secret"),
        lambda: os.popen("true secret").close(),
        lambda: os.waitpid(os.posix_spawnp("true", ["true", "secret"], os.environ), 0),
        lambda: asyncio.run(by_asyncio()),
    ],
)
def test_a_process(start):
    assert leak_of(start)[:2] == ("process", "true")


@pytest.mark.slow
def test_multiprocessing():
    process = multiprocessing.get_context("spawn").Process(target=int)
    assert leak_of(lambda: process.start())[:2] == ("process", "multiprocessing")
    process.join()
    assert process.exitcode == 0


def test_a_call_with_bad_arguments_fails_in_its_clients_words():
    with find_leaks() as leaks, scope(), pytest.raises(TypeError, match=r"Popen.*'args'"):
        subprocess.Popen()
    assert leaks == []


def job(secret=None):
    subprocess.run(["true"])


@pytest.mark.slow
def test_the_four_queues_leak_and_reading_redis_does_not(redis):
    connection = Redis.from_url(redis.url)
    app = celery.Celery(broker=redis.url, set_as_current=False)
    task = app.task(job, name="job", shared=False)
    queue = rq.Queue(connection=connection)
    huey_task = huey.RedisHuey(url=redis.url).task()(job)
    actor = dramatiq.actor(job, broker=RedisBroker(url=redis.url))
    publishes = {
        "celery job": [
            lambda: task.delay("secret"),
            lambda: app.send_task("job"),
            lambda: celery.group([task.s(), task.s()], app=app).delay(),
            lambda: (task.s() | task.s()).delay(),
        ],
        f"rq {__name__}.job": [
            lambda: queue.enqueue(job, "secret"),
            lambda: queue.enqueue_in(timedelta(hours=1), job),
        ],
        "rq queue default": [lambda: queue.enqueue_many([queue.prepare_data(job)] * 2)],
        "huey job": [lambda: huey_task("secret"), lambda: huey_task.schedule(delay=60)],
        "dramatiq job": [
            lambda: actor.send("secret"),
            lambda: dramatiq.group([actor.message(), actor.message()], broker=actor.broker).run(),
        ],
    }
    for target, calls in publishes.items():
        assert [leak_of(call)[:2] for call in calls] == [("queue", target)] * len(calls)
    with find_leaks() as leaks, scope():
        assert (connection.llen("celery"), queue.count) == (5, 3)
        connection.set("cache", 1)
    assert leaks == []


def test_an_eager_task_is_one_leak_whatever_its_body_does():
    app = celery.Celery(broker="memory://", set_as_current=False)
    app.conf.task_always_eager = True
    task = app.task(job, name="job", shared=False)
    for publish in (lambda: task.delay(), lambda: celery.group([task.s()] * 2, app=app).delay()):
        assert leak_of(publish)[:2] == ("queue", "celery job")
    assert leak_of(huey.MemoryHuey(immediate=True).task()(job)).kind == "queue"
    assert leak_of(task.apply).kind == "process"  # That is a plain call, in production too.


@pytest.mark.parametrize("eager", [False, True])
def test_a_delay_that_waits_for_the_flush_is_no_leak(eager, ran):
    app = celery.Celery(broker="memory://", task_cls=AirlockTask, set_as_current=False)
    app.conf.task_always_eager = eager

    @app.task(shared=False)
    def task():
        ran.append(job())

    with find_leaks() as leaks, scope():
        task.delay()
        celery.group([task.s(), task.s()], app=app).delay()
    assert (leaks, len(ran)) == ([], 3 if eager else 0)


def test_database_traffic_is_no_leak(any_database_url):
    engine = sa.create_engine(any_database_url, poolclass=sa.pool.NullPool)
    with find_leaks() as leaks, scope(), engine.begin() as connection:
        connection.exec_driver_sql("CREATE TABLE orders (id INTEGER)")
        enqueue(int)
    assert leaks == [] and sa.inspect(engine).has_table("orders")


@pytest.mark.slow
@pytest.mark.parametrize("patch", ["never", "before", "during"])
def test_clients_that_are_imported_later_under_gevent(patch, web, mailbox):
    python(
        """
        import sys
        from airlock_green import scope
        from airlock_green.testing import find_leaks

        url, port, patch = sys.argv[1:]
        with find_leaks() as leaks:
            assert patch == "before" or not {"ssl", "smtplib", "gevent"} & set(sys.modules)
            if patch == "during":
                from gevent import monkey; monkey.patch_all()
            import concurrent.futures, smtplib, subprocess, threading
            import gevent, httpx, requests
            assert "_Loader" not in repr(requests.sessions.__spec__)
            with scope():
                requests.post(url)
                httpx.post(url, verify=False)
                smtplib.SMTP("127.0.0.1", port, "test").sendmail("a@b.example", "c@b.example", "")
                subprocess.run(["true"])
                (thread := threading.Thread(target=requests.post, args=[url])).start()
                thread.join()
                gevent.spawn(requests.post, url).join()
                concurrent.futures.ThreadPoolExecutor().submit(requests.post, url).result()
        first = leaks[0].lineno
        assert [(leak.kind, leak.lineno - first) for leak in leaks] == [
            ("http", 0), ("http", 1), ("smtp", 2), ("process", 3),
            ("http", 4), ("http", 6), ("http", 7),
        ], leaks
        """,
        *(web.url, mailbox.port, patch),
        patched=patch == "before",
    )
    assert (len(web.seen), len(mailbox.seen)) == (5, 1)
