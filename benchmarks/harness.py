"""Interleaved rounds, and ratios with their spread."""

import gc
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from flask import Flask
from werkzeug.test import create_environ

Samples = dict[str, list[float]]


def interleave(contenders: Mapping[str, Callable[[], float]], rounds: int) -> Samples:
    """Measure each once a round, in an order that rotates, after one round of warm-up."""
    names = list(contenders)
    samples: Samples = {name: [] for name in names}
    for number in range(rounds + 1):
        shift = number % len(names)
        for name in names[shift:] + names[:shift]:
            gc.collect()
            samples[name].append(contenders[name]())
    return {name: values[1:] for name, values in samples.items()}


def timed(work: Callable[[], object], calls: int = 1, units: int = 1) -> Callable[[], float]:
    """Microseconds for one of the `units` in a call. The garbage collector stays on."""

    def measure() -> float:
        started = time.perf_counter()
        for _ in range(calls):
            work()
        return (time.perf_counter() - started) * 1e6 / calls / units

    return measure


def request(app: Flask, path: str) -> Callable[[], None]:
    """A call of the app as a server would make it."""
    environ = create_environ(path)

    def start_response(*args: Any) -> Any:
        pass

    def work() -> None:
        body: Any = app(environ.copy(), start_response)
        for _ in body:
            pass
        body.close()

    return work


def median(values: Sequence[float], digits: int = 2) -> str:
    return f"{statistics.median(values):,.{digits}f}"


def ratio(top: Sequence[float], bottom: Sequence[float]) -> str:
    """The median of the rounds' ratios, with their quartiles."""
    ratios = [a / b for a, b in zip(top, bottom, strict=True)]
    low, middle, high = statistics.quantiles(ratios, method="inclusive")
    return f"{middle:.2f}x ({low:.2f} to {high:.2f})"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles: str) -> None:
    row(*titles)
    print("|---" * len(titles) + "|")


def noop(value: object = None) -> None:
    pass
