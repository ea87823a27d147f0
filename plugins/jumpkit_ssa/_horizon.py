"""Bounds on every rate up to a horizon, cheap enough to be worked out anew for each candidate.

Most of a bound's cost lies in the parts of a rate that only the time moves, such as a season or a
table. Their ranges are found once for each horizon and kept in slots. What is left is arithmetic
on the present state, with no branch, which vector lanes can do.
"""

import functools
import math
import operator
from typing import NamedTuple, Self

import numpy as np

from jumpkit.plugin import (
    STEEP,
    TIME,
    UNRESOLVED_MASS,
    Body,
    Expr,
    Floats,
    Frame,
    Interval,
    Program,
    Routines,
    Struct,
    argument,
    emit,
    emit_one,
    enclose,
    flow_courses,
    has_closed_form,
    inline_kernel,
    kernel,
    load,
    rebuild,
    region_read,
    rewrite,
    walk,
    where,
)
from jumpkit_ssa._fused import MOST_JUMPS, running_sums

UNTIL, REACH, WIDTH, CREDIT, REJECTIONS, _RANGES = range(6)
"""A horizon's slots. The bounds hold up to the `now` in `REACH`, which `UNTIL` repeats unless it is
the next stop. Rejections use up the `CREDIT` and events restore it; with none left, `WIDTH` halves.
"""
FULL_CREDIT, CREDIT_PER_EVENT = 24.0, 2.0

GIVEN = argument(0)
"""What a routine is told besides the time: the `now`, or the time at the horizon."""

_MAY_PEAK = ("power", "divide", "log")  # Within an instant, as near a pole.
_MOST_CANDIDATES = 24.0  # Within one horizon, under bounds that say little.
_NARROWEST_FOR_VALIDITY, _NARROWEST = 2.0**-14, 2.0**-40  # Of the time between two stops.


class Envelope(NamedTuple):
    """The graphs.

    Attributes:
        first: The first of the horizon's `size` slots.
        ranges: Stores the ranges of the parts that only the time moves.
        sums: The running sums of the `upper` bounds.
        valid: That every rate is a number, 0 or more, up to the horizon.
    """

    first: int
    size: int
    ranges: Body
    rates: list[Expr]
    lower: list[Expr]
    upper: list[Expr]
    sums: list[Expr]
    valid: Expr


def has_envelope(program: Program) -> bool:
    """Whether the model is small and traced, and any flow has a closed form."""
    rates, slots = program.rates, program.system.slots
    if not 0 < program.n_jumps <= MOST_JUMPS or len(slots) > MOST_JUMPS:
        return False
    if rates.opaque.any() or rates.untraced.any() or rates.user_bounded.any():
        return False
    if program.effects.opaque[program.owners >= 0].any():
        return False
    if rates.computed_slots and not _reads_only_fixed_tables(program):
        return False
    return not len(slots) or has_closed_form(program)


def _reads_only_fixed_tables(program: Program) -> bool:
    """Whether each array that a rate indexes during the run is a parameter that no jump changes."""
    regions = filter(None, map(region_read, walk([x.rate for x in program.rates.pieces])))
    changed = max(program.writes.items.max(initial=0), program.n_variables - 1)
    return all(region.start > changed for region in regions)


def envelope_of(program: Program) -> Envelope:
    return program.once(Envelope, lambda: _envelope(program))


def _envelope(program: Program) -> Envelope:
    rates = [program.rates.expression(jump) for jump in range(program.n_jumps)]
    parts = _timed_parts(rates, {*program.writes.items.tolist(), *program.system.slots.tolist()})
    first = program.storage.reserve(size := _RANGES + 2 * len(parts))
    places = {part.key: first + _RANGES + 2 * k for k, part in enumerate(parts)}
    stores = []
    for part in parts:
        # Intervals see 0 / 0 where there is none, so NaN is looked for only at the horizon and at
        # each candidate.
        found, _ = enclose(part, lambda leaf: Interval(TIME, GIVEN) if leaf is TIME else None)
        [last] = rewrite([part], lambda x: GIVEN if x is TIME else x)
        stores += [(places[part.key], where(last == last, found.low, math.nan))]
        stores += [(places[part.key] + 1, found.high)]
    ranges = {slot: Interval(load(slot), load(slot + 1)) for slot in places.values()}
    known = [each.low == each.low for each in ranges.values()]
    if TIME.key in places:  # What has passed need not be bounded.
        ranges[places[TIME.key]] = Interval(TIME, ranges[places[TIME.key]].high)
    ranges |= flow_courses(program, load(first + REACH) - GIVEN)
    lower, upper = [], []
    for rate in _with_slots(rates, places):
        found, doubt = enclose(rate, lambda x: ranges.get(x.payload) if x.op == "load" else None)
        lower.append(where(doubt, -1.0, found.low))
        upper.append(abs(found.high))
    sums = running_sums(upper)
    tests = [*known, *(each >= 0.0 for each in lower), sums[-1] < math.inf]
    if any(x.op in _MAY_PEAK for x in walk(rates)):
        resolved = sums[-1] * (abs(TIME) * 2.0**-50) <= UNRESOLVED_MASS
        tests.append(resolved | (sum(lower[1:], lower[0]) > STEEP * sums[-1]))
    valid = functools.reduce(operator.and_, tests)
    return Envelope(first, size, Body(stores=stores), rates, lower, upper, sums, valid)


def _timed_parts(rates: list[Expr], changing: set[int]) -> list[Expr]:
    """The largest parts that read the time, and nothing that an event or the flow changes."""
    timed, moved, parts = {TIME.key}, set[int](), dict[int, Expr]()
    for x in walk(rates):
        if any(arg.key in timed for arg in x.args):
            timed.add(x.key)
        if (x.op == "load" and x.payload in changing) or any(arg.key in moved for arg in x.args):
            moved.add(x.key)
            parts |= {arg.key: arg for arg in x.args}
    parts |= {rate.key: rate for rate in rates}
    return [part for key, part in parts.items() if key in timed and key not in moved]


def _with_slots(rates: list[Expr], places: dict[int, int]) -> list[Expr]:
    new: dict[int, Expr] = {}
    for x in walk(rates):
        if x.key in places:
            new[x.key] = load(places[x.key]) != 0.0 if x.boolean else load(places[x.key])
        else:
            new[x.key] = rebuild(x, (new[arg.key] for arg in x.args))
    return [new[rate.key] for rate in rates]


class Horizon(Struct):
    """Chooses the horizon, from the past alone. The stepper and the lanes share it, to agree.

    Attributes:
        bound: Returns the sum of the upper bounds, or NaN unless they are valid. It writes each
            jump's `lower`, `upper` and running sum, which are parts of `out`.
    """

    first: int
    ranges: Routines
    bound: Routines
    out: Floats
    lower: Floats
    upper: Floats
    sums: Floats

    @classmethod
    def of(cls, program: Program, envelope: Envelope | None) -> Self:
        """A work space. Without an envelope it is never used, and `first` is -1."""
        if envelope is None:
            first, routines, count = -1, (emit([], 1), emit([], 1)), 0
        else:
            first, count = envelope.first, program.n_jumps
            outputs = list(enumerate([*envelope.lower, *envelope.upper, *envelope.sums], 1))
            bound = Body(where(envelope.valid, envelope.sums[-1], math.nan), outputs)
            routines = program.once(Horizon, lambda: (emit_one(envelope.ranges), emit_one(bound)))
        out = np.zeros(1 + 3 * count)
        lower, upper, sums = out[1:].reshape(3, count)
        ranges, total = routines
        return cls(
            first=first, ranges=ranges, bound=total, out=out, lower=lower, upper=upper, sums=sums
        )

    @kernel
    def start(self, values: Floats, fresh: bool) -> None:
        """Have it renewed at once. The `now` is 0."""
        own = values[self.first :]
        own[UNTIL], own[CREDIT] = 0.0, FULL_CREDIT
        if fresh:
            own[WIDTH] = math.inf

    @inline_kernel
    def total(self, values: Floats, t: float, now: float, frame: Frame) -> float:
        """The sum of the upper bounds; or NaN, if the horizon must be renewed first."""
        own = values[self.first :]
        if now >= own[UNTIL] or own[CREDIT] < 0.0:
            return math.nan
        self.out[0] = now
        return self.bound.run(0, values, t, self.out, frame)

    @kernel
    def renew(
        self, values: Floats, t: float, now: float, limit: float, stop: float, frame: Frame
    ) -> bool:
        """Find a horizon with useful bounds, up to the next `stop`, whose `now` is `limit`."""
        own = values[self.first :]
        width = own[WIDTH]
        if now >= own[UNTIL] and own[CREDIT] > FULL_CREDIT - 4.0:  # It has wasted next to nothing.
            width *= 2.0
        elif own[CREDIT] < 0.0:
            width = 0.5 * min(width, limit - now)
        own[CREDIT] = FULL_CREDIT
        inside = max(stop - abs(stop) * 2.3e-16, t)  # A table may end at the stop.
        while width > _NARROWEST * limit:
            if now + width < limit * (1.0 - _NARROWEST):
                own[REACH], own[UNTIL], self.out[0] = now + width, now + width, t + width
            else:
                own[REACH], own[UNTIL], self.out[0] = limit, math.inf, inside
            own[WIDTH] = width
            self.ranges.run(0, values, t, self.out, frame)
            total, width = self.total(values, t, now, frame), min(width, limit - now)
            if total == total and not self._is_loose(total, width):
                return True
            if total != total and width < _NARROWEST_FOR_VALIDITY * limit:
                break
            width *= 0.5
        return False

    @kernel
    def _is_loose(self, total: float, width: float) -> bool:
        least = 0.0
        for lower in self.lower:
            least += lower
        return total * width > _MOST_CANDIDATES and least < 0.01 * total
