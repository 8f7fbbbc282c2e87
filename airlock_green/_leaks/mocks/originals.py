"""What a test double stands for, found by following its attributes on the real object."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterator
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from ..._effect_functions import body_of
from ..mock_internals import is_mock
from .calls import CALLS, ClientCall

#: The packages of which no call sends, unless `CALLS` lists it.
_UNDERSTOOD = frozenset(
    {package for package, _ in CALLS}
    | sys.stdlib_module_names
    | {"flask", "werkzeug", "jinja2", "sqlalchemy", "flask_sqlalchemy", "redis", "airlock_green"}
) - {"threading", "concurrent", "gevent", "socket", "functools"}  # These may run or send anything.


class Original(NamedTuple):
    """The real thing behind a double, behind one of its attributes, or behind what it returns."""

    #: What the test replaced, such as ``shop.send_mail``.
    label: str
    #: None where it is not known.
    value: Any = None
    #: Whether the double stands for some object of the class `value`.
    is_instance: bool = False
    #: What calling it does, if `CALLS` lists that, and the package whose call it is.
    call: ClientCall | None = None
    client: str = ""
    #: See `Arguments.subject`.
    subject: Any = None
    #: Whether it is certain to send nothing, other than by `call`.
    is_understood: bool = False

    @classmethod
    def of(cls, label: str, value: Any) -> Original:
        """The original that is `value` itself."""
        if value is None or is_mock(value):
            return cls(label)
        if type(value) is MethodType:
            return cls.of(label, value.__self__).attribute(value.__name__, value.__func__)
        if type(value) in (FunctionType, BuiltinFunctionType):
            return cls._of_function(label, value)
        if issubclass(type(value), ModuleType):
            return cls(label, value, is_understood=_package(value.__name__) in _UNDERSTOOD)
        is_class = issubclass(type(value), type)
        its_class = value if is_class else type(value)
        client, call = _find_method(its_class, "__init__" if is_class else "__call__")
        is_understood = _package(its_class.__module__) in _UNDERSTOOD and not _is_a_proxy(value)
        return cls(label, value, False, call, client, value, is_understood)

    @classmethod
    def _of_function(cls, label: str, function: Any) -> Original:
        if body_of(inspect.unwrap(function, stop=body_of)) is not None:  # Its calls are held.
            return cls(label, function, is_understood=True)
        if getattr(function, "__globals__", {}).get("__name__") == "rq.decorators":
            queue = inspect.getclosurevars(function).nonlocals["self"].queue  # The `delay` of @job.
            return cls(label, function, False, CALLS["rq", "job"]["delay"], "rq", queue)
        package = _package(function.__module__)
        call = CALLS.get((package, ""), {}).get(function.__qualname__)
        return cls(label, function, False, call, package, None, package in _UNDERSTOOD)

    def attribute(self, name: str, value: Any = None) -> Original:
        """The original of an attribute. Give its `value` if a double is in its place by now."""
        owner = _inspectable(self.value)
        if owner is None:
            return Original(self.label, is_understood=self.is_understood)
        if name in ("__enter__", "__aenter__"):
            return self._replace(call=_ENTER)
        is_class = issubclass(type(owner), type)
        client, call = _find_method(owner if is_class else type(owner), name)
        if call is not None:
            subject = self.subject if is_class else owner
            return Original(self.label, None, False, call, client, subject, is_understood=True)
        if value is None:
            value = inspect.getattr_static(owner, name, None)
        if type(value) in (staticmethod, classmethod):
            value = value.__func__
        if value is None or type(value) is property or is_mock(value):
            return Original(self.label, is_understood=self.is_understood)
        return Original.of(self.label, value)

    def result(self, target: str | None = None) -> Original:
        """The original of what a call returns. `target` is where that call went, if anywhere."""
        if self.call is _ENTER:
            return self._replace(call=None, is_instance=True)
        if self.call is not None and self.call.returns:
            module, _, name = self.call.returns.partition(":")
            made = getattr(sys.modules.get(module), name, None)
        elif issubclass(type(self.value), type) and not self.is_instance:
            made = self.value
        else:
            return Original(self.label, is_understood=self.is_understood or self.call is not None)
        subject = self.subject if target is None else target
        return Original(self.label, made, True, subject=subject, is_understood=self.is_understood)

    def sending_names(self) -> set[str]:
        """The names of its attributes that send, or that make something to send with."""
        value = _inspectable(self.value)
        if issubclass(type(value), ModuleType):
            package = _package(value.__name__)
            classes = {name for each, name in CALLS if each == package}
            # `vars` has the subclasses too, such as SMTP_SSL.
            classes |= {name for name, each in vars(value).items() if _is_a_client(each)}
            return {*CALLS.get((package, ""), ()), *classes} - {""}
        its_class = value if issubclass(type(value), type) else type(value)
        return {name for _, calls in _tables_of(its_class) for name in calls}

    def may_send(self) -> bool:
        """Whether calling it sends, or makes something to send with."""
        return self.call is not None or (_is_a_client(self.value) and not self.is_instance)


#: Every client is its own context manager.
_ENTER = ClientCall()


def unproxied(value: Any) -> Any:
    """The object behind a proxy of Werkzeug's or Celery's. Any other value is left as it is."""
    while _is_a_proxy(value):
        value = value._get_current_object()  # noqa: SLF001 - Both document it.
    return value


def _is_a_proxy(value: Any) -> bool:
    is_theirs = type(value).__module__ in ("werkzeug.local", "celery.local")
    return is_theirs and hasattr(type(value), "_get_current_object")


def _inspectable(value: Any) -> Any:
    """None for a proxy such as ``current_user``, which runs the app's code to find its object."""
    current_app = getattr(sys.modules.get("flask.globals"), "current_app", None)
    if type(value).__module__ == "werkzeug.local" and value is not current_app:
        return None
    return unproxied(value)


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _tables_of(cls: type) -> Iterator[tuple[str, dict[str, ClientCall]]]:
    for each in cls.__mro__:
        package = _package(each.__module__)
        if (package, each.__name__) in CALLS:
            yield package, CALLS[package, each.__name__]


def _is_a_client(value: Any) -> bool:
    return issubclass(type(value), type) and any(_tables_of(value))


def _find_method(cls: type, name: str) -> tuple[str, ClientCall | None]:
    for package, calls in _tables_of(cls):
        if name in calls:
            return package, calls[name]
    return "", None
