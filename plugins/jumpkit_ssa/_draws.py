"""The direct method's random numbers, drawn a block at a time: for one path, or for lanes."""

from typing import Self

import numpy as np

from jumpkit.plugin import (
    Floats,
    Ints,
    Random,
    Struct,
    aligned,
    exponential_of,
    from_bits,
    inline_kernel,
    next_word,
    rare_kernel,
    to_bits,
    uniform_of,
)

EVENTS = 64
"""In a block for one path."""
GROUP = 8
"""Lanes come in groups of this many."""
_ALL = 512  # Events in a block for lanes.


class Draws(Struct):
    """Event `k` has its uniform in row `k` of `numbers`, and its exponential in row `rows + k`.

    A row has a number for each lane.
    """

    numbers: Floats
    streams: Ints  # For each group: the four words of its lanes' generators, in rows.
    lanes: int
    rows: int
    used: int

    @classmethod
    def spent(cls, lanes: int = 1) -> Self:
        """A block that must be filled before use."""
        rows = EVENTS if lanes == 1 else _ALL // lanes
        numbers, streams = aligned(2 * rows * lanes), aligned(4 * lanes, np.int64)
        return cls(numbers=numbers, streams=streams, lanes=lanes, rows=rows, used=rows)

    @rare_kernel
    def fill(self, rng: Random) -> None:
        """For one path: two words for each event."""
        numbers = self.numbers
        for k in range(EVENTS):
            numbers[k], numbers[EVENTS + k] = from_bits(rng.word()), from_bits(rng.word())
        self._convert(EVENTS)

    @rare_kernel
    def fill_lanes(self) -> None:
        """The same for every lane, each from its own stream."""
        for group in range(self.lanes // GROUP):
            first = group * GROUP
            streams = self.streams[4 * first :]
            for row in range(self.rows):
                numbers = self.numbers[row * self.lanes + first :]
                for k in range(GROUP):
                    s0, s1 = np.uint64(streams[k]), np.uint64(streams[GROUP + k])
                    s2, s3 = np.uint64(streams[2 * GROUP + k]), np.uint64(streams[3 * GROUP + k])
                    draw, s0, s1, s2, s3 = next_word(s0, s1, s2, s3)
                    wait, s0, s1, s2, s3 = next_word(s0, s1, s2, s3)
                    numbers[k], numbers[_ALL + k] = from_bits(draw), from_bits(wait)
                    _keep(streams[k:], s0, s1, s2, s3)
        self._convert(_ALL)

    @rare_kernel
    def switch_lane(self, lane: int, rng: Random) -> None:
        """Have a lane go on with the stream of `rng`, from the next event."""
        numbers = self.numbers
        for row in range(self.used, self.rows):
            k = row * self.lanes + lane
            numbers[k], numbers[_ALL + k] = uniform_of(rng.word()), exponential_of(rng.word())
        _keep(self.streams[4 * lane - 3 * (lane % GROUP) :], rng.s0, rng.s1, rng.s2, rng.s3)

    @rare_kernel
    def skip(self, lane: int) -> None:
        """Drop a lane's next event, as the stepper drops a proposal that a callback overtakes."""
        if self.lanes == 1:
            self.used += 1
            return
        numbers, stream = self.numbers, self.streams[4 * lane - 3 * (lane % GROUP) :]
        for row in range(self.used, self.rows - 1):
            k = row * self.lanes + lane
            numbers[k], numbers[_ALL + k] = numbers[k + self.lanes], numbers[_ALL + k + self.lanes]
        s0, s1 = np.uint64(stream[0]), np.uint64(stream[GROUP])
        s2, s3 = np.uint64(stream[2 * GROUP]), np.uint64(stream[3 * GROUP])
        draw, s0, s1, s2, s3 = next_word(s0, s1, s2, s3)
        wait, s0, s1, s2, s3 = next_word(s0, s1, s2, s3)
        last = _ALL - self.lanes + lane
        numbers[last], numbers[_ALL + last] = uniform_of(draw), exponential_of(wait)
        _keep(stream, s0, s1, s2, s3)

    @inline_kernel
    def _convert(self, count: int) -> None:
        """Turn the words into numbers where they lie, in vector registers."""
        numbers = self.numbers
        for k in range(count):
            numbers[k] = uniform_of(to_bits(numbers[k]))
            numbers[count + k] = exponential_of(to_bits(numbers[count + k]))
        self.used = 0


@inline_kernel
def _keep(stream: Ints, s0: np.uint64, s1: np.uint64, s2: np.uint64, s3: np.uint64) -> None:
    stream[0], stream[GROUP], stream[2 * GROUP], stream[3 * GROUP] = s0, s1, s2, s3
