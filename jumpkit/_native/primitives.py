"""What kernels can do that plain Python cannot. `lowering` gives each its machine code."""

from typing import TypeVar

import numpy as np

from jumpkit._native.struct import Flags, Floats, Indices, Ints

BLOCK = 8
"""How many floats the block operations take at once: one cache line."""

_Array = TypeVar("_Array")
_ONLY_COMPILED = "this primitive exists only in compiled code"


def call(address: int, *arguments: object) -> float:
    """Call a C function that returns a double. Arrays and structs go as pointers."""
    raise RuntimeError(_ONLY_COMPILED)


def reallocate(array: _Array, size: int) -> _Array:
    """C's `realloc`. The result is empty, and `array` intact, if memory has run out."""
    raise RuntimeError(_ONLY_COMPILED)


def wall_clock() -> float:
    """The seconds of `time.monotonic`."""
    raise RuntimeError(_ONLY_COMPILED)


def fma(a: float, b: float, c: float) -> float:
    """`a * b + c`, rounded once: the same on every processor, and in every width of vector."""
    raise RuntimeError(_ONLY_COMPILED)


def from_bits(word: np.uint64) -> float:
    """The float that has these bits."""
    return float(np.uint64(word).view(np.float64))


def to_bits(number: float) -> np.uint64:
    """The bits of a float."""
    return np.float64(number).view(np.uint64)


def prefetch(array: Floats | Ints | Indices | Flags, index: int) -> None:
    """Start to bring an element into the cache, without waiting for it. Any index is safe."""
    raise RuntimeError(_ONLY_COMPILED)


def as_numpy(array: _Array) -> _Array:
    """A struct's array as a read-only NumPy array, for a user's function."""
    raise RuntimeError(_ONLY_COMPILED)


def block_min(array: Floats, start: int) -> float:
    """The least of the `BLOCK` floats from `start`, none of them NaN."""
    raise RuntimeError(_ONLY_COMPILED)


def block_find(array: Floats, start: int, value: float) -> int:
    """The position, in the block from `start`, of the first float equal to `value`."""
    raise RuntimeError(_ONLY_COMPILED)


def block_count(array: Floats, start: int, value: float) -> int:
    """How many of the `BLOCK` floats from `start` are at most `value`."""
    return int(np.count_nonzero(array[start : start + BLOCK] <= value))


def block_add(array: Floats, start: int, amount: float, other: Floats, first: int) -> None:
    """To the `BLOCK` floats from `start`, add `amount` times those of `other` from `first`."""
    raise RuntimeError(_ONLY_COMPILED)


def block_is_within(array: Floats, lows: Floats, highs: Floats, start: int) -> bool:
    """Whether each of the `BLOCK` floats from `start` lies between its two limits."""
    raise RuntimeError(_ONLY_COMPILED)
