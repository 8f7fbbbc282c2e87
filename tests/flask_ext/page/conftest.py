import flask
import pytest

from airlock_green import enqueue, scope
from airlock_green.outbox import GiveUp, Outbox
from flask_ext import Airlock, outbox_page


class Site:
    """An app with the page at /ops/, over an outbox whose tasks all give up or fail."""

    def __init__(self, url):
        self.outbox = Outbox(url)
        self.outbox.create_table()
        self.app = flask.Flask("shop")
        self.app.config.update(SECRET_KEY="k", TESTING=True, AIRLOCK_EXECUTOR=self.outbox)
        Airlock(self.app)
        self.client = self.app.test_client()
        self._tasks = {}
        self._down = set()

    def mount(self, authorize=lambda: True, **options):
        page = outbox_page(self.outbox, authorize, **options)
        self.app.register_blueprint(page, url_prefix="/ops")
        return self

    def store(self, name, *errors, **options):
        def task(error, card):
            raise OSError(error) if name in self._down else GiveUp(error)

        if name not in self._tasks:
            self._tasks[name] = self.outbox.task(task, name=name)
        with scope(executor=self.outbox):
            for error in errors:
                enqueue(self._tasks[name], error, "<i>4242", _dispatch_options=options)

    def kill(self, name, *errors):
        self.store(name, *errors)
        self.outbox.relay(once=True)

    def fail(self, name, *errors):
        """Each effect fails once, in a scope of its own, and then waits for minutes."""
        self._down.add(name)
        for error in errors:
            self.store(name, error)
        self.outbox.relay(once=True, backoff=500)

    def dead(self):
        return [letter.error.rpartition(": ")[2] for letter in self.outbox.dead_letters()]


@pytest.fixture
def site(tmp_path):
    made = Site(f"sqlite:///{tmp_path}/shop.db")
    yield made
    made.outbox.engine.dispose()


@pytest.fixture
def any_site(any_database_url):
    made = Site(any_database_url)
    yield made
    made.outbox.engine.dispose()
