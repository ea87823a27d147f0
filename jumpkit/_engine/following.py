"""What must follow an effect, where the variables of the flow keep their own times."""

from jumpkit._engine import parts
from jumpkit._engine.fences import is_calm, sets_alarm_at_fence
from jumpkit._engine.run import Run
from jumpkit._native.struct import Indices, inline_kernel, kernel, rare_kernel


@inline_kernel
def follow_effect(run: Run, effect: int) -> None:
    """Tell the flow and the conditions what an effect has changed."""
    leaks = run.leaks
    leaks.after(effect, run.values, run.t, run.frame)
    if leaks.sweeping[effect]:
        run.ask_conditions(parts.ALERT, -1.0)
    elif run.written:
        follow_writes(run)
    else:
        for k in leaks.alerted[effect]:
            if not (run.kicks[effect] and is_calm(run, k)):
                alert(run, k)
    run.check_blocks()


@rare_kernel
def follow_writes(run: Run) -> None:
    """The same, for an effect that has computed where to write. Tell the scheduler too."""
    written, by_slot = run.writes[: run.written], run.leaks.by_slot
    if run.leaks.ranged or len(by_slot.retuned.items):
        for slot in written:
            run.leaks.after_slot(slot, run.values, run.t, run.frame)
    if len(by_slot.alerted.items):
        for slot in written:
            for k in by_slot.alerted[slot]:
                alert(run, k)
    if len(by_slot.disturbed.items):
        disturb(run, written)


@rare_kernel
def alert(run: Run, k: int) -> None:
    """Set the alarm of a condition that an effect may have changed, or mark it as unsettled."""
    if not sets_alarm_at_fence(run, k):
        run.ask_conditions(parts.ALERT, float(k))


@kernel
def disturb(run: Run, slots: Indices) -> None:
    """List, for a scheduler that catches up, the jumps whose rates follow these variables."""
    for slot in slots if run.catches_up else slots[:0]:
        for jump in run.leaks.by_slot.disturbed[slot]:
            run.disturbed.add(jump)
