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
    BLOCK,
    LOW,
    RANGES,
    REJECTED,
    STEEP,
    TIME,
    Body,
    Expr,
    Flags,
    Floats,
    Groups,
    Interval,
    Ints,
    Pairs,
    Program,
    Routines,
    Rows,
    Run,
    Scheduler,
    Struct,
    argument,
    emit,
    enclose,
    inline_kernel,
    jumps_with,
    kernel,
    rare_kernel,
    reads_any,
    slots_named,
    slots_read,
    walk,
    where,
)
from jumpkit_ssa._lookahead import Lookahead

Graphs = list[tuple[int | Ints, Expr]]

PRICE, _OVERHEAD = 2.0, 4.0  # In brackets: of a rejection, and of a new range besides its brackets.
_FIRST_WIDTH = 0.02  # Of a quantity's value.
_ROUNDING = 1e-9  # The least width, so that rounding decides no bracket.


class Brackets(Struct):
    """What every work space shares.

    Attributes:
        slots: Of each quantity. The time, if it is one, comes last and has none.
        rates: They read the sums from those slots.
        bounds: Returns the upper end of a rate's bracket, and writes the lower.
        readers: By variable that has no range, the jumps that read it.
        watchers: By quantity, the same.
        watched: By jump, its quantities.
        solitary: By jump: it reads no quantity but the time, and that by a clock of its own.
        sharp: Whether a rate has a threshold in a sum, at which its last bit may count.
    """

    slots: Ints
    rates: Routines
    bounds: Routines
    readers: Rows
    watchers: Rows
    watched: Rows
    solitary: Flags
    sharp: bool

    @classmethod
    def of(cls, program: Program, graphs: Graphs, slots: Ints, timed: bool = False) -> Self:
        """`graphs` has the rates that are not in the mass-action table."""
        tabled = np.flatnonzero(program.rates.terms[:, 0] >= 0).tolist()
        graphs = graphs + [(jump, program.rates.expression(jump)) for jump in tabled]
        count, size, variables = program.n_jumps, len(slots) + timed, program.n_variables
        quantity = np.full(program.storage.size, -1)
        quantity[slots] = np.arange(len(slots))

        def range_of(leaf: Expr) -> Interval | None:
            if leaf is TIME:
                k = len(slots)
            elif leaf.op != "load" or np.max(k := quantity[leaf.payload]) < 0:
                return None
            ends = (argument(_first(side, size) + np.maximum(k, 0)) for side in (0, 1))
            return Interval(*(end if np.min(k) >= 0 else where(k >= 0, end, leaf) for end in ends))

        def bracket(rate: Expr) -> Body:
            found, doubt = enclose(rate, range_of)
            return Body(found.high, [(LOW, where(doubt, -1.0, found.low))])

        def is_sum(leaf: Expr) -> bool:
            return bool(np.any((quantity[leaf.payload] >= 0) & (leaf.payload >= variables)))

        reads, watches, solitary = Pairs(2), Pairs(2), np.zeros(count, bool)
        for numbers, graph in graphs:
            for needed, slot, _ in slots_read([graph]):
                reads.add(np.where(needed, slot, program.storage.scrap), numbers)
            if has_own_clock(graph, program) and np.all(quantity[slots_named([graph])] < 0):
                solitary[numbers] = True
            elif any(x is TIME for x in walk([graph])):
                watches.add(len(slots), numbers)
        read, jumps = reads.columns().astype(np.int64)
        ranged, plain = quantity[read] >= 0, (quantity[read] < 0) & (read < variables)
        watches.add(quantity[read[ranged]], jumps[ranged])
        return cls(
            slots=slots,
            rates=emit([(numbers, Body(graph)) for numbers, graph in graphs], count),
            bounds=emit([(numbers, bracket(graph)) for numbers, graph in graphs], count),
            readers=Rows.from_pairs(variables, read[plain], jumps[plain]),
            watchers=watches.rows(size),
            watched=Rows.from_pairs(count, *watches.columns()[::-1]),
            solitary=solitary,
            sharp=jumps_with([graph for _, graph in graphs], is_sum),
        )


def has_own_clock(rate: Expr, program: Program) -> bool:
    """Whether a rate reads the time from some moment in the state, such as its last event."""
    timed = [x for x in walk([rate]) if x.op == "subtract" and any(arg is TIME for arg in x.args)]
    return reads_any(timed, np.ones(program.n_variables, bool))


def _first(side: int, quantities: int) -> int:
    """Where the lower or the upper ends of the ranges start in the box. A block may overhang."""
    return RANGES + side * (quantities + BLOCK)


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
        box = np.zeros(_first(2, size))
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
