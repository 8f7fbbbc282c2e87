import html
import re

import flask
import pytest
from flask_sqlalchemy import SQLAlchemy
from flask_wtf import CSRFProtect
from sqlalchemy import text
from werkzeug.local import LocalProxy

from airlock_green import enqueue
from airlock_green.outbox import Outbox
from flask_ext import Airlock, outbox_page
from tests.support import python


def words(response):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def form(page, button):
    """The action and fields of the first form whose button starts with these words."""
    for action, body in re.findall(
        r'(?s)<form method="post" action="(.*?)">(.*?)</form>', page.text
    ):
        if " ".join(re.sub(r"<[^>]*>", " ", body).split()).startswith(button):
            fields = re.findall(r'name="(.*?)" value="(.*?)"', body)
            return action, {name: html.unescape(value) for name, value in fields}
    raise AssertionError(f"No button {button!r}")


def press(client, path, button):
    action, fields = form(client.get(path), button)
    return words(client.post(action, data=fields, follow_redirects=True))


def test_it_counts_by_task_and_pages_through_dead_letters(any_site):
    site = any_site.mount()
    assert "The outbox is empty" in words(site.client.get("/ops/"))
    site.kill("mail", *(f"error-{n}" for n in range(55)))
    site.kill("hook/ü?", "other")
    site.store("mail", "pending")
    site.store("remind", "next week", not_before=7 * 86_400)
    shown = words(site.client.get("/ops/"))
    assert re.search(r"Pending 1 Oldest pending \d+ s Scheduled 1 Dead 56", shown)
    assert re.search(r"hook/ü\? 0 none 0 1 mail 1 \d+ s 0 55 remind 0 none 1 0", shown)
    pages, links = [], ["/ops/?task=mail"]
    while links:
        page = site.client.get(html.unescape(links[0]))
        pages.append(re.findall(r"error-(\d+)", page.text))
        links = re.findall(r'rel="next" href="(.*?)"', page.text)
    assert pages == [[*map(str, range(n, min(n + 25, 55)))] for n in (0, 25, 50)]
    assert "No dead letters of that task" in words(site.client.get("/ops/?task=%00"))
    assert "Purged 1 dead letter." in press(site.client, "/ops/?task=hook/ü%3F", "Yes, purge")
    assert len(site.dead()) == 55


def test_one_letter_those_of_a_task_or_all_can_be_retried_or_purged(site):
    client = site.mount().client
    site.kill("mail", "a", "b", "c", "d")
    site.kill("hook", "x", "y")
    assert "1 dead letter will be tried again" in press(client, "/ops/", "Retry mail")
    assert "Purged 1 dead letter." in press(client, "/ops/", "Yes, purge for good")
    assert (site.dead(), site.outbox.status().pending) == (["c", "d", "x", "y"], 1)
    assert "Purged 2 dead letters" in press(client, "/ops/?task=hook", "Yes, purge all 2")
    assert "2 dead letters will be" in press(client, "/ops/", "Retry all 2")
    assert (site.dead(), site.outbox.status().pending) == ([], 3)


def test_a_stale_or_empty_form_changes_nothing(site):
    client = site.mount().client
    site.kill("mail", "a", "b")
    action, fields = form(client.get("/ops/"), "Yes, purge for good")
    client.post(action, data=fields)
    assert "Nothing was changed" in words(client.post(action, data=fields, follow_redirects=True))
    del fields["id"]
    assert client.post(action, data=fields).status_code == 400
    assert client.get("/ops/?after=nonsense").status_code == 400
    assert site.dead() == ["b"]


def test_a_change_needs_a_post_with_this_sessions_token(site):
    client, other = site.mount().client, site.app.test_client()
    site.kill("mail", "a")
    action, fields = form(client.get("/ops/"), "Yes, purge")
    assert other.post(action, data=fields).status_code == 403
    other.get("/ops/")
    assert other.post(action, data=fields).status_code == 403
    assert client.get(action, query_string=fields).status_code == 405
    for token in ("", "é.é", "."):
        assert client.post(action, data=fields | {"airlock_outbox_token": token}).status_code == 403
    assert site.dead() == ["a"]
    assert (client.post(action, data=fields).status_code, site.dead()) == (303, [])


def test_without_a_secret_key_it_only_shows(site):
    site.app.secret_key = None
    site.mount().kill("mail", "a")
    page = site.client.get("/ops/")
    assert "SECRET_KEY" in page.text and "<form" not in page.text
    assert site.client.post("/ops/purge", data={"all": "yes"}).status_code == 403


def test_it_works_beside_flask_wtf(site):
    CSRFProtect(site.app)
    site.mount().kill("mail", "a")
    assert "Purged 1" in press(site.client, "/ops/", "Yes, purge")


def test_authorize_is_asked_on_every_request(site):
    answers = [True]
    client = site.mount(lambda: answers[-1]).client
    site.kill("mail", "a")
    action, fields = form(client.get("/ops/"), "Yes, purge")
    for answer, status in ((None, 403), (flask.redirect("/login"), 302), (("Who?", 401), 401)):
        answers.append(answer)
        responses = (
            client.get("/ops/"),
            client.get("/ops/style.css"),
            client.post(action, data=fields),
        )
        assert [response.status_code for response in responses] == [status] * 3
    answers.append(LocalProxy(object))  # As `current_user` is, whoever that is.
    with pytest.raises(TypeError, match="true or false"):
        client.get("/ops/")
    assert site.dead() == ["a"]


def test_an_async_authorize_is_awaited(site):
    async def nobody():
        return False

    assert site.mount(nobody).client.get("/ops/").status_code == 403


def test_bad_arguments_are_refused(site):
    with pytest.raises(TypeError, match="needs an Outbox"):
        outbox_page("sqlite://", lambda: True)
    with pytest.raises(TypeError, match="authorize"):
        outbox_page(site.outbox, True)
    with pytest.raises(TypeError, match="show_arguments"):
        outbox_page(site.outbox, lambda: True, show_arguments="no")


@pytest.mark.parametrize("show_arguments", [False, True])
def test_text_stays_text_and_arguments_show_only_on_request(site, show_arguments):
    site.mount(show_arguments=show_arguments).kill('<b>"task', "<b>{{ 7 * 7 }}" + "\n<b>" * 9)
    page = site.client.get("/ops/", query_string={"task": '<b>"task', "done": "<b>"})
    assert "<b>" not in page.text and "<i>" not in page.text and "<b>{{ 7 * 7 }}" in words(page)
    assert ("<i>4242" in words(page)) == show_arguments
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]


def test_a_missing_table_is_named(site):
    site.mount().outbox.table.drop(site.outbox.engine)
    page = site.client.get("/ops/")
    assert page.status_code == 503 and "create_table" in page.text


@pytest.mark.parametrize("commit", [True, False])
def test_in_a_factorys_app_whose_authorize_reads_the_same_database(tmp_path, commit):
    db = SQLAlchemy()
    outbox = Outbox(db)
    page = outbox_page(
        outbox, lambda: db.session.scalar(text("SELECT count(*) FROM airlock_outbox")) >= 0
    )
    app = flask.Flask("shop")
    app.config.update(SECRET_KEY="k", TESTING=True, AIRLOCK_EXECUTOR=outbox)
    app.config["SQLALCHEMY_DATABASE_URI"] = f"sqlite:///{tmp_path}/shop.db"
    db.init_app(app)
    airlock = Airlock(app, session=db.session, commit=commit)
    app.register_blueprint(page, url_prefix="/ops")
    with app.app_context():
        db.create_all()
        with airlock.unit():
            enqueue(outbox.task(int, name="int"), "x")
        outbox.relay(once=True, max_attempts=1)
    assert "Purged 1" in press(app.test_client(), "/ops/", "Yes, purge")


@pytest.mark.slow
def test_importing_it_needs_no_sqlalchemy():
    python("import sys; sys.modules['sqlalchemy'] = None; from flask_ext import outbox_page")
