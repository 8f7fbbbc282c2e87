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


def each(shape: Callable[[int], Tasks], size: int, calls: int) -> Callable[[], float]:
    tasks = shape(size)
    return timed(lambda: Workflow("bench", tasks).run(), calls, size)


def main() -> None:
    header("Load and run", "Each", "Over the same at a tenth of the size")
    for title, shape, size in (
        ("A chain of 10,000 tasks", chain, 10_000),
        ("A fan of 10,000 tasks", fan, 10_000),
        ("1,000 regions of two tasks and two passes", regions, 1_000),
    ):
        contenders = {"large": each(shape, size, 1), "small": each(shape, size // 10, 10)}
        large, small = interleave(contenders, 7).values()
        row(title, f"{median(large, 0)} µs", ratio(large, small))


if __name__ == "__main__":
    main()
