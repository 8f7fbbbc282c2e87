import contextlib
import contextvars
import gc
import weakref

import gevent
import pytest
from gevent.event import Event

import airlock_green as airlock
from airlock_green import Pool, enqueue, scope, spawn
from tests.support import fail, firsts, python

SUBMIT = {
    "spawn": lambda pool, fn, items: gevent.joinall([pool.spawn(fn, i) for i in items]),
    "apply": lambda pool, fn, items: [pool.apply(fn, (i,)) for i in items],
    "apply_cb": lambda pool, fn, items: [pool.apply_cb(fn, (i,)) for i in items],
    "apply_async": lambda pool, fn, items: gevent.joinall(
        [pool.apply_async(fn, (i,)) for i in items]
    ),
    "map": lambda pool, fn, items: pool.map(fn, items),
    "map_cb": lambda pool, fn, items: pool.map_cb(fn, items),
    "map_async": lambda pool, fn, items: pool.map_async(fn, iter(items)).get(),
    "imap": lambda pool, fn, items: list(pool.imap(fn, iter(items))),
    "imap_unordered": lambda pool, fn, items: list(pool.imap_unordered(fn, items, maxsize=2)),
}


@pytest.mark.parametrize("method", SUBMIT)
def test_two_scopes_share_a_full_pool_and_each_gets_its_own_in_order(method):
    pool = Pool(2)

    def request(owner):
        ran = []

        def job(n):
            for _ in range(6 - n):  # Later jobs end sooner.
                gevent.sleep(0)
            enqueue(ran.append, (owner, n))

        with scope() as s:
            enqueue(ran.append, "before")
            SUBMIT[method](pool, job, list(range(6)))
            enqueue(ran.append, "after")
            assert ran == [] and len(s.captured_intents) == 6
        return ran

    for owner, greenlet in [(owner, gevent.spawn(request, owner)) for owner in "ab"]:
        assert greenlet.get() == ["before", *[(owner, n) for n in range(6)], "after"]


def test_the_submitter_keeps_its_places_among_the_jobs(ran):
    with scope():
        first = spawn(enqueue, ran.append, 1)
        enqueue(ran.append, 2)
        second = spawn(enqueue, ran.append, 3)
        enqueue(ran.append, 4)
        gevent.joinall([first, second])
    assert ran == [1, 2, 3, 4]


def test_results_and_keywords_pass_through():
    pool = Pool(2)
    assert spawn(dict, fn=1, run=2).get() == pool.spawn(dict, fn=1, run=2).get()
    assert pool.apply(dict, (), {"self": 1}) == {"self": 1}
    assert list(pool.imap(pow, [2, 3], [3, 2])) == [8, 9]
    with pytest.raises(TypeError, match="callable"):
        spawn("job")


def test_inputs_and_callbacks_can_enqueue(ran):
    def inputs():
        for n in (1, 2):
            enqueue(ran.append, f"input {n}")
            yield n

    with scope():
        Pool(1).map_async(
            lambda n: enqueue(ran.append, n), inputs(), lambda _: enqueue(ran.append, "done")
        ).get()
    assert ran == ["input 1", 1, "input 2", 2, "done"]


def test_apply_from_a_member_runs_inline_in_a_scope_of_its_own(ran):
    pool = Pool(1)

    def inner():
        enqueue(ran.append, "inner")
        fail()

    def member():
        with pytest.raises(ValueError):
            pool.apply(inner)
        enqueue(ran.append, "member")

    with scope():
        pool.spawn(member).get()
    assert ran == ["member"]


@pytest.mark.parametrize("ending", [ValueError, gevent.GreenletExit, gevent.Timeout])
def test_a_job_that_ends_badly_loses_only_its_own(ran, ends, ending):
    started = Event()

    def doomed():
        enqueue(ran.append, "doomed")
        started.set()
        Event().wait()

    with scope():
        job = spawn(doomed)
        spawn(enqueue, ran.append, "fine").join()
        started.wait()
        job.kill(ending)
    assert (ran, ends.dropped) == (["fine"], [("doomed", f"discarded: {ending.__name__}")])


def test_a_job_killed_before_it_starts_holds_nothing_up(ran):
    pool = Pool(1)
    with scope():
        pool.spawn(enqueue, ran.append, 1).kill()
        pool.spawn(enqueue, ran.append, 2).join()
    assert ran == [2]


def test_local_policies_are_those_of_the_place_of_submission(ran):
    with scope():
        with airlock.policy(airlock.DropAll()):
            dropped = spawn(enqueue, ran.append, 1)
        kept = spawn(enqueue, ran.append, 2)
        with airlock.policy(airlock.DropAll()):
            gevent.joinall([dropped, kept])
    assert ran == [2]


def test_with_no_scope_a_job_is_a_root_with_the_configured_defaults(ran):
    airlock.configure(executor=ran.append)
    Pool().map(lambda n: enqueue(print, n), iter([1, 2]))
    with airlock.policy(airlock.DropAll()):
        spawn(enqueue, print, 3).get()
    assert firsts(ran) == [1, 2]


def test_a_late_job_goes_out_under_its_scopes_policy_executor_and_on_error(ran, caplog):
    def executor(intent):
        ran.append(intent.args[0])
        fail()

    def late():
        enqueue(print, 1)
        enqueue(repr, 2)
        enqueue(print, 3)

    with scope(airlock.BlockTasks("repr"), executor=executor, on_error="log") as s:
        job = spawn(late)
    job.get()
    assert ran == [1, 3] and len(s.failures) == 2


def test_a_late_job_of_a_discarded_scope_is_dropped_with_a_warning(ran, ends, caplog):
    with scope():
        with contextlib.suppress(KeyError), scope():
            job = spawn(enqueue, ran.append, 1)
            raise KeyError
        job.get()
    assert (ran, ends.dropped) == ([], [(1, "outlived: its scope was discarded")])
    assert [record.levelname for record in caplog.records] == ["WARNING"]


def test_a_timeout_while_a_late_job_is_reported_does_not_report_it_twice(ends):
    def slow(sender, **payload):
        raise gevent.Timeout

    with contextlib.suppress(KeyError), scope():
        job = spawn(enqueue, print, 1)
        raise KeyError
    with airlock.signals.intent_dropped.connected_to(slow), pytest.raises(gevent.Timeout):
        job.get()
    assert len(ends.dropped) == 1


def test_a_jobs_scope_and_its_parent_show_the_same_intent():
    with scope() as outer:
        inner = spawn(lambda: enqueue(id, 1) or airlock.get_current_scope()).get()
        assert inner.intents[0] is outer.captured_intents[0]


def test_a_late_job_keeps_its_place_in_the_nearest_open_ancestor(ran):
    with scope():
        with scope():
            job = spawn(enqueue, ran.append, 1)
        enqueue(ran.append, 2)
        job.get()
        assert ran == []
    assert ran == [1, 2]


@pytest.mark.parametrize("through", [lambda intents: [], lambda intents: intents[:1]])
def test_a_late_job_is_not_lost_when_a_hook_split_its_scope(ran, through):
    class Gate(airlock.Scope):
        def before_descendant_flushes(self, exiting_scope, intents):
            return through(intents)

    def late():
        enqueue(ran.append, 3)
        enqueue(ran.append, 4)

    with Gate():
        with scope():
            enqueue(ran.append, 1)
            job = spawn(late)
            enqueue(ran.append, 2)
        job.get()
    assert sorted(ran) == [1, 2, 3, 4]


def test_a_job_that_ends_during_the_flush_runs_once(ran):
    with scope():
        job = spawn(enqueue, ran.append, "job")
        enqueue(job.join)
        enqueue(ran.append, "own")
    assert ran == ["job", "own"]


def test_a_chain_of_jobs_that_spawn_jobs_keeps_its_order(ran):
    done = Event()

    def step(n):
        enqueue(ran.append, n)
        spawn(step, n + 1) if n < 3000 else done.set()

    with scope():
        spawn(step, 0)
        done.wait()
    assert ran == list(range(3001))


def test_other_context_variables_are_not_carried():
    variable = contextvars.ContextVar("session", default=None)
    variable.set("the request's")
    with scope():
        assert spawn(variable.get).get() is None


def test_job_context_wraps_jobs_and_late_effects_and_cannot_hide_a_failure(ran):
    @contextlib.contextmanager
    def context():
        ran.append("(")
        with contextlib.suppress(ValueError):
            yield
        ran.append(")")

    def failing():
        enqueue(ran.append, "never")
        fail()

    with scope(job_context=context), scope():
        with pytest.raises(ValueError):
            spawn(failing).get()
        late = spawn(enqueue, ran.append, "late")
    late.get()
    assert ran == ["(", ")", "(", ")", "(", "late", ")"]


@pytest.mark.parametrize("work", [lambda: enqueue(id, 1), fail])
@pytest.mark.parametrize("submit", [spawn, Pool().spawn, Pool().apply_async])
def test_a_finished_job_does_not_keep_its_scope_alive(submit, work):
    gc.disable()
    try:
        with scope(job_context=contextlib.nullcontext) as s:
            job = submit(work)
            job.join()
        reference = weakref.ref(s)
        del s
        assert job.ready() and reference() is None
    finally:
        gc.enable()


def test_a_job_that_the_process_exits_on_is_logged():
    done = python("""
        import gevent
        from airlock_green import enqueue, scope, spawn
        with scope():
            spawn(lambda: (enqueue(print, "never"), gevent.sleep(60)))
            gevent.sleep(0)
    """)
    assert done.stdout == ""
    assert "Effect print dropped (abandoned: the process exited" in done.stderr
