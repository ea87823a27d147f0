"""Containers that kernels share: sparse rows, growing lists and the history of events."""

import ctypes
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jumpkit._native.primitives import as_numpy, reallocate
from jumpkit._native.struct import (
    Flags,
    Floats,
    Indices,
    Ints,
    Struct,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit._native.system import free as _free
from jumpkit._native.system import realloc

_Memory = ctypes.c_char * 2**46  # One type for all, since ctypes is slow to make one per length.
_COPY_BELOW = 1 << 16  # Bytes. A short list is copied out, so that its memory can be used again.


class Rows(Struct):
    """Lists of integers of varying length: `rows[i]` is `items[starts[i]:starts[i + 1]]`."""

    starts: Ints
    items: Indices

    @classmethod
    def from_pairs(cls, count: int, rows: ArrayLike, items: ArrayLike) -> Self:
        """`count` rows, each sorted and without repeats, that hold `items[k]` in row `rows[k]`."""
        keys = np.array(rows, np.int64)  # Worked on in place, since there may be many millions.
        keys <<= 32
        keys |= np.asarray(items).astype(np.int32, copy=False)
        keys.sort()
        if (repeated := keys[1:] == keys[:-1]).any():
            keys = keys[np.append(True, ~repeated)]
        starts = np.searchsorted(keys, np.arange(count + 1, dtype=np.int64) << 32)
        return cls(starts=starts, items=keys.astype(np.int32))

    @inline_kernel
    def __getitem__(self, row: int) -> Indices:
        return self.items[self.starts[row] : self.starts[row + 1]]

    def lengths(self) -> Ints:
        """The length of each row."""
        return np.diff(self.starts)

    def pairs(self) -> tuple[Ints, Indices]:
        """The row of each item, and the items."""
        return np.repeat(np.arange(len(self.starts) - 1), self.lengths()), self.items


class Marked(Struct):
    """A set of keys below some limit, in the order in which they came."""

    keys: Indices
    flags: Flags
    size: int = 0

    @classmethod
    def of(cls, limit: int) -> Self:
        return cls(keys=np.zeros(limit + 1, np.int32), flags=np.zeros(limit, bool))

    @inline_kernel
    def add(self, key: int) -> None:
        self.keys[self.size] = key
        self.size += not self.flags[key]
        self.flags[key] = True

    @inline_kernel
    def take(self) -> Indices:
        """Empty the set, and return its keys. They are valid until the next `add`."""
        keys, self.size = self.keys[: self.size], 0
        for key in keys:
            self.flags[key] = False
        return keys


class _Allocation:
    """Memory from `realloc`, shown to NumPy, and freed with the last array that uses it."""

    def __init__(self, address: int, size: int, dtype: np.dtype[Any]) -> None:
        self._address = address
        self.__array_interface__ = {
            "data": (address, False),
            "shape": (size,),
            "typestr": dtype.str,
        }

    def __del__(self, free: Callable[[int | None], None] = _free) -> None:
        free(self._address)


class _List(Struct):
    """A list that kernels append to. Its `items` are the first `size` of the allocated room."""

    size: int = 0
    exhausted: bool = False

    def __init__(self) -> None:
        super().__init__(items=())
        self._memory.items = (None, 0)
        self._seen: tuple[int | None, NDArray[Any]] = None, vars(self)["items"]

    @inline_kernel
    def append(self: Any, value: float) -> None:
        """Add a value. If memory has run out, drop it and set `exhausted`."""
        if self.size < len(self.items) or self.reserve(self.size + 1):
            self.items[self.size] = value
            self.size += 1

    @rare_kernel
    def reserve(self: Any, size: int) -> bool:
        """Make room for `size` items, and say whether that worked."""
        if size > len(self.items):
            grown = reallocate(self.items, max(size, 2 * len(self.items), 256))
            if len(grown) == 0:
                self.exhausted = True
                return False
            self.items = grown
        return True

    def view(self) -> NDArray[Any]:
        """The items, valid until the list next grows."""
        room, (address, items) = self._memory.items, self._seen
        if address != room.data or len(items) != room.size:
            memory: Any = _Memory.from_address(room.data or 0)
            items = np.frombuffer(memory, items.dtype, room.size)
            self._seen = room.data, items
        return items[: self._memory.size]

    def take(self) -> NDArray[Any]:
        """Hand over the items, and leave the list empty."""
        memory, items = self._memory, vars(self)["items"]  # As Python last set them: none.
        size = memory.size
        if not (size or memory.exhausted):
            return items
        if size * items.itemsize >= _COPY_BELOW:
            data, memory.items = memory.items.data, (None, 0)
            data = realloc(data, memory.size * items.itemsize) or data  # Up to half was spare.
            items = np.asarray(_Allocation(data, memory.size, items.dtype))
        elif size:
            items = self.view().copy()
        memory.size, memory.exhausted = 0, False
        return items  # type: ignore[no-any-return]

    def __del__(self, free: Callable[[int | None], None] = _free) -> None:
        if "_seen" in vars(self):  # Unless an interrupt cut `__init__` short.
            free(self._memory.items.data)


class FloatList(_List):
    """A growing list of floats."""

    items: Floats

    def __init__(self) -> None:
        super().__init__()


class IntList(_List):
    """A growing list of integers."""

    items: Ints

    def __init__(self) -> None:
        super().__init__()


class History(Struct):
    """The times and marks of each jump's events. A row that fills up moves to its pool's end."""

    pool: FloatList
    mark_pool: FloatList
    starts: Ints
    counts: Ints

    @classmethod
    def of(cls, jumps: int) -> Self:
        """An empty history."""
        starts, counts = np.zeros((2, jumps), np.int64)
        return cls(pool=FloatList(), mark_pool=FloatList(), starts=starts, counts=counts)

    @kernel
    def clear(self) -> None:
        """Forget every event."""
        self.pool.size = self.mark_pool.size = 0
        for jump in range(len(self.counts)):
            self.counts[jump] = 0

    @kernel
    def append(self, jump: int, time: float, mark: float) -> None:
        """Add an event."""
        pool, marks, count = self.pool, self.mark_pool, self.counts[jump]
        if count & (count - 1) == 0:  # A row's room is the next power of two.
            room = max(2 * count, 1)
            if not (pool.reserve(pool.size + room) and marks.reserve(pool.size + room)):
                return
            for k in range(count):
                pool.items[pool.size + k] = pool.items[self.starts[jump] + k]
                marks.items[pool.size + k] = marks.items[self.starts[jump] + k]
            self.starts[jump] = pool.size
            pool.size = marks.size = pool.size + room
        place, self.counts[jump] = self.starts[jump] + count, count + 1
        pool.items[place], marks.items[place] = time, mark

    @inline_kernel
    def _row(self, pool: FloatList, jump: int) -> Floats:
        if not -len(self.counts) <= jump < len(self.counts):
            raise IndexError("history has no such jump")
        jump = jump + len(self.counts) if jump < 0 else jump
        start = self.starts[jump] if self.counts[jump] else 0
        return as_numpy(pool.items[start : start + self.counts[jump]])

    @inline_kernel
    def __getitem__(self, jump: int) -> Floats:
        return self._row(self.pool, jump)

    @inline_kernel
    def marks(self, jump: int) -> Floats:
        """The marks of one jump's events."""
        return self._row(self.mark_pool, jump)

    @kernel
    def __len__(self) -> int:
        return len(self.counts)
