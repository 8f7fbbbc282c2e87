"""Having gevent patch before the app is imported, as gunicorn's gevent worker does."""

from __future__ import annotations

import os
import sys
from itertools import pairwise

import click
from gevent import monkey


def is_patched() -> bool:
    return monkey.is_module_patched("socket")


def patch() -> None:
    if not is_patched():
        monkey.patch_all()


def restart_patched(context: click.Context) -> None:
    """Replace this process with one that patches first, and then runs the same command line.

    It returns if the process is patched already, or if it cannot be started again.
    """
    if is_patched() or os.name != "posix" or not _is_the_command_line(context):
        return
    run_program = _code_that_runs_this_program()
    if run_program is None:
        return
    code = f"from gevent import monkey; monkey.patch_all(); import runpy, sys; {run_program}"
    sys.stdout.flush()
    sys.stderr.flush()
    os.execv(sys.executable, [sys.executable, *_interpreter_flags(), "-c", code, *sys.argv[1:]])


def _is_the_command_line(context: click.Context) -> bool:
    """Whether the process was started for this command. A test or a program may only call it."""
    if context.parent is None or sys.stdin is not sys.__stdin__:  # click's test runner swaps it.
        return False
    group_and_command = (str(context.parent.info_name), str(context.info_name))
    return group_and_command in list(pairwise(sys.argv[1:]))


def _code_that_runs_this_program() -> str | None:
    """None for a program that has no file, such as that of ``python -c``."""
    main = sys.modules["__main__"]
    if main.__spec__ is not None and main.__spec__.name != "__main__":
        return f"runpy.run_module({main.__spec__.name!r}, run_name='__main__', alter_sys=True)"
    script = getattr(main, "__file__", "")
    if not os.path.isfile(script):
        return None
    run_script = f"runpy.run_path({script!r}, run_name='__main__')"
    if sys.flags.safe_path:
        return run_script
    # Python puts a script's folder first on the path, where ``-c`` puts the working directory.
    return f"sys.path[0] = {os.path.dirname(os.path.realpath(script))!r}; {run_script}"


def _interpreter_flags() -> list[str]:
    """The flags that came before the program's name, such as ``-u``."""
    flags = sys.orig_argv[1 : -len(sys.argv)]
    was_run_as_module = sys.modules["__main__"].__spec__ is not None
    if was_run_as_module and flags and flags[-1].startswith("-"):
        flags[-1] = flags[-1].removesuffix("m")  # It is ``-m``, or has it at its end as in ``-um``.
    return [flag for flag in flags if flag not in ("-", "--")]
