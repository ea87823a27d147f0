"""`u` and `p` as users' functions see them: by attribute, by key, or as a plain sequence."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jumpkit._model.layout import Field, Layout
from jumpkit._model.modules import WHOLE
from jumpkit._native.struct import Floats

Getter = Callable[[str, Field], Any]
Setter = Callable[[str, Field, Any], None]
_parts = object.__getattribute__


class Namespace:
    """Names over a layout. It has no attributes of its own, so any name may be a variable's."""

    __slots__ = ("parts",)

    @classmethod
    def over(cls, layout: Layout, get: Getter, put: Setter) -> Any:
        """The namespace of `layout`, or its one array or module if that is all it has."""
        if layout.sequence:
            return get(layout.sequence, layout.fields[layout.sequence])
        if WHOLE in layout.modules:
            return _module(layout, WHOLE, get)
        namespace = cls()
        object.__setattr__(namespace, "parts", (layout, get, put))
        return namespace

    def __getitem__(self, name: str) -> Any:
        layout, get, _ = _parts(self, "parts")
        if isinstance(name, str) and name in layout.modules:
            return _module(layout, name, get)
        return get(name, layout.field(name))

    def __setitem__(self, name: str, value: Any) -> None:
        layout, _, put = _parts(self, "parts")
        put(name, layout.field(name), value)

    def __getattribute__(self, name: str) -> Any:
        return _parts(self, name) if name.startswith("__") else self[name]

    __setattr__ = __setitem__

    def __contains__(self, name: object) -> bool:
        layout = _parts(self, "parts")[0]
        return name in layout.fields or name in layout.modules

    def __iter__(self) -> Iterator[str]:
        raise TypeError("`u` and `p` have names here, so they cannot be unpacked; read `u.name`")


def _module(layout: Layout, name: str, get: Getter) -> Any:
    return layout.modules[name].build(lambda leaf: get(leaf, layout.fields[leaf]))


def concrete_view(layout: Layout, values: Floats, may_write: Callable[[int], None]) -> Any:
    """`u` or `p` over real numbers. A parameter given as integers stays so while it is whole."""

    def get(name: str, field: Field) -> Any:
        integer = field.integer and layout.noun == "parameter"
        if not field.shape:
            value = values[field.start]
            return int(value) if integer and value.is_integer() else value
        array = values[field.start : field.stop].reshape(field.shape)
        try:
            may_write(field.start)
        except ValueError:
            array = array.astype(np.int64) if integer and not (array % 1).any() else array
            array.flags.writeable = False
        return array

    def put(name: str, field: Field, value: Any) -> None:
        may_write(field.start)
        values[field.start : field.stop].reshape(field.shape)[...] = value

    return Namespace.over(layout, get, put)
