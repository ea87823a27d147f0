"""Conditions on variables with times of their own. Each is looked at when it may have changed."""

import math

from jumpkit._compiler.program.bounds import LOW
from jumpkit._engine.fences import set_alarm_to, sets_alarm_at_fence
from jumpkit._engine.locating import first_change
from jumpkit._engine.run import Run
from jumpkit._engine.tables import RUNNING
from jumpkit._native.struct import inline_kernel, kernel

_MOST_HALVINGS = 6
_NEAR = 1e-7  # Of the span. A change that is nearer is located at once.


@kernel
def alert_one(run: Run, k: int) -> None:
    """Mark a condition that an effect may have changed."""
    if run.fences.routines.addresses[k] or not _stays_to_the_end(run, k):
        run.unsettled.set(k, float(k))


@inline_kernel
def _stays_to_the_end(run: Run, k: int) -> bool:
    """Whether a false condition stays so for as far as can be seen. Most kicks leave it so."""
    conditions = run.triggers.conditions
    if run.truths[k] or not conditions.moving[k] or run.status != RUNNING:
        return False
    reach = run.reach(conditions.enclosures.watched[k])
    if run.enclose(conditions.enclosures, k, run.now, reach) != 0.0:
        return False
    set_alarm_to(run, k, reach)
    return True


@kernel
def alert_all(run: Run) -> None:
    for k in range(len(run.truths)):
        run.unsettled.times[k], run.calm[2 * k] = float(k), math.inf
    run.unsettled.rebuild()


@kernel
def ring(run: Run) -> None:
    """Mark the conditions whose alarms are due."""
    while run.alarms.first_time() <= run.now:
        k = run.alarms.first()
        run.alarms.set(k, math.inf)
        run.unsettled.set(k, float(k))


@inline_kernel
def next_unsettled(run: Run, count: int) -> int:
    """Take the first marked condition, if it is among the first `count`; or give `count`."""
    if not run.unsettled.first_time() < count:
        return count
    k = run.unsettled.first()
    run.unsettled.set(k, math.inf)
    return k


@kernel
def set_alarm(run: Run, k: int) -> None:
    """At a time up to which condition `k` stays as it is. The alarms close in on a change."""
    if sets_alarm_at_fence(run, k):
        return None
    conditions, truth, low = run.triggers.conditions, run.truths[k], run.now
    if not (conditions.moving[k] and low < run.limit):
        return run.alarms.set(k, math.inf)
    reach = run.reach(conditions.enclosures.watched[k])
    width = min(4.0 * run.watch.reaches[k], reach - low)
    near = max(_NEAR * (run.end - run.start), 1024.0 * run.instant())
    for _ in range(_MOST_HALVINGS if width > near else 0):
        high = min(low + width, reach)
        may_hold = run.enclose(conditions.enclosures, k, low, high) > 0.0
        if (run.box[LOW] > 0.0) if truth else not may_hold:
            run.watch.reaches[k] = width
            return set_alarm_to(run, k, high)
        width *= 0.5
    width = max(2.0 * width, near)
    high, run.watch.reaches[k] = min(low + width, reach), 8.0 * width
    return set_alarm_to(run, k, min(first_change(run, conditions, k, truth, low, high), high))
