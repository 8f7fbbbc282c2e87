"""A bare `enqueue` in an effect, a command, a teardown or a close function."""

import contextvars
import sys

import click
import flask
import pytest
from click.testing import CliRunner
from flask.cli import FlaskGroup, with_appcontext

import airlock_green as airlock
from airlock_green import enqueue
from airlock_green.executors import BackgroundExecutor
from flask_ext import Airlock
from tests.support import fail, python


def in_an_effect(shop, work):
    shop.get(lambda: enqueue(work))


def in_a_command(shop, work):
    shop.app.cli.command("work")(work)
    shop.app.test_cli_runner().invoke(args="work")


def in_a_command_that_is_invoked_by_itself(shop, work):
    shop.app.test_cli_runner().invoke(shop.app.cli.command("work")(work))


def in_a_blueprints_command(shop, work, group="orders"):
    blueprint = flask.Blueprint("orders", __name__, cli_group=group)
    blueprint.cli.command("work")(work)
    shop.app.register_blueprint(blueprint)
    shop.app.test_cli_runner().invoke(args=[group, "work"] if group else ["work"])


def in_a_blueprints_top_level_command(shop, work):
    in_a_blueprints_command(shop, work, None)


def run_group(group, *args):
    # A FlaskGroup sets a variable of the environment, which the runner then takes back.
    result = CliRunner(env={"FLASK_RUN_FROM_CLI": None}).invoke(group, args)
    assert result.exception is None or str(result.exception) == "boom", result.output


def own_group(shop):
    return FlaskGroup(create_app=lambda: shop.app, load_dotenv=False)


def in_a_command_of_the_apps_own_group(shop, work):
    manage = own_group(shop)
    manage.command("work")(work)
    run_group(manage, "work")


def in_a_command_below_a_group_that_pushes_the_context(shop, work):
    manage = own_group(shop)
    manage.group("orders")(with_appcontext(lambda: None)).command("work")(work)
    run_group(manage, "orders", "work")


def in_a_command_of_an_own_group_under_a_tests_context(shop, work):
    with shop.app.app_context():
        in_a_command_of_the_apps_own_group(shop, work)


def in_a_teardown(shop, work):
    shop.app.teardown_appcontext(lambda error: flask.g.pop("used", False) and work())
    with shop.app.app_context():
        flask.g.used = True


def in_a_close_function(shop, work):
    def view():
        response = flask.make_response("ok")
        response.call_on_close(work)
        return response

    shop.get(view)


def in_a_close_function_of_a_500(shop, work):
    shop.app.after_request(lambda response: response.call_on_close(work) and response)
    shop.get(fail)


@pytest.fixture(params=[each for name, each in dict(globals()).items() if name.startswith("in_")])
def run(request):
    def run(shop, work):
        try:
            request.param(shop, work)
        except ValueError as error:
            assert str(error) == "boom"

    return run


@pytest.mark.parametrize("fails", [False, True])
def test_it_waits_for_that_code_to_succeed_under_the_apps_policy(make_shop, run, fails):
    shop = make_shop(config={"AIRLOCK_POLICY": airlock.BlockTasks("blocked")})

    def work():
        enqueue(shop.mail, "bare")
        enqueue(shop.mail, "blocked", _name="blocked")
        with airlock.policy(airlock.DropAll()):
            enqueue(shop.mail, "dropped")
        with airlock.scope():
            enqueue(shop.mail, "root")
        shop.mail(airlock.get_current_scope())
        if fails:
            fail()

    run(shop, work)
    assert shop.sent == ["root", None, "bare"][: 3 - fails]


def test_it_follows_that_codes_own_commits(make_shop, run):
    shop = make_shop(commit=False)

    def work():
        with shop.app.app_context():
            shop.place(1)
            shop.session.commit()
            shop.place(2)
            fail()

    run(shop, work)
    assert shop.rows() == shop.sent == [1]


@pytest.mark.parametrize(
    ("end", "code"),
    [(lambda: None, 0), (sys.exit, 0), (lambda: click.get_current_context().exit(3), 3)],
)
def test_a_command_that_enqueues_is_committed_if_its_exit_code_is_0(make_shop, end, code):
    shop = make_shop()
    shop.app.cli.command("place", with_appcontext=False)(lambda: shop.place(1) or end())
    shop.app.cli.command("dry-run")(lambda: shop.add(2))
    runner = shop.app.test_cli_runner()
    assert [runner.invoke(args=name).exit_code for name in ("place", "dry-run")] == [code, 0]
    assert shop.rows() == shop.sent == ([] if code else [1])


def test_a_command_from_before_init_app_is_covered_and_a_fork_of_it_is_told():
    done = python("""
        import os, flask, flask_ext, airlock_green
        app = flask.Flask("shop")

        @app.cli.command()
        def worker():
            airlock_green.enqueue(os.write, 1, b"sent")
            if not os.fork():
                try:
                    airlock_green.enqueue(print)
                except airlock_green.NoScopeError as error:
                    os.write(2, str(error).encode())
                os._exit(0)
            os.wait()

        flask_ext.Airlock(app)
        app.test_cli_runner().invoke(args="worker", catch_exceptions=False)
    """)
    assert done.stdout == "sent" and "airlock.unit()" in done.stderr


@pytest.mark.slow
def test_an_own_group_may_import_the_library_only_as_its_command_starts():
    done = python("""
        import flask, flask.cli

        def create_app():
            import flask_ext

            flask_ext.Airlock(app := flask.Flask("shop"))
            return app

        manage = flask.cli.FlaskGroup(create_app=create_app, load_dotenv=False)

        @manage.command()
        def remind():
            import airlock_green

            airlock_green.enqueue(print, "effect")
            print("command")

        manage(["remind"])
    """)
    assert done.stdout.split() == ["command", "effect"]


def test_an_own_group_commits_and_loads_no_app_for_a_command_that_needs_none(make_shop):
    shop = make_shop()
    manage = own_group(shop)
    manage.command("place")(lambda: shop.place(1))
    run_group(manage, "place")
    assert shop.rows() == shop.sent == [1]

    manage = FlaskGroup(create_app=lambda: shop.mail("loaded"), load_dotenv=False)
    manage.command("version", with_appcontext=False)(lambda: None)
    run_group(manage, "version")
    assert shop.sent == [1]


def test_the_error_in_the_shell_says_what_to_type(make_shop, monkeypatch):
    shop = make_shop()

    def interact(banner, local):
        with pytest.raises(airlock.NoScopeError, match="`flask shell`, type") as error:
            enqueue(shop.mail, "bare")
        advice = str(error.value).split("`")[3]
        exec(f"{advice} enqueue(shop.mail, 'typed')", local | {"enqueue": enqueue, "shop": shop})

    monkeypatch.setattr("code.interact", interact)
    monkeypatch.delattr(sys, "__interactivehook__", raising=False)
    run_group(own_group(shop), "shell")
    assert shop.sent == ["typed"]


@pytest.mark.parametrize("executor", ["inline", BackgroundExecutor()])
@pytest.mark.parametrize("width", [1, 2])
def test_effects_that_go_on_enqueuing_are_stopped(make_shop, caplog, executor, width):
    shop = make_shop(config={"AIRLOCK_EXECUTOR": executor})

    def echo(generation):
        shop.mail(generation)
        for _ in range(width):
            enqueue(echo, generation + 1)

    shop.get(lambda: enqueue(echo, 1))
    assert max(shop.sent) == 100 and "Cannot enqueue echo" in caplog.text


def test_a_teardown_that_always_enqueues_is_stopped(caplog, ran):
    Airlock(app := flask.Flask("shop"))
    app.teardown_appcontext(lambda error: enqueue(ran.append, 1))
    with app.app_context():
        pass
    assert len(ran) == 100 and "100 generations" in caplog.text


def test_a_copied_context_cannot_enqueue_once_the_effect_has_ended(make_shop):
    shop, copies = make_shop(), []
    in_an_effect(shop, lambda: copies.append(contextvars.copy_context()))
    with pytest.raises(airlock.ScopeStateError, match="flushed already"):
        copies[0].run(enqueue, shop.mail, 1)


def test_an_effect_of_a_plain_scope_still_has_no_scope(make_shop):
    with make_shop().app.app_context():
        with pytest.raises(airlock.NoScopeError), airlock.scope():
            enqueue(enqueue, print)
