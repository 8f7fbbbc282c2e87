"""Wrapping functions of other packages, and putting them back.

Not an audit hook: that cannot be removed, sees neither httpx nor a queue, and fires below a
client's retries. Nothing is imported here, since an import ahead of gevent's patching does harm:
a module is wrapped once the app has imported it.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from functools import wraps
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

from .mock_internals import is_mock

Function: TypeAlias = Callable[..., Any]


class Patch(NamedTuple):
    module: str
    #: Changes the module, and leaves on the stack what undoes that.
    apply: Callable[[ModuleType, ExitStack], None]


def wrapping(path: str, wrap: Callable[[Function], Function]) -> Patch:
    """Replace ``module:Class.function`` by what `wrap` makes of it, if this version has it."""
    module_name, _, attribute = path.partition(":")
    owner_name, _, name = attribute.rpartition(".")

    def apply(module: ModuleType, undo: ExitStack) -> None:
        owner = getattr(module, owner_name, None) if owner_name else module
        original = getattr(owner, "__dict__", {}).get(name)
        if original is None or is_mock(original):  # A mock stays as it is.
            return
        wrapper = wraps(original)(wrap(original))
        setattr(owner, name, wrapper)

        @undo.callback
        def put_back() -> None:
            # A wrapper that another has wrapped since stays, and passes its calls on.
            if vars(owner).get(name) is wrapper:
                setattr(owner, name, original)

    return Patch(module_name, apply)


class Patches(MetaPathFinder):
    """Patches that are in place for as long as anybody is inside a block of this object.

    They apply to the modules that are loaded, and to the others as they are imported.
    """

    def __init__(self, patches: Iterable[Patch]) -> None:
        self._lock = threading.RLock()
        self._users = 0
        self._undo = ExitStack()
        self._by_module: dict[str, list[Patch]] = {}
        for patch in patches:
            self._by_module.setdefault(patch.module, []).append(patch)

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                sys.meta_path.insert(0, self)
                for name in list(self._by_module):
                    # A test may have put a mock there.
                    if issubclass(type(sys.modules.get(name)), ModuleType):
                        self.loaded(name, sys.modules[name])

    def __exit__(self, *exc_info: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                with suppress(ValueError):  # A test has put back the list that it found.
                    sys.meta_path.remove(self)
                self._undo.close()

    def loaded(self, name: str, module: ModuleType) -> None:
        for patch in self._by_module.get(name, ()) if self._users else ():
            patch.apply(module, self._undo)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self._by_module or self not in sys.meta_path:
            return None
        # Some finders ask the whole list again, which must not lead back here.
        patches = self._by_module.pop(name)
        try:
            finders = [each for each in sys.meta_path if hasattr(each, "find_spec")]
            spec = next(filter(None, (f.find_spec(name, path, target) for f in finders)), None)
        finally:
            self._by_module[name] = patches
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec, self)
        return spec


class _Loader(Loader):
    """Stands in for a module's loader until the module runs."""

    def __init__(self, spec: ModuleSpec, patches: Patches) -> None:
        self._spec, self._patches = spec, patches
        self._loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        self._spec.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        self._patches.loaded(self._spec.name, module)
