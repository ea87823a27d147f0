"""When a variable that follows `x' = a x + b` reaches a threshold, with no search."""

import math

from jumpkit._engine.run import Run
from jumpkit._native.struct import inline_kernel

_DOUBT = 1e-12  # Of the terms of a comparison. So near its edge, only the user's formula can tell.
_BEYOND = 2.0**-51  # Likewise: how far past the edge it surely holds.


@inline_kernel
def is_calm(run: Run, k: int) -> bool:
    """After a kick: whether the variable of condition `k` will still never get to its fence."""
    return bool(run.calm[2 * k] < run.values[run.fences.slots[k]] < run.calm[2 * k + 1])


@inline_kernel
def sets_alarm_at_fence(run: Run, k: int) -> bool:
    """If its fence shows that condition `k` is false and until when, set its alarm and say so."""
    leaks, fences = run.leaks, run.fences
    run.calm[2 * k] = math.inf
    if run.truths[k] or not fences.routines.addresses[k]:
        return False
    gain = fences.routines.run(k, run.values, run.t, run.box, run.frame)
    offset = run.box[0]
    x, a, slope = leaks.course(leaks.component[fences.slots[k]], run.values, run.t)
    room, speed, size = -(gain * x + offset), gain * slope, abs(gain * x) + abs(offset)
    if not room > _DOUBT * size:
        return False
    settles_short = a <= 0.0 and speed + a * (room - _DOUBT * size) <= 0.0
    if settles_short and gain != 0.0:  # It would from anywhere on this side.
        edge = (-offset - 2.0 * _DOUBT * abs(offset)) / gain
        run.calm[2 * k], run.calm[2 * k + 1] = (-math.inf, edge) if gain > 0.0 else (edge, math.inf)
    if settles_short or speed <= 0.0:
        set_alarm_to(run, k, math.inf)
        return True
    if not speed + min(a, 0.0) * (room + _DOUBT * size) > 0.0:
        return False
    straight = (room + _BEYOND * size) / speed  # The wait if it kept its speed.
    wait = math.log1p(a * straight) / a if abs(a * straight) > 1e-17 else straight
    set_alarm_to(run, k, run.now + wait + 2.0**-51 * (abs(run.t) + run.now + wait))
    return True


@inline_kernel
def set_alarm_to(run: Run, k: int, now: float) -> None:
    if now != run.alarms.times[k]:
        run.alarms.set(k, now)
        run.attention = min(run.attention, run.time_of(now))
