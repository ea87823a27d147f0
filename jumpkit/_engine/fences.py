"""When a variable that follows `x' = a x + b` reaches a threshold, with no search."""

import math

from jumpkit._engine.run import Run
from jumpkit._native.struct import inline_kernel

_DOUBT = 1e-12  # Of the terms of a comparison. So near its edge, only the user's formula can tell.
_BEYOND = 2.0**-51  # Likewise: how far past the edge it surely holds.


@inline_kernel
def sets_alarm_at_fence(run: Run, k: int) -> bool:
    """If its fence shows that condition `k` is false and until when, set its alarm and say so."""
    leaks, fences = run.leaks, run.fences
    component = fences.components[k]
    if component < 0 or run.truths[k]:
        return False
    gain = fences.routines.run(k, run.values, run.t, run.box, run.frame)
    x, a, slope = leaks.course(component, run.values, run.t)
    room, speed = -(gain * x + run.box[0]), gain * slope
    size = abs(gain * x) + abs(run.box[0])
    if not room > _DOUBT * size:
        return False
    if speed + min(a, 0.0) * (room - _DOUBT * size) <= 0.0:  # It moves away, or settles short.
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
