"""What happens in a vector lane at an event, as one routine."""

import functools
import math
import operator
from collections.abc import Callable, Iterator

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
    emit_series,
    load,
    rewrite,
    walk,
    where,
)
from jumpkit_ssa._draws import Draws
from jumpkit_ssa._fused import StepGraph, fuses, least, plain_effects, step_graph

_MOST_VARIABLES, _MOST_OWN_VALUES = 256, 4096
_LEAST_TOTAL = 1e-290  # Below this, rounding could take a draw past every jump.
_NOT_IN_LANES = ("draw", "lookup", "call", "check")

# The table has a row for each slot that changes, then these, then one for each other slot.
# `CANDIDATE` is the `now` of the next event; NaN if the path has turned awkward; or minus infinity
# if a condition has ended it.
NOW, EVENTS, CANDIDATE, ATTENTION, ORIGIN, OTHERS = range(6)


def suits_lanes(program: Program) -> bool:
    """Whether the model is small, and draws nothing but its events."""

    def suits() -> bool:
        effects, triggers, count = program.effects, program.triggers, program.n_jumps
        if len(program.system.slots) or program.translator.fallible or not fuses(program):
            return False
        if program.n_variables > _MOST_VARIABLES or triggers.delays.addresses.any():
            return False
        if effects.opaque.any() or triggers.conditions.moving.any():
            return False
        graphs = [graph for _, graph in program.actions.conditions]
        graphs += [x for jump in range(count) for _, x in program.actions.builder.stores_of(jump)]
        computed = [x for _, each in program.actions.builder.computed() for x in each]
        random = any(x.op == "draw" for x in walk(computed))
        simple = not (random or any(x.op in _NOT_IN_LANES for x in walk(graphs)))
        return simple and all(map(_is_simple, program.problem.callbacks)) and _is_orderly(program)

    return program.once(suits_lanes, suits)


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


def changing(program: Program) -> list[int]:
    """The slots that the jumps change."""
    return np.unique(program.writes.items).tolist()  # type: ignore[no-any-return]


def events_routine(program: Program, width: int) -> tuple[Routines, dict[int, int]]:
    """The routine that takes the lanes through events until one is held back; each slot's row."""
    rows = {slot: row for row, slot in enumerate(changing(program))}
    first = len(rows)
    now, events, attention, origin = (load(first + k) for k in (NOW, EVENTS, ATTENTION, ORIGIN))

    def read(slot: int) -> Expr:
        return load(rows.setdefault(slot, len(rows) + OTHERS))

    step = step_graph(program, argument(0), read, width > 1)
    candidate = now + argument(Draws.spent(width).rows) / step.total

    def in_lane(graph: Expr) -> Expr:
        def leaf(x: Expr) -> Expr:
            return read(x.payload) if x.op == "load" else origin + candidate if x is TIME else x

        return rewrite([graph], leaf)[0]

    after = _after(program, step, read, in_lane)
    sound = functools.reduce(
        operator.and_, _checks(program, after), least(_doubts(program, step.rates, read)) >= 0.0
    )
    if program.effects.careful[: program.n_jumps].any():  # With no event, nothing can go wrong.
        sound = sound | ((step.total == 0.0) & (least(step.rates) >= 0.0))
    resolved = step.total * (now + abs(origin) * 2.0**-22) <= RESOLUTION
    ordinary = resolved & (step.total > where(sound, _LEAST_TOTAL, math.inf))
    shown = where(ordinary, candidate, where(sound & (step.total == 0.0), math.inf, math.nan))
    for _, condition in program.actions.conditions:
        ordinary, shown = (
            ordinary & ~in_lane(condition),
            where(in_lane(condition), -math.inf, shown),
        )
    stores = [(rows[slot], value) for slot, value in after.items()]
    stores += [(first + NOW, candidate), (first + EVENTS, events + 1.0)]
    held = ~(ordinary & (origin + candidate < attention))
    held = held & (attention < math.inf) if width > 1 else held  # An idle lane holds up no other.
    body = Body(held, [(first + CANDIDATE, shown)], stores)
    return emit_series(body, len(rows) + OTHERS, width), rows


def _after(
    program: Program, step: StepGraph, read: Callable[[int], Expr], in_lane: Callable[[Expr], Expr]
) -> dict[int, Expr]:
    """Each slot that changes, after the chosen jump."""
    if plain_effects(program):
        return {slot: read(slot) + change for slot, change in step.changes.items()}
    effects, after = program.effects, {slot: read(slot) for slot in changing(program)}
    for jump in range(program.n_jumps):
        own = slice(effects.starts[jump], effects.starts[jump + 1])
        added = zip(effects.slots[own].tolist(), effects.amounts[own].tolist(), strict=True)
        stores = [(slot, load(slot) + amount) for slot, amount in added if amount]
        for slot, value in [*stores, *program.actions.builder.stores_of(jump)]:
            if slot in after:
                after[slot] = where(step.picks(jump), in_lane(value), after[slot])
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
