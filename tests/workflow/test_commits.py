"""Workflows in an app that commits by itself."""

import flask
import pytest
import sqlalchemy as sa
from flask_sqlalchemy import SQLAlchemy

from airlock_green import enqueue
from airlock_green.workflow import WorkflowFailed
from flask_ext import Airlock
from tests.support import fail
from tests.workflow.support import nothing, retry, run, task


@pytest.mark.parametrize("refund_commits", [True, False])
@pytest.mark.parametrize(
    ("failures", "status", "expected"),
    [
        (1, 200, "ordered charged refunded charged packed"),
        (2, 200, "ordered charged refunded charged refunded cancelled"),
        (2, 500, "ordered charged refunded charged refunded cancelled"),
    ],
)
def test_a_compensations_effects_follow_those_that_a_commit_made_owed(
    tmp_path, ran, refund_commits, failures, status, expected
):
    app = flask.Flask(__name__)
    app.config["SQLALCHEMY_DATABASE_URI"] = f"sqlite:///{tmp_path}/shop.db"
    db = SQLAlchemy(app)
    events = sa.Table("events", db.metadata, sa.Column("name", sa.String(20)))
    with app.app_context():
        engine = db.engine
        events.create(engine)
    Airlock(app, session=db.session, commit=False)

    def step(name, commits=True):
        def handler(data):
            if commits:
                db.session.execute(events.insert().values(name=name))
                db.session.commit()
            enqueue(ran.append, name)

        return handler

    ships = [nothing, *[fail] * failures]
    refund = step("refunded", refund_commits)

    @app.post("/")
    def order():
        try:
            run(
                task("order", step("ordered"), compensate=step("cancelled", refund_commits)),
                task("charge", step("charged"), "order", scope_start=retry(1), compensate=refund),
                task("pack", step("packed", commits=False), "charge"),
                task("ship", lambda data: ships.pop()(data), "pack", scope_end="charge"),
            )
        except WorkflowFailed:
            return "", status
        return ""

    assert app.test_client().post("/", buffered=True).status_code == status
    engine.dispose()
    assert ran == expected.split()
