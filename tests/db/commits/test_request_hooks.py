"""The app's hooks and error handlers share the view's session, and are not the view."""

import flask
import pytest

from tests.db.shop import both, play

HOOKS = ["after_request", "teardown_request", "teardown_appcontext", "handler", "500"]


def add_hook(shop, hook, story):
    def run(argument):
        if not done:  # An effect's own context ends with the same teardown.
            done.append(True)
            play(shop, story)
        return argument if hook == "after_request" else ("Sorry", 500)

    done = []
    if hook in ("handler", "500"):
        shop.app.errorhandler(500 if hook == "500" else ValueError)(run)
    else:
        getattr(shop.app, hook)(run)


@both
@pytest.mark.parametrize("hook", HOOKS)
@pytest.mark.parametrize(
    ("view", "story", "rows", "sent"),
    [
        ("e1 x", "w9 e9 c", [9], [9]),
        ("e1 w1 x", "w9 c", [1, 9], [1]),
        ("e1 w1 f x", "r w9 c", [9], []),
    ],
)
def test_a_later_commit_concerns_the_view_only_if_it_has_the_views_writes(
    make_shop, outbox, hook, view, story, rows, sent
):
    shop = make_shop(outbox=outbox, commit=False)
    add_hook(shop, hook, story)
    assert shop.get(lambda: play(shop, view)).status_code == 500
    assert (shop.rows(), shop.deliver()) == (rows, sent)


@pytest.mark.parametrize("answer", [lambda: ("No", 403), lambda: flask.abort(403)])
@pytest.mark.parametrize(("before", "sent"), [("e1", []), ("e1 w1", [1])])
def test_a_before_function_that_answers_takes_the_views_place(make_shop, answer, before, sent):
    shop = make_shop(commit=False)
    shop.app.before_request(lambda: play(shop, before) or answer())
    add_hook(shop, "after_request", "w9 c")
    assert (shop.get(None).status_code, shop.sent) == (403, sent)


@pytest.mark.parametrize(("view", "sent"), [("e1", [1]), ("e1 w1", []), ("e1 w1 f", [])])
def test_a_later_rollback_concerns_the_view_only_if_it_undoes_the_views_writes(
    make_shop, view, sent
):
    shop = make_shop(commit=False)
    add_hook(shop, "after_request", "w9 r")
    shop.get(lambda: play(shop, view))
    assert shop.sent == sent


@both
@pytest.mark.parametrize("before", ["w8 e8", "w8 f e8"])
@pytest.mark.parametrize(
    ("view", "sent"), [("e1 x", [8]), ("e1", [1, 8]), ("e1 w1 x", [1, 8]), ("r w1 e1 x", [1])]
)
def test_writes_that_a_before_function_left_are_not_the_views(
    make_shop, outbox, before, view, sent
):
    shop = make_shop(outbox=outbox, commit=False)
    shop.app.before_request(lambda: play(shop, before))
    add_hook(shop, "teardown_request", "c")
    shop.get(lambda: play(shop, view))
    assert sorted(shop.deliver()) == sent


@both
@pytest.mark.parametrize(
    ("story", "sent"),
    [("w2 e2 r", [1]), ("e2 w2 r", [1]), ("w2 e2", [1]), ("w2 e2 c", [1, 2]), ("e2", [1, 2])],
)
def test_a_teardown_is_followed_when_the_library_commits(make_shop, outbox, story, sent):
    shop = make_shop(outbox=outbox)
    add_hook(shop, "teardown_request", story)
    shop.get(lambda: play(shop, "e1"))
    assert shop.deliver() == sent


@pytest.mark.parametrize("hook", ["handler", "500", "teardown_request"])
@pytest.mark.parametrize("story", ["w1 e1 c", "w1 c e1"])
def test_when_the_library_commits_a_failed_request_warns_of_what_a_hook_committed(
    make_shop, caplog, hook, story
):
    shop = make_shop()
    add_hook(shop, hook, story)
    shop.get(lambda: play(shop, "x"))
    assert (shop.rows(), shop.sent) == ([1], [])
    assert caplog.text.count("its data stays and its effects are dropped") == 1
