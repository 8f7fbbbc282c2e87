"""A contender in a process of its own. It reads commands and prints answers, as lines of JSON."""

import json
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from tests.support.servers import environment


class Worker(subprocess.Popen[str]):
    def __init__(self, module: str, *arguments: str, patched: bool = True) -> None:
        patch = ["gevent.monkey", "--module"] if patched else []
        command = [sys.executable, "-m", *patch, f"benchmarks.{module}", *arguments]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        super().__init__(command, env=environment(), text=True, **pipes)

    def tell(self, *command: object) -> None:
        print(json.dumps(command), file=self.stdin, flush=True)

    def answer(self) -> Any:
        return json.loads(self.stdout.readline())

    def ask(self, *command: object) -> Any:
        self.tell(*command)
        return self.answer()


def serve(commands: dict[str, Callable[..., Any]]) -> None:
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(commands[name](*arguments)), flush=True)
