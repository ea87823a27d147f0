"""Queues of times."""

import math
from typing import Self

import numpy as np

from jumpkit._native.containers import FloatList, IntList
from jumpkit._native.primitives import BLOCK, block_find, block_min
from jumpkit._native.struct import Floats, Ints, Struct, aligned, inline_kernel, kernel


class TimeQueue(Struct):
    """One time for each of a fixed set of keys, in a tournament tree with a cache line per node.

    Level 0 holds the times, and each level above the least of every `BLOCK` below it. A change
    seldom alters its block's least time, so it costs O(1) on average, against a heap's sifting.
    """

    times: Floats
    levels: Ints  # Where each level starts. The last holds one time.

    @classmethod
    def of(cls, keys: int) -> Self:
        """A queue in which every time is infinite."""
        levels, size = [0], max(keys, 2)
        while size > 1:
            size = -(-size // BLOCK)
            levels.append(levels[-1] + size * BLOCK)
        times = aligned(levels[-1] + 1)
        times[:] = math.inf
        return cls(times=times, levels=np.array(levels))

    @kernel
    def clear(self) -> None:
        """Make every time infinite."""
        for k in range(len(self.times)):
            self.times[k] = math.inf

    @inline_kernel
    def set(self, key: int, time: float) -> None:
        """Change the time of `key`, which `times[key]` holds."""
        times, start = self.times, 0
        old, times[key] = times[key], time
        for above in self.levels[1:]:
            key >>= 3
            least = times[above + key]
            if time >= least:
                if old != least:
                    return
                time = block_min(times, start + key * BLOCK)
            old, times[above + key], start = least, time, above

    @inline_kernel
    def favours_rebuild(self, changes: int) -> bool:
        """Whether so many changes are best written straight to `times`, followed by `rebuild`."""
        return changes >= 4 and changes * BLOCK >= self.levels[1]

    @inline_kernel
    def rebuild(self) -> None:
        """Work out every level above the times. It has no branch to mispredict."""
        times, levels = self.times, self.levels
        for level in range(len(levels) - 1):
            start, above = levels[level], levels[level + 1]
            for block in range((above - start) >> 3):
                times[above + block] = block_min(times, start + block * BLOCK)

    @inline_kernel
    def first_time(self) -> float:
        """The earliest time."""
        return self.times[self.levels[len(self.levels) - 1]]  # type: ignore[no-any-return]

    @inline_kernel
    def first(self) -> int:
        """The key with the earliest time."""
        time, key = self.first_time(), 0
        for level in range(len(self.levels) - 2, -1, -1):
            key = key * BLOCK + block_find(self.times, self.levels[level] + key * BLOCK, time)
        return key

    @kernel
    def next_key(self, key: int) -> int:
        """The least key from this one on whose time is finite; or -1."""
        levels, level = self.levels, 0
        while key < levels[level + 1] - levels[level]:
            if self.times[levels[level] + key] < math.inf:
                if level == 0:
                    return key
                level, key = level - 1, key * BLOCK
            elif (key + 1) % BLOCK == 0 and level + 2 < len(levels):
                level, key = level + 1, (key + 1) >> 3
            else:
                key += 1
        return -1


class Heap(Struct):
    """Any number of labelled times, in a binary heap."""

    times: FloatList
    labels: IntList

    @classmethod
    def empty(cls) -> Self:
        """A heap that holds nothing."""
        return cls(times=FloatList(), labels=IntList())

    @kernel
    def clear(self) -> None:
        """Drop everything."""
        self.times.size = self.labels.size = 0

    @kernel
    def first_time(self) -> float:
        """The earliest time, or infinity."""
        return self.times.items[0] if self.times.size else math.inf

    @kernel
    def push(self, time: float, label: int) -> None:
        """Add a time. If memory has run out, `times` or `labels` is `exhausted`."""
        place = self.times.size
        if not (self.times.reserve(place + 1) and self.labels.reserve(place + 1)):
            return
        self.times.size = self.labels.size = place + 1
        times, labels = self.times.items, self.labels.items
        while place > 0 and times[(place - 1) >> 1] > time:
            parent = (place - 1) >> 1
            times[place], labels[place], place = times[parent], labels[parent], parent
        times[place], labels[place] = time, label

    @kernel
    def pop(self) -> int:
        """Remove the earliest time, and return its label."""
        times, labels = self.times.items, self.labels.items
        self.times.size = self.labels.size = last = self.times.size - 1
        first, place = labels[0], 0
        while 2 * place + 1 < last:
            child = 2 * place + 1
            child += child + 1 < last and times[child + 1] < times[child]
            if times[child] >= times[last]:
                break
            times[place], labels[place], place = times[child], labels[child], child
        times[place], labels[place] = times[last], labels[last]
        return first  # type: ignore[no-any-return]
