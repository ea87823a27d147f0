"""Applying effects."""

import math

import numpy as np

from jumpkit._compiler.program.callbacks import NO_EFFECT
from jumpkit._compiler.program.effects import COMPARED, COUNT, FREE, Effects
from jumpkit._engine import parts
from jumpkit._engine.recording import log_changes, log_row, save_ahead, shade
from jumpkit._engine.run import Run
from jumpkit._engine.tables import (
    BAD_COUNT,
    BAD_DELAY,
    FINISHED,
    NOT_FINITE,
    RAISED,
)
from jumpkit._native.struct import Floats, Indices, inline_kernel, kernel

LONGEST_CASCADE = 100_000
_CHECK_ALL_UP_TO = 512  # Variables. Past this, what an opaque affect wrote is checked at the end.


@inline_kernel
def add_increments(effects: Effects, effect: int, values: Floats) -> None:
    """The part of an effect that is in the table."""
    for k in range(effects.starts[effect], effects.starts[effect + 1]):
        values[effects.slots[k]] += effects.amounts[k]


@inline_kernel
def check_variable(run: Run, slot: int, effect: int) -> None:
    """Fail if a variable has become what it must not. Infinity may stand for "never"."""
    value, kind = run.values[slot], run.effects.kinds[slot]
    if not abs(value) < math.inf and (value != value or _flows(run, slot)):
        run.fail(NOT_FINITE, effect, value, float(slot))
    elif kind != FREE and (value - np.floor(value) != 0.0 or (kind == COUNT and value < 0.0)):
        run.fail(BAD_COUNT, effect, value, float(slot))


@inline_kernel
def _flows(run: Run, slot: int) -> bool:
    component = run.leaks.component if run.leaks.size else run.flow.component
    return len(component) > 0 and component[slot] >= 0


@inline_kernel
def _are_finite(values: Floats, slots: Indices) -> bool:
    finite = True
    for slot in slots:
        finite &= abs(values[slot]) < math.inf
    return finite


@inline_kernel
def change_state(run: Run, effect: int) -> float:
    """Change the values and check them. Return the mark."""
    effects, mark, variables = run.effects, math.nan, len(run.effects.kinds)
    add_increments(effects, effect, run.values)
    run.written = 0
    if not effects.careful[effect]:
        return mark
    listed = effects.scattered[effect]
    if effects.routines.addresses[effect]:
        unseen = effects.opaque[effect] and not listed
        compared = listed == COMPARED or (run.journal.complete and unseen)
        if compared:
            shade(run)
        mark = effects.routines.run(effect, run.values, run.t, run.box, run.frame)
        if run.frame.raised:
            run.fail(RAISED, effect, 0.0, 0.0)
            return mark
        if compared:
            _list_differences(run)
        count = run.written
        for k in range(listed):
            run.writes[count] = int(run.box[k])
            count += run.box[k] < len(run.initial)  # Not the slot for writes in vain.
        run.written = count
        for slot in range(variables if unseen and variables <= _CHECK_ALL_UP_TO else 0):
            check_variable(run, slot, effect)
    written = run.writes[: run.written] if run.written else effects.writes[effect]
    if effects.any_whole or not _are_finite(run.values, written):
        for slot in written:
            if slot < variables:
                check_variable(run, slot, effect)
    return mark


@kernel
def apply_effect(run: Run, effect: int) -> None:
    """Apply an effect in full: change the state, check it, record it, and start any delay."""
    effects, journal = run.effects, run.journal
    run.ask_leaks(parts.PREPARE, float(effect))
    mark = change_state(run, effect)
    if run.status > FINISHED:
        return
    if effect < len(run.frame.history.counts):
        run.frame.history.append(effect, run.t, mark)
    if journal.complete or (journal.kept and effect < run.n_jumps):
        record(run, effect, mark)
    if run.triggers.delayed[effect] != NO_EFFECT:
        _start_delay(run, effect)
    run.ask_leaks(parts.FOLLOW, float(effect))
    if effects.restarts[effect]:
        run.flow.restarted = run.leaks.size == 0
        run.watch.kicks += effect < run.n_jumps


@inline_kernel
def record(run: Run, effect: int, mark: float) -> None:
    """Give an effect its row in the journal."""
    log_row(run, effect, mark)
    if run.journal.complete and run.effects.routines.addresses[effect]:
        log_changes(run, effect)


@kernel
def _list_differences(run: Run) -> None:
    shadow, values = run.journal.shadow, run.values
    for slot in range(len(shadow)):
        if values[slot] != shadow[slot]:
            run.writes[run.written] = slot
            run.written += 1


@kernel
def _start_delay(run: Run, effect: int) -> None:
    delay = run.triggers.delays.run(effect, run.values, run.t, run.box, run.frame)
    if not delay >= 0.0:
        run.fail(BAD_DELAY, effect, delay, 0.0)
    elif delay < math.inf:
        run.pending.push(run.now + delay, run.triggers.delayed[effect])
        run.attention = min(run.attention, run.time_of(run.now + delay))


@kernel
def apply_callback(run: Run, effect: int) -> None:
    """Apply a callback's effect, and see that the rates follow."""
    if run.triggers.saves_first[effect]:
        save_ahead(run)
    apply_effect(run, effect)
    if run.leaks.size and run.leaks.harmless[effect]:
        return
    if run.catches_up and run.leaks.size and not run.leaks.sweeping[effect]:
        run.ask_leaks(parts.DISTURB, float(effect))
        return
    if run.triggers.derivation != NO_EFFECT:
        apply_effect(run, run.triggers.derivation)
    run.restart()
