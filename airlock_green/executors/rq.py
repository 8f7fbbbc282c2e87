"""RQ: an executor, and a queue for code that calls ``queue.enqueue()``."""

from __future__ import annotations

import inspect
import math
import pkgutil
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from types import FunctionType
from typing import Any, TypeVar

from .._arguments import copied
from .._core import CheckingExecutor, Executor, Intent, Surroundings, metadata_of, run_inline
from .._errors import UsageError
from .._validation import needs_extra
from ._options import check_not_before, queue_options, take_wait
from ._publishing import PublishLimiter, hold, redis_address, snapshot, unpack
from ._queues import QueueNotSetUp, Runner, StoredTask, TaskQueue

with needs_extra("rq"):
    import rq
    from rq import Queue
    from rq.job import Dependency, Job, JobStatus

__all__ = ["AirlockQueue", "RQExecutor"]

Q = TypeVar("Q", bound=Queue)

# Each version of RQ has more options than the one before.
_CALL = inspect.signature(Queue.enqueue_call)
_OPTIONS = {*_CALL.parameters, "job_timeout"} - {"self", "func", "args", "kwargs"}
_OF_THE_JOB = _OPTIONS & inspect.signature(Queue.create_job).parameters.keys()


@dataclass(frozen=True)
class RQFunction:
    """A function that was given to RQ by its import path, and that only RQ's worker imports."""

    import_path: str

    @property
    def name(self) -> str:
        return self.import_path

    def __call__(self, /, *args: object, **kwargs: object) -> None:
        raise UsageError(f"{self.import_path} is a job for RQ, so it needs an RQExecutor")

    def __repr__(self) -> str:
        return f"<RQ job {self.import_path}>"


class RQExecutor(CheckingExecutor):
    """An executor that makes an RQ job of every effect.

    An effect's ``_dispatch_options`` are those of ``Queue.enqueue``, and four more: ``not_before``,
    ``delay`` (seconds or a timedelta), ``eta`` (a datetime) and ``queue`` (a name or a Queue). The
    effect fails with a TypeError if it has any other option, or if a worker could not import its
    function.

    Args:
        queue: The ``rq.Queue`` that gets the jobs.

    Raises:
        TypeError: If `queue` is no ``rq.Queue``.
    """

    def __init__(self, queue: Queue) -> None:
        if not isinstance(queue, Queue):
            raise TypeError(f"RQExecutor takes an rq.Queue, not {queue!r}")
        self._queue = queue
        self._limiter = PublishLimiter()

    def _check_(self, intent: Intent, nested: bool) -> None:
        check_not_before(intent)

    def __call__(self, intent: Intent) -> None:
        if metadata_of(intent).runner is not None:
            run_inline(intent)
            return
        task, args, kwargs = unpack(intent)
        if "<" in getattr(task, "__qualname__", ""):
            raise TypeError(f"An RQ worker cannot import {intent.name}: define it at module level.")
        options = queue_options(intent)
        queue = options.pop("queue", self._queue)
        if not isinstance(queue, Queue):
            queue = _sibling(self._queue, queue)
        eta = _take_eta(intent, options)
        unknown = options.keys() - _OPTIONS
        if unknown:  # RQ would ignore them.
            raise TypeError(f"{intent.name}: RQ has no option {', '.join(sorted(unknown))}")
        options = _for_enqueue(options, args, kwargs)
        with self._limiter.turn(not queue.is_async):
            if eta is None:
                queue.enqueue(_function(task), **options)
            else:
                queue.enqueue_at(eta, _function(task), **options)


def _take_eta(intent: Intent, options: dict[str, Any]) -> datetime | None:
    wait = take_wait(intent, options)
    delay = options.pop("delay", None)
    eta: datetime | None = options.pop("eta", None)
    if wait:  # RQ rounds down to a whole second, which would be too early.
        return datetime.fromtimestamp(math.ceil(time.time() + wait - 0.001), UTC)
    if delay is None:
        return eta
    if eta is not None:
        raise TypeError(f"{intent.name}: give either delay or eta")
    return datetime.now(UTC) + (delay if isinstance(delay, timedelta) else timedelta(seconds=delay))


def _for_enqueue(options: dict[str, Any], args: Any, kwargs: Any) -> dict[str, Any]:
    """From the keywords of ``enqueue_call`` to those of ``enqueue`` and ``enqueue_at``."""
    if "timeout" in options:
        options["job_timeout"] = options.pop("timeout")
    return {**options, "args": args, "kwargs": kwargs}


def _function(task: Any) -> Any:
    path = getattr(task, "import_path", None)
    return path if isinstance(path, str) else task


def _sibling(queue: Q, name: str) -> Q:
    return type(queue)(
        name,
        connection=queue.connection,
        default_timeout=queue._default_timeout,  # noqa: SLF001
        is_async=queue.is_async,
        job_class=queue.job_class,
        serializer=queue.serializer,
    )


class AirlockQueue(Queue):
    """An ``rq.Queue`` whose calls are effects inside a scope. It takes the arguments of ``Queue``.

    ``enqueue``, ``enqueue_in``, ``enqueue_at``, ``enqueue_call`` and ``enqueue_many`` return jobs
    that have their final ids. The jobs reach Redis when the scope runs its effects. Their arguments
    are copied at the call, and what the queue cannot serialize raises there. Outside a scope, this
    is an ordinary queue.
    """

    _airlock_holds_sends = True  # For the leak finder.

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        _latest[redis_address(self.connection), self.name] = self

    def enqueue_call(self, *args: Any, **kwargs: Any) -> Job:
        """Do as RQ does, but inside a scope hold the job. ``enqueue`` and ``@job`` call this."""
        if not Surroundings().holds_back:
            job: Job = super().enqueue_call(*args, **kwargs)
            return job
        given = _CALL.bind(self, *args, **kwargs).arguments
        options = {name: value for name, value in given.items() if name in _OPTIONS}
        return self._hold(given["func"], given.get("args"), given.get("kwargs"), options)

    def enqueue_at(self, datetime: datetime, f: Any, *args: Any, **kwargs: Any) -> Job:
        """Do as RQ does, but inside a scope hold the job. ``enqueue_in`` calls this."""
        if not Surroundings().holds_back:
            job: Job = super().enqueue_at(datetime, f, *args, **kwargs)
            return job
        self.parse_args(f, *args, **kwargs)  # For its checks: its result differs between versions.
        if not hasattr(datetime, "tzinfo"):
            raise TypeError(f"enqueue_at() needs a datetime, not {type(datetime).__name__}")
        options = {name: kwargs.pop(name) for name in kwargs.keys() & _OPTIONS - {"timeout"}}
        options |= {"timeout": options.pop("job_timeout", None), "eta": datetime}
        if "args" in kwargs or "kwargs" in kwargs:
            return self._hold(f, kwargs.get("args"), kwargs.get("kwargs"), options)
        return self._hold(f, args, kwargs, options)

    def enqueue_many(
        self, job_datas: Iterable[Any], pipeline: Any = None, *more: Any, **options: Any
    ) -> list[Job]:
        """Do as RQ does, but inside a scope hold the jobs."""
        # A group of RQ 2 writes its own record of the jobs at once, so they cannot wait.
        if not Surroundings().holds_back or any(more) or any(options.values()):
            return super().enqueue_many(job_datas, pipeline, *more, **options)
        calls = [each._asdict() for each in job_datas]
        return [self._hold(c.pop("func"), c.pop("args"), c.pop("kwargs"), c) for c in calls]

    def _hold(self, func: Any, args: Any, kwargs: Any, given: dict[str, Any]) -> Job:
        given.pop("pipeline", None)  # Its owner will have executed it by the flush.
        options = {k: copied(v) for k, v in given.items() if v is not None and v is not False}
        if options.get("unique") and not options.get("job_id"):
            raise ValueError("unique=True requires an explicit job_id")
        job = self.create_job(
            func,
            args=args,
            kwargs=kwargs,
            status=JobStatus.SCHEDULED if "eta" in options else JobStatus.QUEUED,
            **{name: given[name] for name in options.keys() & _OF_THE_JOB},
        )
        # The timeout too, in case a relay has to make do with another queue's default.
        options |= {"job_id": job.id, "timeout": job.timeout}
        intent = Intent(*_call_as_it_is_now(func, job), dispatch_options=options)
        hold(intent, _runner_of(self))
        _answer_until_published(job, intent)
        return job


def _call_as_it_is_now(func: Any, job: Job) -> tuple[Any, Any, Any]:
    data = job.data  # Raises for what cannot be serialized.
    call = (None if inspect.isclass(job.instance) else job.instance, job.args, job.kwargs)
    instance, args, kwargs = snapshot(call, lambda: job.serializer.loads(data)[1:])
    if call[0] is not None:  # The object of a method is sent like an argument.
        func = getattr(instance, func.__name__) if inspect.ismethod(func) else instance
    return RQFunction(func) if isinstance(func, str) else func, args, kwargs


def _answer_until_published(job: Any, intent: Intent) -> None:
    """Views often answer with the job's status, and RQ would look for that in Redis."""
    ask = job.get_status

    def get_status(refresh: bool = True) -> Any:
        metadata = metadata_of(intent)
        return ask(refresh and not (metadata.is_due or metadata.is_stored))

    job.get_status = get_status


def _runner_of(queue: AirlockQueue) -> Runner:
    where = {"queue": queue.name, "server": redis_address(queue.connection)}
    note = {"by": "rq", **where, "serializer": _serializer_of(queue)}
    return Runner(note, partial(_publish_held, queue))


def _publish_held(queue: AirlockQueue, intent: Intent) -> None:
    """Go on below `AirlockQueue`: the overrides above it ran at the call."""
    below: Any = super(AirlockQueue, queue)
    task, args, kwargs = unpack(intent)
    options = queue_options(intent, is_own_call=True)
    eta = _take_eta(intent, options)
    with _limiter.turn(not queue.is_async):
        if eta is None:
            below.enqueue_call(_function(task), args=args, kwargs=kwargs, **options)
        else:
            below.enqueue_at(eta, _function(task), **_for_enqueue(options, args, kwargs))


_limiter = PublishLimiter()
#: For a relay, by server and name. Not weak: an app may make its queue anew in each request.
_latest: dict[tuple[str, str], AirlockQueue] = {}


def _serializer_of(queue: Queue) -> str:
    return getattr(queue.serializer, "__name__", type(queue.serializer).__name__)


def _runner_for(note: Mapping[str, Any]) -> Runner | None:
    server, name = note["server"], note["queue"]
    known = {key: q for key, q in dict(_latest).items() if _serializer_of(q) == note["serializer"]}
    if (server, name) in known:
        return _runner_of(known[server, name])
    on_that_server = [queue for key, queue in known.items() if key[0] == server and queue.is_async]
    if on_that_server:
        return _runner_of(_sibling(on_that_server[0], name))
    # A relay may reach the same server by another address.
    namesakes = [queue for key, queue in known.items() if key[1] == name]
    return _runner_of(namesakes[0]) if len(namesakes) == 1 else None


def _import_path(task: object) -> str | None:
    """Where an RQ worker would find a function."""
    if isinstance(task, RQFunction):
        return task.import_path
    if type(task) is not FunctionType or "<" in task.__qualname__ or task.__module__ == "__main__":
        return None
    return f"{task.__module__}.{task.__qualname__}"


def _job_ids(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_job_ids, value))
    return value.id if isinstance(value, Job) else value


#: The classes of RQ's options that are plain records, as far as this version of RQ has them.
_RECORDS: dict[str, Any] = {
    name: getattr(rq, name)
    for name in ("Retry", "Callback", "Repeat", "RateLimit", "Webhook")
    if hasattr(rq, name)
} | {"Dependency": Dependency}


class _RQ(TaskQueue):
    kinds = ("rq",)

    def has_task(self, task: object) -> bool:
        return isinstance(task, RQFunction)

    def describe(self, task: Any, executor: Executor, note: Mapping[str, Any]) -> StoredTask | None:
        # Any function can be a job, so only the call or the executor says that it is meant as one.
        if note.get("by") != "rq" and not isinstance(executor, RQExecutor):
            return None
        path = _import_path(task)
        return None if path is None else StoredTask(path, {"kind": "rq"})

    def find(self, name: str, address: Mapping[str, Any]) -> Any:
        return RQFunction(name)

    def body_of(self, task: Any) -> Callable[..., Any] | None:
        body: Callable[..., Any] = pkgutil.resolve_name(task.import_path)
        return body

    def resume(
        self, task: Any, note: Mapping[str, Any], options: dict[str, Any], executor: Executor
    ) -> Runner | None:
        if not note:
            return None
        runner = _runner_for(note)
        if runner is None:
            if not isinstance(executor, RQExecutor):
                raise QueueNotSetUp(
                    f"This relay has made no AirlockQueue on {note['server']}, for the queue "
                    f"{note['queue']!r}. Make one as the app starts, or give the outbox an "
                    f"RQExecutor"
                )
            options["queue"] = note["queue"]
        return runner

    def simplify_option(self, name: str, value: Any) -> Any:
        if isinstance(value, Queue):
            return value.name
        if name in ("on_success", "on_failure", "on_stopped") and _import_path(value):
            return rq.Callback(value)
        return _job_ids(value) if name == "depends_on" else value

    def dump(self, value: Any) -> tuple[str, dict[str, Any]] | None:
        class_name = type(value).__name__
        if _RECORDS.get(class_name) is not type(value):
            return None
        fields = {key: _import_path(each) or each for key, each in vars(value).items()}
        if isinstance(value, Dependency):
            fields["dependencies"] = _job_ids(fields["dependencies"])
        return f"rq.{class_name}", fields

    def load(self, class_name: str, fields: dict[str, Any]) -> object:
        if class_name not in _RECORDS:
            raise QueueNotSetUp(f"The RQ of this relay has no {class_name}")
        record = object.__new__(_RECORDS[class_name])
        vars(record).update(fields)
        return record


QUEUE = _RQ()
