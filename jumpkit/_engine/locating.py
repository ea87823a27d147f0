"""Find the moment at which a condition changes."""

import math

from jumpkit._compiler.program.bounds import LEVEL, LOW
from jumpkit._compiler.program.conditions import Conditions
from jumpkit._engine.run import Run
from jumpkit._native.struct import kernel

_SAMPLES_PER_STEP, _SAMPLES_PER_SPAN = 8, 1000


@kernel
def next_trigger(run: Run, until: float) -> float:
    """The first `now`, up to `until`, at which a callback's condition changes; or infinity."""
    conditions, first = run.triggers.conditions, math.inf
    if run.leaks.size:
        return run.alarms.first_time() if run.alarms.first_time() <= until else first
    for k in range(len(run.truths)):
        if conditions.moving[k]:
            first = min(
                first, first_change(run, conditions, k, run.truths[k], run.now, min(until, first))
            )
    return first


@kernel
def stop_at_edge(run: Run) -> None:
    """Bring the next stop forward to the first moment at which an input switches or turns."""
    edges, stop = run.edges, run.stop
    begin = run.now + 1e-13 * max(run.end - run.start, abs(run.t))
    for k in range(len(run.edge_times)):
        if edges.follows_state[k] or run.edge_times[k] <= run.t:
            time = run.time_inside(begin)
            run.box[LEVEL] = edges.levels.run(k, run.values, time, run.box, run.frame)
            change = first_change(run, edges.unchanged, k, True, begin, run.limit)
            run.edge_times[k] = run.time_of(change)
        stop = min(stop, run.edge_times[k])
    if stop < run.stop:
        run.stop, run.limit = stop, max(stop - run.origin - run.carry, run.now)
        run.attention = -math.inf


@kernel
def _reads_flow(conditions: Conditions, k: int) -> bool:
    return conditions.sampled[k] or len(conditions.enclosures.watched[k]) > 0


@kernel
def _holds_at(run: Run, conditions: Conditions, k: int, now: float) -> bool:
    if _reads_flow(conditions, k):
        return run.peek_for(run.n_jumps + k, conditions.routines, k, now) > 0.0
    return conditions.routines.run(k, run.values, run.time_inside(now), run.box, run.frame) > 0.0


@kernel
def first_change(
    run: Run, conditions: Conditions, k: int, truth: bool, low: float, until: float
) -> float:
    """The first `now` from `low` to `until` at which a condition is not `truth`; or infinity.

    Bounds on the condition clear whole stretches at once, so even a brief excursion is found.
    Where they cannot decide, the condition is sampled, ever more coarsely.
    """
    coarsest, dense = (run.end - run.start) / _SAMPLES_PER_SPAN, run.flow.dense
    if _reads_flow(conditions, k):
        coarsest = min(coarsest, (dense.end - dense.begin) / _SAMPLES_PER_STEP)
    finest = least = coarsest if conditions.sampled[k] else 1e-13 * max(until, abs(run.t))
    width = until - low
    while low < until and not run.frame.raised:
        high = min(max(low + max(width, finest), low * (1.0 + 1e-15)), until)
        if not conditions.sampled[k]:
            may_hold = run.enclose(conditions.enclosures, k, low, high) > 0.0
            if (run.box[LOW] > 0.0) if truth else not may_hold:
                low, width, finest = high, 2.0 * (high - low), max(0.5 * finest, least)
                continue
        if min(width, high - low) > finest:
            width = min(width, high - low) / 2.0
        elif _holds_at(run, conditions, k, high) == truth:
            low, finest = high, max(finest, min(2.0 * finest, coarsest))
        else:
            return _bisect(run, conditions, k, truth, low, high)
    return math.inf


@kernel
def _bisect(
    run: Run, conditions: Conditions, k: int, truth: bool, low: float, high: float
) -> float:
    for _ in range(80):
        middle = 0.5 * (low + high)
        if not low < middle < high:
            break
        low, high = (
            (middle, high) if _holds_at(run, conditions, k, middle) == truth else (low, middle)
        )
    return high
