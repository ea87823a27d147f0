"""A digest of a problem, or anything else, that is the same in every process."""

import functools
import hashlib
from collections.abc import Iterator, Mapping, Set
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from jumpkit._model.rebinding import Excerpt, usage_of

_CACHES = (
    "_shared",
    "_cached",
    "_has_canonical_format",
    "_has_sorted_indices",
    "__networkx_cache__",
)


def digest(value: Any) -> str:
    """It changes with any number, name or line of code that `value` holds."""
    total = hashlib.sha256()
    for part in _parts(value, {}):
        total.update(part if isinstance(part, bytes) else repr(part).encode())
    return total.hexdigest()


def _parts(value: Any, open_objects: dict[int, None]) -> Iterator[Any]:
    if isinstance(value, int | float | complex | str | bytes | range | np.generic | None):
        yield value
    elif id(value) not in open_objects:
        open_objects[id(value)] = None
        for content in _contents(value):
            yield from _parts(content, open_objects)
        yield "end"
        del open_objects[id(value)]


def _contents(value: Any) -> Any:
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, FunctionType):
        copied = "__spec__" not in value.__globals__  # Not a library's, whose name is enough.
        names = sorted(usage_of(value.__code__).globals) if copied else []
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        found = [value.__globals__.get(name) for name in names]
        return value.__code__, value.__defaults__, value.__kwdefaults__, cells, found
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, property | staticmethod | classmethod):
        return [getattr(value, "fget", None) or value.__func__]  # type: ignore[union-attr]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, Set | list | tuple):
        return sorted(value, key=repr) if isinstance(value, Set) else value
    if isinstance(value, type | ModuleType | np.ufunc) and not isinstance(value, Excerpt):
        return [value.__name__]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return (
            str(array.dtype),
            array.shape,
            array.tolist() if array.dtype == object else array.tobytes(),
        )
    kind = type(value)
    own = vars(kind) if kind.__module__ == "__main__" else {}
    members = {
        **{k: v for k, v in own.items() if k == "__call__" or not k.startswith(("__", "_abc"))}
    }
    for name, member in getattr(value, "__dict__", {}).items():
        if name not in _CACHES and not isinstance(
            getattr(kind, name, None), functools.cached_property
        ):
            members[name] = member
    return kind.__name__, getattr(value, "__name__", None), sorted(members.items())
