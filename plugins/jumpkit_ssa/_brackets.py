"""RSSA's brackets, for quantities that change at every event and that many rates read.

Each such quantity, a sum or a variable of the flow or the time, is given a range. A rate is
bracketed over the ranges of those that it reads, so they can move without its being refreshed. A
range doubles if it is left with little waste, and halves once its rejections have cost as much as
new brackets. Ranges depend on the past alone, so the law is exact.
"""

import math
from typing import Self, TypedDict

import numpy as np

from jumpkit.plugin import (
    LOW,
    RANGES,
    REJECTED,
    STEEP,
    Flags,
    Floats,
    Groups,
    Program,
    Rows,
    Run,
    Scheduler,
    Struct,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit_ssa._bracket_tables import Brackets, first_end
from jumpkit_ssa._lookahead import Lookahead

PRICE, _OVERHEAD = 2.0, 4.0  # In brackets: of a rejection, and of a new range besides its brackets.
_FIRST_WIDTH = 0.02  # Of a quantity's value.
_ROUNDING = 1e-9  # The least width, so that rounding decides no bracket.


class Ranges(Struct):
    """By quantity.

    Attributes:
        box: The `out` of the brackets, of which `lows` and `highs` are parts.
        widths: How far the range reached beyond the values, when it was given.
        waste: What its rejections have cost since then.
        one_sided: Whether a range across zero has made a bracket invalid.
    """

    box: Floats
    lows: Floats
    highs: Floats
    widths: Floats
    waste: Floats
    one_sided: Flags

    @classmethod
    def of(cls, size: int) -> Self:
        box = np.zeros(first_end(2, size))
        lows, highs = box[RANGES:].reshape(2, -1)
        lows[:], highs[:] = -math.inf, math.inf
        widths, waste = np.zeros((2, size))
        flags = np.zeros(size, bool)
        return cls(box=box, lows=lows, highs=highs, widths=widths, waste=waste, one_sided=flags)

    @kernel
    def centre(self, k: int, least: float, most: float, width: float) -> None:
        """Give a quantity a range around the values that it must hold."""
        width = max(width, _ROUNDING * max(abs(least), abs(most)))
        if self.one_sided[k]:
            width = min(width, 0.5 * max(least, -most, 0.0))
        width = width if width < math.inf else 0.0
        self.lows[k], self.highs[k] = least - width, most + width
        self.widths[k], self.waste[k] = width, 0.0

    @kernel
    def cut(self, k: int, least: float, most: float, width: float) -> None:
        """The same, but within the range as it was, so that every bracket still holds."""
        self.lows[k], self.highs[k] = (
            max(self.lows[k], least - width),
            min(self.highs[k], most + width),
        )
        self.widths[k] = min(self.widths[k], width)


class Parts(TypedDict):
    """The fields of `Bracketed`, for a subclass to start from."""

    brackets: Brackets
    ranges: Ranges
    table: Groups
    candidates: Lookahead
    written: Rows
    lower: Floats
    kept: int


def parts_for(program: Program, brackets: Brackets, kept: int) -> Parts:
    return Parts(
        brackets=brackets,
        ranges=Ranges.of(len(brackets.watchers.starts) - 1),
        table=Groups.of(program.n_jumps),
        candidates=Lookahead.of(program),
        written=program.writes,
        lower=np.zeros(program.n_jumps),
        kept=kept,
    )


class Bracketed(Scheduler):
    """The composition-rejection method, on the upper ends of the brackets.

    Attributes:
        written: By jump, the variables that it is known to change.
        kept: How many of the first quantities are sums that only events change.
        price: What a rejection costs, in brackets.
        highest: Above this, a loose bracket may hide a peak that the clock does not resolve.
        whole: Whether the sums hold only whole numbers, and so are exact.
    """

    brackets: Brackets
    ranges: Ranges
    table: Groups
    candidates: Lookahead
    written: Rows
    lower: Floats
    kept: int
    price: float = PRICE
    highest: float = math.inf
    whole: bool = True

    def add_up_all(self, run: Run) -> None:
        """Work out the sums afresh."""
        raise NotImplementedError

    def follow_variable(self, run: Run, slot: int) -> None:
        """Take its change into the sums."""
        raise NotImplementedError

    @inline_kernel
    def check_sums(self, run: Run) -> None:
        """`check` those that may have left their ranges, unless that has been done."""

    @inline_kernel
    def follow(self, run: Run, jump: int) -> None:
        for slot in self.written[jump]:
            self.follow_variable(run, slot)
        for slot in run.writes[: run.written]:
            self.follow_variable(run, slot)
        self.check_sums(run)

    @kernel
    def start(self, run: Run) -> None:
        self.add_up_all(run)
        self.bracket_all(run)

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        self.follow(run, jump)
        self.bracket_readers(run, jump)

    @inline_kernel
    def propose(self, run: Run) -> float:
        return self.next_candidate(run)

    @inline_kernel
    def accept(self, run: Run) -> int:
        return self.test_candidate(run)

    @inline_kernel
    def next_candidate(self, run: Run) -> float:
        total = self.table.total()
        if not total < math.inf:
            run.blame_rates()
            return math.inf
        return run.wait(total)

    @inline_kernel
    def test_candidate(self, run: Run) -> int:
        jump, level = self.candidates.take(self.table, run.rng)
        if level < self.lower[jump]:
            return jump
        if level >= self.table.weight(jump):
            return REJECTED
        if level < self.rate(run, jump):
            return jump
        for k in self.brackets.watched[jump]:
            self.ranges.waste[k] += self.price
            if self.ranges.waste[k] > len(self.brackets.watchers[k]) + _OVERHEAD:
                self.narrow(run, k)
        return REJECTED

    @inline_kernel
    def span(self, run: Run, k: int) -> tuple[float, float]:
        """The values that the range of quantity `k` must hold."""
        value = self.sum(run, k)
        return value, value

    @inline_kernel
    def sum(self, run: Run, k: int) -> float:
        value: float = run.values[self.brackets.slots[k]]
        return value

    @inline_kernel
    def rate(self, run: Run, jump: int) -> float:
        return self.rate_from_sums(run, jump)

    @inline_kernel
    def refresh_sums(self, run: Run, jump: int) -> None:
        """Make those that `jump` reads as precise as they can be."""

    @inline_kernel
    def rate_from_sums(self, run: Run, jump: int) -> float:
        self.refresh_sums(run, jump)
        if self.whole or not self.brackets.sharp:
            rate = self.brackets.rates.run(jump, run.values, run.t, run.box, run.frame)
            if 0.0 <= rate < math.inf:
                return abs(rate)
        return run.rate(jump)  # The user's own formula decides whether a rate is valid.

    @kernel
    def bracket_all(self, run: Run) -> None:
        ranges = self.ranges
        for k in range(len(ranges.widths)):
            least, most = self.span(run, k)
            if run.fresh:
                ranges.widths[k], ranges.one_sided[k] = _FIRST_WIDTH * abs(most), False
            ranges.centre(k, least, most, ranges.widths[k])
        self.table.clear()
        self.candidates.start(run.rng)
        for jump in range(run.n_jumps):
            self.bracket(run, jump)

    @inline_kernel
    def bracket_readers(self, run: Run, jump: int) -> None:
        """Of the variables that `jump` has just changed."""
        for slot in self.written[jump]:
            for other in self.brackets.readers[slot]:
                self.bracket(run, other)
        for slot in run.writes[: run.written]:
            for other in self.brackets.readers[slot]:
                self.bracket(run, other)

    @inline_kernel
    def bracket(self, run: Run, jump: int) -> None:
        self.bracket_over_ranges(run, jump)

    @inline_kernel
    def bracket_over_ranges(self, run: Run, jump: int) -> None:
        if not self.finds_bracket(run, jump):
            self.tighten(run, jump)

    @inline_kernel
    def finds_bracket(self, run: Run, jump: int) -> bool:
        box = self.ranges.box
        upper = self.brackets.bounds.run(jump, run.values, run.t, box, run.frame)
        if not (box[LOW] >= 0.0 and (upper < self.highest or STEEP * upper < box[LOW])):
            return False
        self.lower[jump] = box[LOW]
        self.table.set(jump, abs(upper))
        return True

    @rare_kernel
    def tighten(self, run: Run, jump: int) -> None:
        """For a rate that may be invalid within the ranges."""
        ranges = self.ranges
        for k in self.brackets.watched[jump]:
            least, most = self.span(run, k)
            ranges.one_sided[k] |= ranges.lows[k] <= 0.0 <= ranges.highs[k]
            ranges.cut(k, least, most, min(0.5 * ranges.widths[k], 0.5 * max(least, -most, 0.0)))
        if not self.finds_bracket(run, jump):
            self.cut_to_spans(run, jump)
            self.pin(run, jump)

    @kernel
    def cut_to_spans(self, run: Run, jump: int) -> None:
        for k in self.brackets.watched[jump]:
            least, most = self.span(run, k)
            self.ranges.cut(k, least, most, 0.0)

    @kernel
    def pin(self, run: Run, jump: int) -> None:
        """Bracket a rate whose ranges have no width left."""
        self.lower[jump] = self.rate(run, jump)
        self.table.set(jump, self.lower[jump])

    @inline_kernel
    def check(self, run: Run, k: int) -> None:
        """Give a quantity a new range, if it has left the old."""
        least, most = self.span(run, k)
        if not (self.ranges.lows[k] <= least and most <= self.ranges.highs[k]):
            beyond = max(self.ranges.lows[k] - least, most - self.ranges.highs[k])
            tight = 4.0 * self.ranges.waste[k] < len(self.brackets.watchers[k]) + _OVERHEAD
            self.renew(run, k, (2.0 if tight else 1.0) * max(self.ranges.widths[k], beyond))

    @kernel
    def narrow(self, run: Run, k: int) -> None:
        self.renew(run, k, 0.5 * self.ranges.widths[k])

    @rare_kernel
    def renew(self, run: Run, k: int, width: float) -> None:
        least, most = self.span(run, k)
        self.ranges.centre(k, least, most, width)
        for jump in self.brackets.watchers[k]:
            self.bracket(run, jump)
