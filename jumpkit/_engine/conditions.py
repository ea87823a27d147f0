"""The part of the engine that follows conditions, and the edges of inputs."""

from jumpkit._compiler.program.callbacks import FAILURE, NO_EFFECT
from jumpkit._engine import parts
from jumpkit._engine.affects import LONGEST_CASCADE
from jumpkit._engine.alarms import alert_all, alert_one, next_unsettled, ring, set_alarm
from jumpkit._engine.locating import next_trigger, stop_at_edge
from jumpkit._engine.parts import CALL_BACK
from jumpkit._engine.pathologies import check_suspects, note_firing
from jumpkit._engine.run import Run
from jumpkit._engine.tables import FINISHED, FORBIDDEN, RAISED, RUNNING, STALLED, STOPPED
from jumpkit._native.primitives import call
from jumpkit._native.struct import kernel


@kernel
def serve_conditions(run: Run, task: int, number: float) -> float:
    """Do one of the tasks that `parts` lists."""
    if task == parts.NEXT_CHANGE:
        return next_trigger(run, number)
    if task == parts.SETTLE or task == parts.CROSS:
        if task == parts.CROSS and run.leaks.size:
            ring(run)
        settle(run, int(number), task == parts.CROSS)
    elif task == parts.NOTE_FALLS:
        note_falls(run, int(number))
    elif task == parts.ALERT and number >= 0.0:
        alert_one(run, int(number))
    elif task == parts.ALERT:
        alert_all(run)
    elif task == parts.LOOK_AHEAD:
        stop_at_edge(run)
        for condition in range(len(run.truths) if run.leaks.size else 0):
            set_alarm(run, condition)
    elif task == parts.ARM:
        _arm(run)
    else:
        check_suspects(run)
    return 0.0


@kernel
def _arm(run: Run) -> None:
    run.holding = 0
    for condition in range(len(run.truths)):
        if run.present.given:
            run.truths[condition] = run.present.truths[condition]
        else:
            run.truths[condition] = holds(run, condition) and not run.triggers.at_start[condition]
        run.holding += run.truths[condition]


@kernel
def holds(run: Run, condition: int) -> bool:
    """Whether a condition is true now."""
    if run.leaks.size:  # To bring them up for each look would round their slow approach away.
        run.leaks.show_read(run.n_jumps + condition, run.values, run.t)
    result = run.triggers.conditions.routines.run(condition, run.values, run.t, run.box, run.frame)
    if run.leaks.size:
        run.leaks.hide_read(run.n_jumps + condition, run.values)
    if run.frame.raised:
        run.fail(RAISED, NO_EFFECT, 0.0, 0.0)
    return result > 0.0


@kernel
def note_falls(run: Run, first: int) -> None:
    """Arm the conditions from `first` on that are false now, before an affect can undo that."""
    if run.holding == (first > 0 and run.truths[first - 1]):
        return
    lazy = run.leaks.size > 0  # Then only those that are unsettled can have changed.
    condition = run.unsettled.next_key(first) if lazy else first
    while 0 <= condition < len(run.truths):
        if run.truths[condition] and not holds(run, condition):
            run.truths[condition], run.holding = False, run.holding - 1
        condition = run.unsettled.next_key(condition + 1) if lazy else condition + 1


@kernel
def settle(run: Run, count: int, located: bool) -> None:
    """Fire those of the first `count` conditions that have turned true, until none is left.

    They are `located` if it is the passing of time, and no event, that has turned them.
    """
    fired, lazy = 0, run.leaks.size > 0
    condition = next_unsettled(run, count) if lazy else 0
    while condition < count and run.status < FINISHED:
        before, run.truths[condition] = run.truths[condition], holds(run, condition)
        run.holding += int(run.truths[condition]) - int(before)
        effect = run.triggers.conditional[condition]
        if before or not run.truths[condition]:
            if lazy and run.status == RUNNING:  # Otherwise all the alarms are about to be set.
                set_alarm(run, condition)
            condition = next_unsettled(run, count) if lazy else condition + 1
        elif effect == NO_EFFECT:
            run.status = STOPPED
        elif effect == FAILURE:
            run.fail(FORBIDDEN, condition, 0.0, 0.0)
        elif fired == LONGEST_CASCADE + count:
            run.fail(STALLED, effect, 0.0, 0.0)
        else:
            note_falls(run, condition + 1)
            call(run.parts.core, run, CALL_BACK, float(effect))
            if located:
                note_firing(run, condition)
            if lazy:
                run.unsettled.set(condition, float(condition))
            condition, fired = next_unsettled(run, count) if lazy else 0, fired + 1
