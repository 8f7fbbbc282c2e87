"""Loading and running a workflow, at a size and at a tenth of it."""

from collections.abc import Callable
from typing import Any

from airlock_green.workflow import Workflow

from .harness import header, interleave, median, noop, ratio, row, timed

Tasks = list[dict[str, Any]]


def chain(size: int) -> Tasks:
    return [{"id": f"t{n}", "type": noop, "depends_on": [f"t{n - 1}"][:n]} for n in range(size)]


def fan(size: int) -> Tasks:
    spokes: Tasks = [{"id": f"t{n}", "type": noop, "depends_on": ["hub"]} for n in range(size)]
    last = {"id": "last", "type": noop, "depends_on": [spoke["id"] for spoke in spokes]}
    return [{"id": "hub", "type": noop}, *spokes, last]


def regions(size: int) -> Tasks:
    tasks = chain(2 * size)
    for start, end in zip(tasks[::2], tasks[1::2], strict=True):
        start["scope_start"], end["scope_end"] = {"retry_policy": {"retries": 1}}, start["id"]
    return tasks


def compensated(size: int) -> Tasks:
    """Each task adds a key, so the data that the compensations must see keeps growing."""
    return [{**task, "outputs": {task["id"]: []}, "compensate": noop} for task in chain(size)]


def side_by_side(size: int) -> Tasks:
    starts: Tasks = [{"id": f"s{n}", "type": noop, "scope_start": {}} for n in range(size)]
    return starts + [
        {"id": f"e{n}", "type": noop, "depends_on": [f"s{n}"], "scope_end": f"s{n}"}
        for n in range(size)
    ]


def sharing(size: int) -> Tasks:
    """A long tail follows every start, and every end waits for a long head."""
    tasks, head, tail = side_by_side(size), chain(size), chain(size)
    for end in tasks[size:]:
        end["depends_on"].append(head[-1]["id"])
    for n, task in enumerate(tail):
        task.update(id=f"u{n}", depends_on=[f"u{n - 1}"] if n else [f"s{k}" for k in range(size)])
    return tasks + head + tail


def running(shape: Callable[[int], Tasks], size: int, calls: int) -> Callable[[], float]:
    tasks = shape(size)
    return timed(lambda: Workflow("bench", tasks).run(), calls, size)


def loading(shape: Callable[[int], Tasks], size: int, calls: int) -> Callable[[], float]:
    tasks = shape(size)
    return timed(lambda: Workflow("bench", tasks), calls, len(tasks))


def table(
    title: str,
    measure: Callable[..., Callable[[], float]],
    *rows: tuple[str, Callable[[int], Tasks], int],
) -> None:
    header(title, "Each", "Over the same at a tenth of the size")
    for name, shape, size in rows:
        contenders = {"large": measure(shape, size, 1), "small": measure(shape, size // 10, 10)}
        large, small = interleave(contenders, 5).values()
        row(name, f"{median(large, 0)} µs", ratio(large, small))


def main() -> None:
    table(
        "Load and run",
        running,
        ("A chain of 10,000 tasks", chain, 10_000),
        ("The same, each with a new key and a compensation", compensated, 10_000),
        ("A fan of 10,000 tasks", fan, 10_000),
        ("1,000 regions of two tasks and two passes", regions, 1_000),
    )
    print()
    table(
        "Load 10,000 tasks",
        loading,
        ("Regions side by side", side_by_side, 5_000),
        ("Regions in a chain", regions, 5_000),
        ("Regions that share a long head and a long tail", sharing, 2_500),
    )


if __name__ == "__main__":
    main()
