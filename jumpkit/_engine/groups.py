"""The composition-rejection table."""

import math
from typing import Self

import numpy as np

from jumpkit._native.primitives import BLOCK, block_count, prefetch, to_bits
from jumpkit._native.struct import (
    Floats,
    Indices,
    Ints,
    Struct,
    aligned,
    inline_kernel,
    kernel,
    rare_kernel,
)

_MANTISSA = 52
_GROUPS = 2048
_CEILINGS = (np.arange(_GROUPS) << _MANTISSA).view(float)
_INVERSES = np.append(0.0, 1.0 / _CEILINGS[1:])  # Exact, and quicker than to divide.
_LEAST_ROOM = 4
_SLACK_BITS = 6
_HOLE = -1
_WEAR = 2.0**-16


class RunningSum(Struct):
    """A sum that is changed in place, and knows when it must be made afresh.

    Each change may lose 2**-53 of the sum as it then stands, and `wear` adds those sums up. While
    it is `sound`, the relative error is under 1e-10, even after a rate of 1e300 has come and gone.
    """

    value: float = 0.0
    wear: float = 0.0

    @inline_kernel
    def reset(self, value: float) -> None:
        self.value, self.wear = value, value * _WEAR

    @inline_kernel
    def add(self, change: float) -> None:
        self.value += change
        self.wear += abs(self.value) * _WEAR

    @inline_kernel
    def sound(self) -> bool:
        return self.wear <= self.value


@inline_kernel
def _group_of(weight: float) -> int:
    """The exponent field of the least power of two that is not below `weight`; 0 for zero."""
    return (int(to_bits(weight)) + (1 << _MANTISSA) - 1) >> _MANTISSA


class Groups(Struct):
    """Keys in groups, by the power of two above their weights. Any finite weight has a group.

    A key counts for its group's ceiling, and the caller rejects the excess, which is under half.
    So a weight that stays within its group costs one store, and a group's mass is an exact product.

    A large group also counts a few holes, which are rejected. They take up the keys that come and
    go, so the masses seldom change, and nor does the place at which a draw falls.
    """

    weights: Floats
    places: Indices  # Of each key, in `members`.
    members: Indices  # A row for each group. One that fills up moves to the end.
    starts: Ints
    ends: Ints
    seats: Ints  # The end of each row's holes.
    limits: Ints
    ceilings: Floats
    masses: Floats
    before: Floats  # For each of the top few groups, the mass of those above it.
    sum: RunningSum
    version: int = 0  # Changes whenever a draw may have moved.
    summed: int = -1  # The version for which `before` holds.
    used: int = 0  # How much of `members` has been handed out.
    top: int = 0  # Every group with any mass lies from `bottom` to `top`.
    bottom: int = _GROUPS
    highest: int = 0  # No group above it has a row.

    @classmethod
    def of(cls, keys: int) -> Self:
        """A table that is ready once it has been cleared."""
        starts, ends, seats, limits = np.zeros((4, _GROUPS), np.int64)
        return cls(
            weights=np.zeros(keys),
            places=np.zeros(keys, np.int32),
            members=np.zeros(8 * keys + 16 * _LEAST_ROOM, np.int32),
            starts=starts,
            ends=ends,
            seats=seats,
            limits=limits,
            ceilings=_CEILINGS,
            masses=np.zeros(_GROUPS),
            before=aligned(BLOCK),
            sum=RunningSum(),
        )

    @kernel
    def clear(self) -> None:
        """Make every weight zero."""
        for group in range(self.bottom, self.highest + 1):
            self.starts[group] = self.ends[group] = self.seats[group] = self.limits[group] = 0
            self.masses[group] = 0.0
        for key in range(len(self.weights)):
            self.weights[key] = 0.0
            self.members[key] = self.places[key] = key
        self.starts[0] = self.top = self.highest = 0
        self.ends[0] = self.seats[0] = self.limits[0] = self.used = len(self.weights)
        self.bottom, self.summed = _GROUPS, -1
        self.sum.reset(0.0)

    @inline_kernel
    def weight(self, key: int) -> float:
        return self.weights[key]  # type: ignore[no-any-return]

    @inline_kernel
    def set(self, key: int, weight: float) -> None:
        """Change a weight, to a finite number without a sign."""
        old, new = _group_of(self.weights[key]), _group_of(weight)
        if old != new:
            self._move(key, old, new)
        self.weights[key] = weight

    @inline_kernel
    def _move(self, key: int, old: int, new: int) -> None:
        if self.ends[new] == self.limits[new]:
            self._make_room(new)
        end = self.ends[old] = self.ends[old] - 1
        last, place = self.members[end], self.places[key]
        self.members[place], self.places[last] = last, place
        self.members[end] = _HOLE
        self._append(key, new)
        if self.seats[old] - end > (end - self.starts[old]) >> (_SLACK_BITS - 1):
            self._seat(old)
        if self.ends[new] > self.seats[new]:
            self._seat(new)

    @inline_kernel
    def _append(self, key: int, group: int) -> None:
        place = self.ends[group]
        self.members[place], self.places[key] = key, place
        self.ends[group] = place + 1

    @inline_kernel
    def _seat(self, group: int) -> None:
        """Give a group its usual share of holes."""
        start, end = self.starts[group], self.ends[group]
        self.seats[group] = min(end + ((end - start) >> _SLACK_BITS), self.limits[group])
        mass = (self.seats[group] - start) * self.ceilings[group]
        self.sum.add(mass - self.masses[group])
        self.masses[group], self.top, self.version = mass, max(self.top, group), self.version + 1

    @rare_kernel
    def _make_room(self, group: int) -> None:
        self.bottom, self.highest = min(self.bottom, group), max(self.highest, group)
        room = 2 * (self.ends[group] - self.starts[group]) + _LEAST_ROOM
        if self.used + room > len(self.members):
            self._pack()
        row = self.members[self.starts[group] : self.ends[group]]
        self._allot(group, room)
        for key in row:
            self._append(key, group)
        self._seat(group)

    @kernel
    def _allot(self, group: int, room: int) -> None:
        self.starts[group] = self.ends[group] = self.used
        self.limits[group] = self.used = self.used + room
        for place in range(self.starts[group], self.used):
            self.members[place] = _HOLE

    @kernel
    def _pack(self) -> None:
        """Lay the rows out again, without the gaps that moved rows have left."""
        self.used = 0
        self._allot(0, len(self.weights))
        for group in range(self.bottom, self.highest + 1):
            self._allot(group, 2 * (self.ends[group] - self.starts[group]))
        for key in range(len(self.weights)):
            self._append(key, _group_of(self.weights[key]))
        self._seat(0)
        for group in range(self.bottom, self.highest + 1):
            self._seat(group)

    @inline_kernel
    def total(self) -> float:
        """The sum of the ceilings, holes included. Call it between a `set` and a `pick`."""
        if self.summed != self.version:
            self._settle()
        return self.sum.value

    @inline_kernel
    def _settle(self) -> None:
        while self.masses[self.top] == 0.0 and self.top > self.bottom:
            self.top -= 1
        if not self.sum.sound():
            self._add_up()
        mass = 0.0
        for n in range(1, BLOCK):
            mass += self.masses[max(self.top - n + 1, 0)]
            self.before[n] = mass if self.top - n >= self.bottom else math.inf
        self.summed = self.version

    @rare_kernel
    def _add_up(self) -> None:
        total = 0.0
        for group in range(self.bottom, self.top + 1):
            total += self.masses[group]
        self.sum.reset(total)
        self.version += 1

    @inline_kernel
    def pick(self, draw: float) -> tuple[int, float]:
        """From a uniform draw: a key, in proportion to its ceiling, and a level below that.

        A hole gives an infinite level.
        """
        place, level = self.locate(draw)
        return self.read(place, level)

    @inline_kernel
    def locate(self, draw: float) -> tuple[int, float]:
        """The first half of `pick`, which holds for as long as the `version` does."""
        level = draw * self.sum.value
        passed = max(block_count(self.before, 0, level) - 1, 0)  # With no branch to mispredict.
        level, group = level - self.before[passed], self.top - passed
        while level >= self.masses[group]:
            if group <= self.bottom:  # Only rounding leads here.
                return 0, math.inf
            level -= self.masses[group]
            group -= 1
        rank = int(level * _INVERSES[group])
        return self.starts[group] + rank, level - rank * self.ceilings[group]

    @inline_kernel
    def read(self, place: int, level: float) -> tuple[int, float]:
        """The second half."""
        key = self.members[place]
        return (0, math.inf) if key == _HOLE else (key, level)

    @inline_kernel
    def expect_place(self, place: int) -> None:
        prefetch(self.members, place)

    @inline_kernel
    def expect_key(self, key: int) -> None:
        prefetch(self.weights, key)
