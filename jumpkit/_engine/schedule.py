"""The `At` callbacks: which is due, and when the next one is."""

import math

from jumpkit._compiler.program.callbacks import NO_EFFECT
from jumpkit._engine.run import Run
from jumpkit._native.struct import kernel


@kernel
def skip_past(run: Run, resumed: bool) -> None:
    """At the start of a path. In one that is `resumed`, those of the present time are past too."""
    triggers, slack = run.triggers, run.slack()
    last = run.t + slack if resumed else run.t - max(slack, 1e-300)
    run.next_timed = 0
    while run.next_timed < len(triggers.times) and triggers.times[run.next_timed] <= last:
        run.next_timed += 1
    for k in range(len(triggers.named_slots)):
        time = run.values[triggers.named_slots[k]]
        run.served[k] = time if time <= last else math.nan


@kernel
def take_due(run: Run) -> int:
    """The effect of the first callback in the list that is due now; or `NO_EFFECT`."""
    triggers, slack, first, named = run.triggers, run.slack(), NO_EFFECT, -1
    if run.next_timed < len(triggers.times) and triggers.times[run.next_timed] <= run.t + slack:
        first = triggers.timed[run.next_timed]
    for k in range(len(triggers.named_slots)):
        time = run.values[triggers.named_slots[k]]
        if abs(time - run.t) <= slack and time != run.served[k]:
            if first == NO_EFFECT or triggers.named[k] < first:
                first, named = triggers.named[k], k
            break
    if named >= 0:
        run.served[named] = run.values[triggers.named_slots[named]]
    elif first != NO_EFFECT:
        run.next_timed += 1
    return first


@kernel
def next_named(run: Run) -> float:
    """The next of the times that are held in parameters, or infinity."""
    first, earliest = math.inf, run.t - run.slack()
    for k in range(len(run.served)):
        time = run.values[run.triggers.named_slots[k]]
        if earliest <= time < first and time != run.served[k]:
            first = time
    return max(first, run.t)
