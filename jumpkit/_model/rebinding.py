"""Copy a function together with everything that it can reach by name.

A subclass of `Rebinder` says what becomes of each value on the way: frozen, made symbolic, or
made fit for Numba. The user's own functions, objects and modules are followed; a library's are not.
"""

import abc
import dis
import enum
import functools
import itertools
import sys
import sysconfig
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple, NoReturn

from jumpkit._base.errors import ModelError

_LIBRARY_FOLDERS = (*{sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")},)
_ATOMS = (int, float, complex, str, bytes, type(None), enum.Enum)
_FREE_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")


def refuse_change(*_: Any, **__: Any) -> NoReturn:
    """Stand in for anything that would change what a function closes over."""
    raise ModelError(
        "it changes something outside itself, which would leak from one run into the next. Keep "
        "what changes in `u`. For past event times, give the function an argument `history`."
    )


class Usage(NamedTuple):
    """How a piece of code, and the code nested in it, uses the names around it."""

    attributes: dict[str, set[str | None]]  # None stands for any use of the bare name.
    globals: set[str]
    assigns_outside: bool
    catches: bool


@functools.lru_cache(maxsize=4096)
def usage_of(code: CodeType) -> Usage:
    """Read the usage from the bytecode."""
    attributes: dict[str, set[str | None]] = {}
    names: set[str] = set()
    assigns = catches = False
    pending = [(code, set(code.co_freevars))]
    while pending:
        part, outer = pending.pop()
        nested = [each for each in part.co_consts if isinstance(each, CodeType)]
        pending += [(each, outer & set(each.co_freevars)) for each in nested]
        steps = [s for s in dis.get_instructions(part) if s.opname not in ("EXTENDED_ARG", "COPY")]
        for step, following in itertools.pairwise(steps):
            if step.opname in _FREE_LOADS:
                dotted = following.opname in ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR")
                attributes.setdefault(step.argval, set()).add(following.argval if dotted else None)
                names |= set() if step.opname == "LOAD_DEREF" else {step.argval}
            assigns |= step.opname == "STORE_GLOBAL"
            assigns |= step.opname == "STORE_DEREF" and step.argval in outer
            catches |= step.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH")
    return Usage(attributes, names, assigns, catches)


class Excerpt(ModuleType):
    """The part of a user's module or class that a function reads."""

    __setattr__ = __delattr__ = refuse_change

    def __reduce__(self) -> Any:
        return Excerpt, (self.__name__,), dict(vars(self))


class Rebinder:
    """Copies values. One that is reached twice is copied once."""

    builtins: dict[str, Any] | None = None
    """What the copied functions have for built-ins, if not the real ones."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._packages = {"__main__"}

    def root(self, function: Any) -> Any:
        """Copy one of a model's functions. Its package counts as the user's, wherever it lies."""
        inner = getattr(function, "func", function)
        if isinstance(inner, FunctionType | MethodType):
            self._packages.add((inner.__module__ or "").partition(".")[0])
        return self(function)

    def __call__(self, value: Any) -> Any:
        if isinstance(value, _ATOMS):
            return value
        if id(value) not in self._copies:
            self.remember(value, self._copy(value))
        return self._copies[id(value)][1]

    def remember(self, value: Any, copy: Any) -> Any:
        """Note a copy before its contents are made, so that a cycle finds it."""
        self._copies[id(value)] = (value, copy)
        return copy

    def other(self, value: Any) -> Any:
        """What becomes of a value that is not the user's code or object."""
        return value

    def finish(self, function: FunctionType, usage: Usage) -> Any:
        """What becomes of the copy of a function."""
        return function

    def named(self, value: Any, attributes: set[str | None]) -> Any:
        """What becomes of a global or closed-over value, of which `attributes` are used."""
        if not (isinstance(value, ModuleType | type) and self._is_own(value)) or None in attributes:
            return self(value)
        excerpt = Excerpt(f"excerpt of {value.__name__}")
        present = [name for name in attributes if name and hasattr(value, name)]
        vars(excerpt).update({name: self(getattr(value, name)) for name in present})
        return excerpt

    def _is_own(self, value: Any) -> bool:
        name = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
        package = name.partition(".")[0]
        if package in self._packages or name not in sys.modules:
            return True
        file = getattr(sys.modules[name], "__file__", None)
        if package == "jumpkit" or file is None:
            return False
        return not (file.startswith(_LIBRARY_FOLDERS) or "-packages" in file)

    def _copy(self, value: Any) -> Any:
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            return self._function(value.py_func)
        if isinstance(value, FunctionType) and self._is_own(value):
            return self._function(value)
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, functools.partial):
            keywords = {name: self(each) for name, each in value.keywords.items()}
            return functools.partial(self(value.func), *map(self, value.args), **keywords)
        if isinstance(value, staticmethod | classmethod):
            return type(value)(self(value.__func__))
        if isinstance(value, property):
            return property(self(value.fget))
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(self, value))
        return self._object(value) if self._is_plain_object(value) else self.other(value)

    def _function(self, function: FunctionType) -> Any:
        code, usage = function.__code__, usage_of(function.__code__)
        cells = tuple(CellType() for _ in code.co_freevars)
        scope = {"__name__": function.__module__, "__builtins__": self.builtins or __builtins__}
        copy = FunctionType(code, scope, function.__name__, self(function.__defaults__), cells)
        keywords = function.__kwdefaults__ or {}
        copy.__kwdefaults__ = {name: self(value) for name, value in keywords.items()} or None
        copy.__qualname__ = function.__qualname__
        finished = self.remember(function, self.finish(copy, usage))
        vars(copy).update({name: self(value) for name, value in vars(function).items()})
        for name in usage.globals & function.__globals__.keys():
            scope[name] = self.named(function.__globals__[name], usage.attributes[name])
        for name, old, new in zip(code.co_freevars, function.__closure__ or (), cells, strict=True):
            if old != CellType():
                new.cell_contents = self.named(
                    old.cell_contents, usage.attributes.get(name, {None})
                )
        return finished

    def _is_plain_object(self, value: Any) -> bool:
        kind = type(value)
        if isinstance(value, type | ModuleType) or type(kind) not in (type, abc.ABCMeta):
            return False
        bases = [base for base in kind.__mro__ if base not in (object, abc.ABC, SimpleNamespace)]
        plain = all(self._is_own(base) and not vars(base).get("__slots__") for base in bases)
        return plain and hasattr(value, "__dict__")

    def _object(self, value: Any) -> Any:
        """An instance of a subclass that has copied methods and refuses changes."""
        kind: Any = type(value)
        frozen = type(kind.__name__, (kind,), {"__module__": "__main__"})
        copy = self.remember(value, kind.__new__(frozen))
        for base in filter(self._is_own, reversed(kind.__mro__)):
            for name, member in vars(base).items():
                if name == "__call__" or not name.startswith(("__", "_abc_")):
                    setattr(frozen, name, self(member))
        frozen.__setattr__ = frozen.__delattr__ = refuse_change  # type: ignore[assignment]
        vars(copy).update({name: self(member) for name, member in vars(value).items()})
        return copy
