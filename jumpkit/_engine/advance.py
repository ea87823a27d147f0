"""Moving time on: ODE steps, saves, callbacks, delays, and the two ends of a path."""

import math

from jumpkit._compiler.program.callbacks import NO_EFFECT
from jumpkit._engine import parts
from jumpkit._engine.affects import (
    LONGEST_CASCADE,
    apply_callback,
    apply_effect,
    check_variable,
)
from jumpkit._engine.pathologies import forget
from jumpkit._engine.recording import (
    log_assignments,
    log_row,
    log_time,
    next_save,
    out_of_memory,
    save_before,
    save_row,
)
from jumpkit._engine.run import Run
from jumpkit._engine.schedule import next_named, skip_past, take_due
from jumpkit._engine.state import slack_at
from jumpkit._engine.tables import (
    EXPLOSION,
    FINISHED,
    HELD,
    MAX_EVENTS,
    OUT_OF_MEMORY,
    PLAIN_ROW,
    RAISED,
    RUNNING,
    STALE,
    STALLED,
    STOPPED,
    note_finished,
    note_stepped,
)
from jumpkit._native.primitives import call, wall_clock
from jumpkit._native.struct import kernel
from jumpkit._ode.flow import ERROR_IN_ATOLS

REACHED, INTERRUPTED = -1, -2
"""What `advance` returns, unless it is a jump whose delayed affect it has just applied."""

AUDIT_EVERY = 1_000_000
_LONGEST_STRIDE = 4096


@kernel
def begin(run: Run) -> None:
    """Set up a path: at the start, or at the `present` if that is given."""
    present = run.present
    initial = present.values if present.given else run.initial
    for slot in range(len(initial)):
        run.values[slot] = initial[slot]
    own = run.own_values[(run.path - run.first_path) * len(run.own_slots) :]
    for k in range(len(run.own_slots)):
        run.values[run.own_slots[k]] = own[k]
    for slot in run.flow.dense.slots:
        if slot >= len(run.effects.kinds):  # An aggregator's own equation.
            run.values[slot] = 0.0
    run.rng.start(run.path)
    run.frame.history.clear()
    run.pending.clear()
    run.t = run.origin = run.stop = run.audited_t = present.t if present.given else run.start
    run.now = run.carry = run.limit = 0.0
    run.events = run.audited_events = present.events
    run.rejections, run.ode_steps = present.rejections, present.ode_steps
    run.next_stop = run.frame.raised = run.written = 0
    run.status, run.audit, run.grid.filled = STALE, AUDIT_EVERY - run.countdown, present.filled
    run.fresh = run.flow.fresh = True
    run.flow.start, run.flow.ceiling = run.t, math.inf
    _set_scales(run)
    run.ask_leaks(parts.START, run.t)
    skip_past(run, present.given)
    forget(run)
    if run.journal.complete:
        log_row(run, PLAIN_ROW, math.nan)
    for k in range(len(present.waits)):
        run.pending.push(present.waits[k], present.delayed[k])
    for k in range(len(present.past_jumps)):
        jump = present.past_jumps[k]
        run.frame.history.append(jump, present.past_times[k], present.past_marks[k])
    run.ask_conditions(parts.ARM, 0.0)
    take_up(run)
    if run.events >= run.max_events and run.status == STALE:
        run.status = MAX_EVENTS


@kernel
def _set_scales(run: Run) -> None:
    flow = run.flow
    flow.span = run.end - run.start
    run.values[run.undershoot] = math.inf if flow.noisy else ERROR_IN_ATOLS * flow.atol
    run.values[run.moment] = 1e-11 * max(flow.span, abs(run.start), abs(run.end))


@kernel
def take_up(run: Run) -> None:
    """Go on from values that have been set from outside."""
    log_assignments(run)
    for edge in range(len(run.edge_times)):
        run.edge_times[edge] = run.t
    _arrive(run)


@kernel
def _arrive(run: Run) -> None:
    """Do what is due at a stop."""
    run.arrived, fired = True, 0
    run.restart()
    if run.leaks.size and len(run.truths):
        run.ask_conditions(parts.ALERT, -1.0)
    while run.status < FINISHED:
        effect = take_due(run)
        if effect == NO_EFFECT:
            break
        run.ask_conditions(parts.SETTLE, float(run.triggers.preceding[effect]))
        if fired == LONGEST_CASCADE + len(run.triggers.times) + len(run.served):
            run.fail(STALLED, effect, 0.0, 0.0)
        if run.status < FINISHED:
            run.ask_conditions(parts.NOTE_FALLS, float(run.triggers.preceding[effect]))
            apply_callback(run, effect)
        fired, run.watch.kicks = fired + 1, run.watch.kicks + run.effects.restarts[effect]
    run.ask_conditions(parts.SETTLE, float(len(run.truths)))
    if run.t >= run.end and run.status == STALE:
        if run.pause < math.inf:  # The span may yet be made longer.
            pause(run)
        else:
            run.status = FINISHED


@kernel
def pause(run: Run) -> None:
    """Have the loop return to Python before its next pass."""
    run.audit += max(run.countdown, 0)
    run.paused, run.countdown, run.attention = True, 0, -math.inf


@kernel
def rebase(run: Run) -> None:
    """Move the origin up to the present, and find the next stop."""
    for k in range(run.pending.times.size):
        run.pending.times.items[k] -= run.now
    if run.arrived:
        run.origin, run.carry, run.stop, run.arrived = run.t, 0.0, run.end, False
        while run.next_stop < len(run.stops) and run.stops[run.next_stop] <= run.t:
            run.next_stop += 1
        if run.next_stop < len(run.stops):
            run.stop = min(run.end, run.stops[run.next_stop])
        _set_scales(run)
    else:  # Knuth's two-sum keeps what rounding drops.
        elapsed = run.carry + run.now
        total = run.origin + elapsed
        kept = total - run.origin
        run.origin, run.carry = total, (run.origin - (total - kept)) + (elapsed - kept)
    run.stop = min(run.stop, next_named(run))
    run.now, run.limit, run.status = 0.0, max(run.stop - run.origin - run.carry, 0.0), RUNNING
    run.ask_conditions(parts.LOOK_AHEAD, 0.0)
    run.flow.restarted = True


@kernel
def integrate(run: Run) -> None:
    """Take the ODE step that starts now."""
    run.attention = -math.inf
    if run.parts.ode:
        call(run.parts.ode, run, 0, 0.0)
    else:
        run.flow.restarted = False


@kernel
def advance(run: Run, candidate: float) -> int:
    """Move to `candidate`, or to whatever comes before it and deal with that."""
    if run.status != RUNNING:
        return INTERRUPTED
    step_end, due = run.flow.dense.end, run.pending.first_time()
    target = max(min(min(candidate, run.limit), min(step_end, due)), run.now)
    change = run.ask_conditions(parts.NEXT_CHANGE, target) if run.triggers.any_moving else math.inf
    target = min(target, change)
    # A callback, a delay, a saved time and a pause that differ only by rounding are at one time.
    scheduled = target < min(candidate, step_end) or target >= run.limit
    slack = slack_at(run.time_of(target), run.start) if scheduled else 0.0
    if target >= change and run.limit - target <= slack and run.limit <= min(candidate, step_end):
        target = run.limit
    t = run.stop if target >= run.limit else run.time_of(target)
    if t - slack > run.pause:
        save_before(run, run.pause)
        run.show(run.pause - run.origin - run.carry)
        run.status, run.held, run.held_at = HELD, candidate, run.pause
        pause(run)
        return INTERRUPTED
    save_before(run, t - slack)
    run.now, run.t = target, t
    run.show(target)
    if run.watch.suspects:
        run.ask_conditions(parts.CHECK_SUSPECTS, 0.0)
    if run.frame.raised:
        run.fail(RAISED, NO_EFFECT, 0.0, 0.0)
    if run.has_ended():
        return INTERRUPTED
    if target >= due:
        return _complete_delay(run)
    elif target >= run.limit:
        _arrive(run)
    elif target >= change:
        run.ask_conditions(parts.CROSS, float(len(run.truths)))
    elif target >= step_end:
        integrate(run)
    else:
        _set_attention(run)
        return REACHED
    return INTERRUPTED


@kernel
def _set_attention(run: Run) -> None:
    watchful = run.triggers.any_moving and (run.watch.suspects or not run.leaks.size)
    if not (run.flow.dense.size or watchful):
        first = min(run.limit, min(run.pending.first_time(), run.alarms.first_time()))
        run.attention = min(min(next_save(run), run.time_of(first)), run.pause)


@kernel
def _complete_delay(run: Run) -> int:
    effect = run.pending.pop()
    jump: int = run.owners[effect]
    if jump < 0:
        apply_callback(run, effect)
    else:
        apply_effect(run, effect)
    _react(run)
    return jump if jump >= 0 and run.status == RUNNING else INTERRUPTED


@kernel
def fire(run: Run, jump: int) -> None:
    """An event, with all that may follow from it. A `jump` of `n_jumps` only lets that follow."""
    if jump < run.n_jumps:
        apply_effect(run, jump)
    else:
        run.flow.restarted = True
    _react(run)
    if run.stepping:
        pause(run)


@kernel
def _react(run: Run) -> None:
    if run.unsettled.first_time() < math.inf if run.leaks.size else len(run.truths):
        run.ask_conditions(parts.SETTLE, float(len(run.truths)))
    if run.flow.restarted and run.status == RUNNING:
        if run.edges.any_follow:
            run.ask_conditions(parts.LOOK_AHEAD, 0.0)
        integrate(run)


@kernel
def look_around(run: Run) -> bool:
    """The checks that are made now and then. Say whether it is time to return to Python."""
    if run.audit <= 0:
        events, elapsed = run.events - run.audited_events, run.t - run.audited_t
        if elapsed <= AUDIT_EVERY * 2.0**-54 * abs(run.t):
            run.fail(
                EXPLOSION if 100 * events > AUDIT_EVERY else STALLED,
                NO_EFFECT,
                float(run.events),
                0.0,
            )
        run.audit, run.audited_t, run.audited_events = AUDIT_EVERY, run.t, run.events
    if out_of_memory(run):
        run.fail(OUT_OF_MEMORY, NO_EFFECT, 0.0, 0.0)
    clock = wall_clock()
    run.stride = (
        min(2 * run.stride, _LONGEST_STRIDE)
        if clock - run.looked < 0.005
        else max(run.stride // 4, 1)
    )
    run.looked, run.countdown = clock, min(run.stride, run.audit)
    run.audit -= run.countdown
    return run.paused or clock > run.deadline


@kernel
def save_so_far(run: Run, t: float) -> None:
    """Fill the grid up to the present time `t`, from the values as they stand."""
    while next_save(run) <= t:
        save_row(run, t)


@kernel
def first_bad_rate(run: Run, t: float) -> int:
    """A jump whose rate at the present time `t` would end the path; or -1. Nothing is changed."""
    before, run.t, culprit = run.t, t, -1
    for jump in range(run.n_jumps):
        constant = run.terms[4 * jump]
        run.value = run.raw_rate(jump)
        if constant >= 0 and run.values[constant] < 0.0:  # It would show only with reactants.
            run.value = run.values[constant]
        if not (0.0 <= run.value < math.inf or run.excused(jump, run.value)):
            culprit = jump
            break
    run.t, run.frame.raised = before, 0
    return culprit


@kernel
def finish(run: Run) -> None:
    """Close a path, however it ended."""
    status, grid = run.status, run.grid
    if status <= MAX_EVENTS:
        run.status = RUNNING
        run.ask_leaks(parts.CHECK_FINITE, run.t)
        for slot in range(len(run.effects.kinds)):
            check_variable(run, slot, NO_EFFECT)
        while run.status == RUNNING and next_save(run) <= run.t:
            save_row(run, run.t)
        if run.frame.raised or out_of_memory(run):
            run.fail(OUT_OF_MEMORY, NO_EFFECT, 0.0, 0.0)
        run.status = status if run.status == RUNNING else run.status
    log_time(run)
    position = run.path - run.first_path
    note_finished(run.outcomes, position, run.events, grid.filled, run.t, run.rejections)
    note_stepped(run.outcomes, position, run.status, run.ode_steps, run.journal.times.size)
    while run.status == STOPPED and grid.filled < len(grid.times):
        save_row(run, run.t)
    run.path += 1
