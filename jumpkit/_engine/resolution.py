"""How long a step of noise may be, for the conditions and the rates that read the noisy state.

The answer depends only on the state at the start of the step, so it cannot bend the law.
"""

import math

from jumpkit._compiler.program.bounds import LOW, RANGES, UNTIL, Enclosures
from jumpkit._engine.run import Run
from jumpkit._native.struct import kernel

_REACH = 3.5  # Standard deviations, within which a step stays.
_MOST_DOUBT = 0.1  # Events: how far a rate's range over that reach may move a step's mean count.
_FINEST = 2.0**-10  # Of the step that the flow itself would allow.


@kernel
def longest_noise_step(run: Run) -> float:
    """Steps shorten as a threshold comes near, so that an excursion across it is not missed."""
    flow, conditions, rates = run.flow, run.triggers.conditions, run.rate_bounds
    least = _FINEST * flow.natural
    width = max(min(4.0 * flow.ceiling, flow.natural), least)
    for k in range(len(run.truths)):
        while width > least and _is_shaken(run, conditions.enclosures, k):
            may_hold = _over_reach(run, conditions.enclosures, k, width) > 0.0
            if may_hold == (run.box[LOW] > 0.0):
                break
            width *= 0.5
    for jump in run.shaken:
        while width > least:
            upper = _over_reach(run, rates, jump, width)
            if not (upper - max(run.box[LOW], 0.0)) * width > _MOST_DOUBT:
                break
            width *= 0.5
    return width if width < flow.natural else math.inf


@kernel
def _is_shaken(run: Run, bounds: Enclosures, number: int) -> bool:
    for slot in bounds.watched[number]:
        if run.flow.component[slot] >= 0 and run.flow.spread[run.flow.component[slot]] > 0.0:
            return True
    return False


@kernel
def _over_reach(run: Run, bounds: Enclosures, number: int, width: float) -> float:
    box, root = run.box, math.sqrt(width)
    for slot in bounds.watched[number]:
        k = run.flow.component[slot]
        reach = _REACH * run.flow.spread[k] * root if k >= 0 else 0.0
        box[RANGES + 2 * slot] = run.values[slot] - reach
        box[RANGES + 2 * slot + 1] = run.values[slot] + reach
    box[UNTIL] = run.t
    return bounds.routines.run(number, run.values, run.t, box, run.frame)
