"""Structs and kernels: the subset of Python in which the engine is written.

A struct is a C struct that Python and compiled code both see. Its arrays reach compiled code as
a bare pointer and a length, so a hot loop counts no references. Nothing here imports Numba, which
is needed only when the cache misses.
"""

import ctypes
from collections import ChainMap
from collections.abc import Callable
from inspect import get_annotations
from operator import attrgetter
from typing import Any, ClassVar, TypeVar, dataclass_transform, get_origin, get_type_hints

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.int32]
Flags = NDArray[np.bool_]

SCALARS: dict[object, type] = {
    float: ctypes.c_double,
    int: ctypes.c_int64,
    bool: ctypes.c_bool,
    np.uint64: ctypes.c_uint64,
}
ARRAYS: dict[object, type] = {
    Floats: np.float64,
    Ints: np.int64,
    Indices: np.int32,
    Flags: np.bool_,
}

_CACHE_LINE = 64
_NOWHERE = ctypes.c_double()
_Function = TypeVar("_Function", bound=Callable[..., object])

KERNELS: dict[Callable[..., object], str] = {}
"""Every kernel, with its inlining hint."""


def kernel(function: _Function) -> _Function:
    """Let compiled code call this function or method. Python may still call it too."""
    KERNELS[function] = "auto"
    return function


def inline_kernel(function: _Function) -> _Function:
    """A kernel that runs on every event, and is always merged into its caller."""
    KERNELS[function] = "always"
    return function


def rare_kernel(function: _Function) -> _Function:
    """A kernel that is kept out of its caller, so that a hot loop stays small."""
    KERNELS[function] = "never"
    return function


class _Span(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("size", ctypes.c_int64))


def address_of(array: NDArray[Any]) -> int:
    """Where an array's data starts."""
    if not array.size:
        return ctypes.addressof(_NOWHERE)
    try:  # Four times as fast as `array.ctypes`, but only for a writable array.
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):
        return array.ctypes.data


def aligned(size: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros that start at a cache line."""
    room = np.zeros(size + _CACHE_LINE, dtype)
    return room[-address_of(room) % _CACHE_LINE // room.itemsize :][:size]


@dataclass_transform(kw_only_default=True, eq_default=False)
class Struct:
    """Named fields in native memory, declared by annotations.

    A field is a `float`, `int`, `bool` or `np.uint64`, a flat array (`Floats`, `Ints`, `Indices`,
    `Flags`), or another struct. Compiled code can index, slice, measure and iterate over an array;
    it checks no index and has no negative ones. Set `JUMPKIT_DEBUG=1` to have indices checked.
    """

    fields: ClassVar[dict[str, Any]] = {}
    layout: ClassVar[Any]
    _defaults: ClassVar[dict[str, object]] = {}

    def __init_subclass__(cls) -> None:
        bases = reversed(cls.__mro__)
        hints = {name: hint for base in bases for name, hint in get_annotations(base).items()}
        if any(isinstance(hint, str) for hint in hints.values()):
            hints = get_type_hints(cls)  # Which is slow.
        cls.fields = {
            name: hint for name, hint in hints.items() if get_origin(hint) is not ClassVar
        }
        inherited = [getattr(base, "_defaults", {}) for base in cls.__bases__]
        own = {name: vars(cls)[name] for name in cls.fields if name in vars(cls)}
        cls._defaults = dict(ChainMap(own, *inherited))
        members = [(name, _c_type(hint)) for name, hint in cls.fields.items()]
        cls.layout = type(cls.__name__, (ctypes.Structure,), {"_fields_": members})
        for name, hint in cls.fields.items():
            setattr(cls, name, _scalar(name) if hint in SCALARS else _Pointer(name, hint))

    def __init__(self, **values: object) -> None:
        values = {**self._defaults, **values}
        if wrong := values.keys() ^ self.fields.keys():
            raise TypeError(f"{type(self).__name__}: missing or unknown fields {sorted(wrong)}")
        self._memory = self.layout()
        self.address = ctypes.addressof(self._memory)
        for name, value in values.items():
            setattr(self, name, value)


def _c_type(hint: object) -> type:
    if hint in SCALARS:
        return SCALARS[hint]
    if hint in ARRAYS:
        return _Span
    if isinstance(hint, type) and issubclass(hint, Struct):
        return ctypes.c_void_p
    raise TypeError(f"a struct cannot hold a field of type {hint!r}")


def _scalar(name: str) -> property:
    """Reads and writes one number from Python."""
    return property(
        attrgetter(f"_memory.{name}"), lambda self, value: setattr(self._memory, name, value)
    )


class _Pointer:
    """Points a field at an array or a struct, which the instance holds as a plain attribute."""

    def __init__(self, name: str, hint: type) -> None:
        self._name, self._hint, self._dtype = name, hint, ARRAYS.get(hint)

    def __set__(self, owner: Struct, value: Any) -> None:
        if self._dtype:
            value = np.ascontiguousarray(value, self._dtype)
            value = value if value.ndim == 1 else value.ravel()
            setattr(owner._memory, self._name, (address_of(value), value.size))
        elif isinstance(value, Struct) and isinstance(value, self._hint):
            setattr(owner._memory, self._name, value.address)
        else:
            raise TypeError(f"field {self._name!r} takes a {self._hint.__name__}, not {value!r}")
        owner.__dict__[self._name] = value
