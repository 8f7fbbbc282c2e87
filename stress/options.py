"""The size of a run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    seed: int
    greenlets: int = 10_000
    connections: int = 1_000
    orders: int = 5_000
    kills: int = 50
