import pytest
from flask import Flask

from flask_ext import Airlock
from tests.db.conftest import make_shop  # noqa: F401


@pytest.fixture
def app():
    return Flask(__name__)


@pytest.fixture
def extension(app):
    return Airlock(app)


@pytest.fixture
def client(app, extension):
    return app.test_client()
