"""The page's waiting effects, pauses and relays."""

import html
import re
from types import SimpleNamespace

import pytest

from tests.flask_ext.page.test_page import form, press, words
from tests.outbox.helpers import relaying, until

pytestmark = pytest.mark.slow
NO_RELAY = "Effects are due, and no relay is alive"


def switch(page, label):
    """The action and fields of the form with which a task's row pauses or resumes it."""
    renamed = re.sub(r'<input type="submit"[^>]* aria-label="(.*?)">', r"\1", page.text)
    return form(SimpleNamespace(text=renamed), label)


def test_it_shows_why_effects_wait_and_pages_through_them(any_site):
    site = any_site.mount()
    site.fail("crm", *(f"error-{n}" for n in range(30)))
    site.store("remind", "next week", not_before=7 * 86_400)
    overview = site.client.get("/ops/")
    assert "Pending 30 30 retrying" in words(overview) and "(in 6 days)" in words(overview)
    assert re.search(
        r"Next try [-\d]+ [:\d]+ UTC \(in \d+ min\) \. OSError: error-0", words(overview)
    )
    pages, links = [], re.findall(r'href="([^"]*)">Show all 30 retrying', overview.text)
    while links:
        page = site.client.get(html.unescape(links[0]))
        pages.append([int(n) for n in re.findall(r"error-(\d+)", page.text)])
        links = re.findall(r'rel="next" href="(.*?)"', page.text)
    assert pages == [[*range(25)], [*range(25, 30)]]


def test_one_waiting_effect_or_all_of_a_task_can_be_run_or_cancelled(site):
    client = site.mount().client
    site.fail("crm", "a", "b", "c")
    site.fail("hook", "x", "y")
    assert "Ended the wait of 1 effect." in press(client, "/ops/", "Run now crm")
    assert "Cancelled 1 effect." in press(client, "/ops/?task=hook", "Yes, cancel for good")
    assert "Cancelled 3 effects." in press(client, "/ops/?task=crm", "Yes, cancel all 3")
    site.fail("crm", "d")
    assert "Ended the wait of 2 effects." in press(client, "/ops/?show=retrying", "Run all 2 now")
    assert [each.error for each in site.outbox.waiting()] == ["OSError: y", "OSError: d"]


def test_it_warns_only_while_effects_are_due_and_no_relay_is_alive(site):
    client = site.mount().client
    site.store("remind", "tomorrow", not_before=86_400)
    assert NO_RELAY not in words(client.get("/ops/"))
    site.store("crm", "now")
    assert NO_RELAY in words(client.get("/ops/"))
    action, fields = switch(client.get("/ops/"), "Pause crm")
    shown = words(client.post(action, data=fields, follow_redirects=True))
    assert "crm Paused" in shown and NO_RELAY not in shown
    with relaying(site.outbox):
        until(site.outbox.live_relays)
        (relay,) = site.outbox.live_relays()
        page = client.get("/ops/")
        assert re.search(rf"{relay.host} {relay.pid} \d+ s ago", words(page))
        action, fields = switch(page, "Resume crm")
        client.post(action, data=fields)
        until(site.dead)
    assert re.search(r"Stored .* UTC .* Died .* UTC", words(client.get("/ops/")))


def test_a_task_with_no_effects_is_paused_by_its_name(site):
    client = site.mount().client
    action, fields = form(client.get("/ops/"), "Its name")
    page = client.post(action, data=fields | {"name": '<b>"crm'}, follow_redirects=True)
    assert "Is it spelt right?" in words(page) and '<b>"crm Paused' in words(page)
    assert "<b>" not in page.text and site.outbox.paused() == ['<b>"crm']
    assert client.post(action, data=fields | {"name": "\0"}).status_code == 400


@pytest.mark.parametrize("action", ["run", "cancel", "pause", "resume"])
def test_each_action_needs_authorisation_a_post_and_the_token(site, action):
    is_admitted = [True]
    client = site.mount(lambda: is_admitted[-1]).client
    site.fail("crm", "a")
    if action == "resume":
        site.outbox.pause("crm")

    def state():
        return site.outbox.waiting(), site.outbox.paused()

    before = state()
    fields = form(client.get("/ops/"), "Yes, cancel")[1] | {"name": "crm"}
    path, without_token = f"/ops/{action}", fields | {"airlock_outbox_token": ""}
    assert client.get(path, query_string=fields).status_code == 405
    assert client.post(path, data=without_token).status_code == 403
    assert site.app.test_client().post(path, data=fields).status_code == 403
    is_admitted.append(False)
    assert (client.post(path, data=fields).status_code, state()) == (403, before)
    is_admitted.append(True)
    assert client.post(path, data=fields).status_code == 303 and state() != before


def test_a_stale_or_empty_choice_changes_nothing(site):
    client = site.mount().client
    site.fail("crm", "a", "b")
    action, fields = form(client.get("/ops/"), "Yes, cancel for good")
    client.post(action, data=fields)
    assert "Nothing was changed" in words(client.post(action, data=fields, follow_redirects=True))
    del fields["id"]
    for choice in ({}, {"all": "yes"}, {"all": "dead"}):
        assert client.post(action, data=fields | choice).status_code == 400
    assert client.get("/ops/?show=nonsense").status_code == 400
    assert site.outbox.status().retrying == 1


@pytest.mark.parametrize("show_arguments", [False, True])
def test_the_text_of_a_waiting_effect_stays_text(site, show_arguments):
    site.mount(show_arguments=show_arguments).fail('<b>"task', "<b>{{ 7 * 7 }}")
    page = site.client.get("/ops/")
    assert "<b>" not in page.text and "<i>" not in page.text and "<b>{{ 7 * 7 }}" in words(page)
    assert ("<i>4242" in words(page)) == show_arguments


def test_without_the_newer_tables_it_shows_the_rest_and_names_the_step(site):
    with site.outbox.engine.begin() as connection:
        for name in ("relays", "pauses"):
            connection.exec_driver_sql(f"DROP TABLE airlock_outbox_{name}")
    site.mount().store("crm", "a")
    page = site.client.get("/ops/")
    assert "Relays unknown" in words(page) and NO_RELAY not in words(page)
    action, fields = switch(page, "Pause crm")
    answer = site.client.post(action, data=fields)
    assert answer.status_code == 503 and "create-table" in answer.text
