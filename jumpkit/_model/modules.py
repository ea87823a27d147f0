"""Equinox modules among the parameters: their numbers go into the values, like any others."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

WHOLE = ""
"""The name of a module that is itself the `params`."""


@dataclass(frozen=True)
class _Hole:
    name: str


class Skeleton:
    """A module without its numbers: the structure, and leaves such as activation functions."""

    _structure: Any

    def __init__(self, hollow: Any) -> None:
        import jax

        self._leaves, self._structure = jax.tree.flatten(hollow)

    def build(self, get: Callable[[str], Any]) -> Any:
        """The module, with `get(name)` for each of its numbers and arrays."""
        leaves = [get(leaf.name) if isinstance(leaf, _Hole) else leaf for leaf in self._leaves]
        return self._structure.unflatten(leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Skeleton) and vars(self) == vars(other)

    def __reduce__(self) -> Any:
        return Skeleton, (self.build(_Hole),)  # A module survives pickling; its structure does not.


def without_modules(params: Any) -> tuple[Any, dict[str, Skeleton]]:
    """`params`, with each module replaced by its numbers, named like `net.layers[0].bias`."""
    equinox = sys.modules.get("equinox")  # Whoever holds a module has imported it.
    kind = getattr(equinox, "Module", ())
    given = {WHOLE: params} if isinstance(params, kind) else params
    if not (isinstance(given, Mapping) and any(isinstance(x, kind) for x in given.values())):
        return params, {}
    numbers: dict[str, Any] = {}
    skeletons = {}
    for name, value in given.items():
        if isinstance(value, kind):
            skeletons[name] = _split(name, value, numbers)
        else:
            numbers[name] = value
    return numbers, skeletons


def _split(name: str, module: Any, numbers: dict[str, Any]) -> Skeleton:
    import jax

    def hollow(path: Any, leaf: Any) -> Any:
        array = isinstance(leaf, np.ndarray | jax.Array) and isinstance(leaf.dtype, np.dtype)
        if not (array or isinstance(leaf, Real)) or isinstance(leaf, bool):
            return leaf
        hole = _Hole((name + jax.tree_util.keystr(path)).removeprefix("."))
        numbers[hole.name] = leaf
        return hole

    return Skeleton(jax.tree.map_with_path(hollow, module))


def with_modules(numbers: Mapping[str, Any], skeletons: Mapping[str, Skeleton]) -> Any:
    """The inverse of `without_modules`."""
    rest = dict(numbers)
    modules = {name: skeleton.build(rest.pop) for name, skeleton in skeletons.items()}
    return modules[WHOLE] if WHOLE in modules else rest | modules
