"""What happens in a vector lane at an event, as one routine."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jumpkit import At, StopWhen
from jumpkit.plugin import (
    COUNT,
    RESOLUTION,
    TIME,
    Body,
    Expr,
    Program,
    Routines,
    apply,
    argument,
    constant,
    emit_series,
    flow_after,
    load,
    region_read,
    rewrite,
    roughly,
    walk,
    where,
)
from jumpkit_ssa._draws import Draws
from jumpkit_ssa._fused import fuses, least, plain_effects, step_graph
from jumpkit_ssa._horizon import (
    CREDIT,
    CREDIT_PER_EVENT,
    FULL_CREDIT,
    GIVEN,
    REACH,
    REJECTIONS,
    UNTIL,
    envelope_of,
)

_MOST_VARIABLES, _MOST_OWN_VALUES = 256, 4096
_LEAST_TOTAL = 1e-290  # Below this, rounding could take a draw past every jump.
_NOT_IN_LANES = ("draw", "call", "check")

# The table has a row for each slot that changes, then these, then one for each other slot.
# `CANDIDATE` is the `now` of the next event; NaN if the path has turned awkward; minus infinity if
# a condition has ended it; or `NEEDS_HORIZON`. `HOME` is the address of the lane's values.
NOW, EVENTS, CANDIDATE, ATTENTION, ORIGIN, HOME, OTHERS = range(7)
NEEDS_HORIZON = -1.0


def suits_lanes(program: Program, thinned: bool = False) -> bool:
    """Whether the model is small, and draws nothing but its events. Thinning needs an envelope."""

    def suits() -> bool:
        effects, triggers, count = program.effects, program.triggers, program.n_jumps
        if not thinned and (len(program.system.slots) or not fuses(program)):
            return False
        if program.translator.fallible:
            return False
        if program.n_variables > _MOST_VARIABLES or triggers.delays.addresses.any():
            return False
        if effects.opaque.any() or triggers.conditions.moving.any():
            return False
        graphs = [graph for _, graph in program.actions.conditions]
        graphs += [x for jump in range(count) for _, x in program.actions.builder.stores_of(jump)]
        computed = [x for _, body in program.actions.builder.bodies for x in body.graphs()]
        random = any(x.op == "draw" for x in walk(computed))
        simple = not (random or any(x.op in _NOT_IN_LANES or region_read(x) for x in walk(graphs)))
        return simple and all(map(_is_simple, program.problem.callbacks)) and _is_orderly(program)

    return program.once((suits_lanes, thinned), suits)


def _is_simple(callback: object) -> bool:
    if isinstance(callback, At):
        return not (isinstance(callback.times, str) or callback.save_before)
    return isinstance(callback, StopWhen) and callback.error is None


def _is_orderly(program: Program) -> bool:
    """Whether no condition can come between two callbacks, and a lane can hold their values."""
    times = program.triggers.times
    tied = len(program.triggers.conditional) and (np.diff(times) == 0).any()
    return not tied and (not len(times) or has_room(program))


def has_room(program: Program) -> bool:
    """Whether each lane may have a copy of all the values."""
    return program.storage.size <= _MOST_OWN_VALUES


def changing(program: Program, thinned: bool) -> list[int]:
    """The slots that change from one candidate to the next."""
    slots = set(program.writes.items.tolist())
    if thinned:
        envelope = envelope_of(program)
        slots |= {
            *program.system.slots.tolist(),
            envelope.first + CREDIT,
            envelope.first + REJECTIONS,
        }
    return sorted(slots)


class _Lane:
    """The table, as graphs. `rows` gains each slot as it is first read."""

    def __init__(self, slots: list[int], width: int) -> None:
        self.rows, self.first = {slot: row for row, slot in enumerate(slots)}, len(slots)
        self.now, self.origin = load(self.first + NOW), load(self.first + ORIGIN)
        self.uniform, self.exponential = argument(0), argument(Draws.spent(width).rows)
        self.vector = width > 1

    def read(self, slot: int) -> Expr:
        return load(self.rows.setdefault(slot, len(self.rows) + OTHERS))

    def at(self, now: Expr, moved: Mapping[int, Expr]) -> Callable[[Expr], Expr]:
        """Turns a graph of the model into its value at `now`, when some slots have `moved`."""
        return lambda graph: rewrite([graph], self.leaves(now, moved))[0]

    def leaves(self, now: Expr, moved: Mapping[int, Expr]) -> Callable[[Expr], Expr]:
        """The same, node by node. `now` is also what the graph is `GIVEN`."""

        def leaf(x: Expr) -> Expr:
            if x.op == "load":
                return moved[x.payload] if x.payload in moved else self.read(x.payload)
            return self.origin + now if x is TIME else now if x is GIVEN else x

        return leaf

    def resolves(self, total: Expr) -> Expr:
        """That the clock has the digits for waits at this rate."""
        return total * (self.now + abs(self.origin) * 2.0**-22) <= RESOLUTION


class _Turn(NamedTuple):
    """What a lane does next. It goes on by itself if that is `ordinary`.

    Attributes:
        shown: What goes to `CANDIDATE`.
        after: The slots that change.
    """

    candidate: Expr
    ordinary: Expr
    shown: Expr
    fired: Expr
    after: dict[int, Expr]


def events_routine(program: Program, width: int, thinned: bool) -> tuple[Routines, dict[int, int]]:
    """The routine that takes the lanes through events until one is held back; each slot's row."""
    lane = _Lane(changing(program, thinned), width)
    turn = _thinned_turn(program, lane) if thinned else _direct_turn(program, lane)
    ordinary, shown, first = turn.ordinary, turn.shown, lane.first
    for _, condition in program.actions.conditions:
        stopped = lane.at(lane.now, {})(condition)
        ordinary, shown = ordinary & ~stopped, where(stopped, -math.inf, shown)
    events, attention = load(first + EVENTS), load(first + ATTENTION)
    stores = [(lane.rows[slot], value) for slot, value in turn.after.items()]
    stores += [(first + NOW, turn.candidate), (first + EVENTS, events + turn.fired)]
    held = ~(ordinary & (lane.origin + turn.candidate < attention))
    held = held & (attention < math.inf) if width > 1 else held  # An idle lane holds up no other.
    body = Body(held, [(first + CANDIDATE, shown)], stores)
    return emit_series(body, len(lane.rows) + OTHERS, width, load(first + HOME)), lane.rows


def _direct_turn(program: Program, lane: _Lane) -> _Turn:
    step = step_graph(program, lane.uniform, lane.read, lane.vector)
    candidate = lane.now + lane.exponential / step.total
    if plain_effects(program):
        after = {slot: lane.read(slot) + change for slot, change in step.changes.items()}
    else:
        picks = [step.picks(jump) for jump in range(program.n_jumps)]
        after = _after(program, picks, lane.at(candidate, {}))
    signs = least(_doubts(program, step.rates, lane.read)) >= 0.0
    sound = functools.reduce(operator.and_, _checks(program, after), signs)
    if program.effects.careful[: program.n_jumps].any():  # With no event, nothing can go wrong.
        sound = sound | ((step.total == 0.0) & (least(step.rates) >= 0.0))
    ordinary = lane.resolves(step.total) & (step.total > where(sound, _LEAST_TOTAL, math.inf))
    shown = where(ordinary, candidate, where(sound & (step.total == 0.0), math.inf, math.nan))
    return _Turn(candidate, ordinary, shown, constant(1.0), after)


def _thinned_turn(program: Program, lane: _Lane) -> _Turn:
    """As `ExtraReaction` takes it. A lane that reaches its horizon stops there, with no event."""
    envelope, present = envelope_of(program), lane.at(lane.now, {})
    own = [lane.read(envelope.first + k) for k in range(envelope.size)]
    sums = [present(each) for each in envelope.sums]
    total, level = sums[-1], lane.uniform * sums[-1]
    drawn = lane.now + lane.exponential / total
    inside = drawn < own[UNTIL]
    candidate = where(inside, drawn, own[UNTIL])
    elapsed = (lane.origin + candidate) - (lane.origin + lane.now)
    flowed = flow_after(program, GIVEN)
    moved = dict(zip(flowed, rewrite(flowed.values(), lane.leaves(elapsed, {})), strict=True))
    later, picks, bounded = lane.at(candidate, moved), [], []
    for jump in range(program.n_jumps):
        within = level - sums[jump - 1] if jump else level
        picked = inside & (level < sums[jump]) & (within >= 0.0)
        if program.rates.varying[jump]:
            rate = later(envelope.rates[jump])
            if lane.vector:  # Its last bits decide one candidate in 10**15.
                rate = roughly(rate, reuse=moved.values())
            picked = picked & (within < rate)
            bounded += [rate >= 0.0, rate <= present(envelope.upper[jump]) * (1.0 + 1e-9)]
        picks.append(picked)
    after, fired = moved | _after(program, picks, later), functools.reduce(operator.or_, picks)
    rejected = inside & ~fired
    restored = apply("smaller", own[CREDIT] + CREDIT_PER_EVENT, FULL_CREDIT)
    after[envelope.first + CREDIT] = where(fired, restored, own[CREDIT] - rejected)
    after[envelope.first + REJECTIONS] = own[REJECTIONS] + rejected
    sound = functools.reduce(operator.and_, [*bounded, *_checks(program, after)], constant(True))
    sound = lane.resolves(total) & (sound | (candidate >= own[REACH]))
    current = present(envelope.valid) & (lane.now < own[UNTIL]) & (own[CREDIT] >= 0.0)
    shown = where(current, where(sound, candidate, math.nan), NEEDS_HORIZON)
    return _Turn(candidate, current & sound, shown, fired, after)


def _after(
    program: Program, picks: list[Expr], value_of: Callable[[Expr], Expr]
) -> dict[int, Expr]:
    """Each slot that the jumps change, after the one that is picked, if any."""
    effects = program.effects
    after = {slot: value_of(load(slot)) for slot in changing(program, thinned=False)}
    for jump, picked in enumerate(picks):
        own = slice(effects.starts[jump], effects.starts[jump + 1])
        added = zip(effects.slots[own].tolist(), effects.amounts[own].tolist(), strict=True)
        stores = [(slot, load(slot) + amount) for slot, amount in added if amount]
        for slot, value in [*stores, *program.actions.builder.stores_of(jump)]:
            if slot in after:
                after[slot] = where(picked, value_of(value), after[slot])
    return after


def _checks(program: Program, after: dict[int, Expr]) -> Iterator[Expr]:
    """What the stepper would test after an affect."""
    effects = program.effects
    careful = np.flatnonzero(effects.careful[: program.n_jumps]).tolist()
    for slot in sorted({int(slot) for jump in careful for slot in effects.writes[jump]}):
        value, kind = after[slot], effects.kinds[slot]
        yield value - apply("floor", value) == 0.0 if kind else value <= math.inf
        if kind == COUNT:
            yield value >= 0.0


def _doubts(program: Program, rates: list[Expr], read: Callable[[int], Expr]) -> list[Expr]:
    """Values such that, unless one is negative, no rate is.

    Mass action among counts has the sign of its constant, which need not be tested at each event.
    """
    kinds, one = program.effects.kinds, program.storage.one
    constants, others = [], []
    for (c, *factors, _), rate in zip(program.rates.terms.tolist(), rates, strict=True):
        if c >= 0 and all(slot == one or kinds[slot] == COUNT for slot in factors):
            constants.append(read(c))
        else:
            others.append(rate)
    return constants + others
