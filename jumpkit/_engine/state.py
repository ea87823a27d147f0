"""What a path in progress holds, and its clock."""

import math

from jumpkit._base.rounding import slack
from jumpkit._compiler.codegen.emit import Routines
from jumpkit._compiler.program.bounds import Enclosures
from jumpkit._compiler.program.callbacks import Triggers
from jumpkit._compiler.program.conditions import Edges
from jumpkit._compiler.program.dependencies import Dependencies
from jumpkit._compiler.program.effects import Effects
from jumpkit._compiler.program.fences import Fences
from jumpkit._engine.parts import Parts
from jumpkit._engine.present import Present
from jumpkit._engine.queue import Heap, TimeQueue
from jumpkit._engine.tables import (
    FINISHED,
    RAISED,
    RUNNING,
    STALE,
    Grid,
    Journal,
)
from jumpkit._engine.watch import Watch
from jumpkit._native.callbacks import GRACE
from jumpkit._native.containers import Marked, Rows
from jumpkit._native.frame import Frame
from jumpkit._native.primitives import call, wall_clock
from jumpkit._native.random import Random
from jumpkit._native.struct import (
    Flags,
    Floats,
    Indices,
    Ints,
    Struct,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit._ode.flow import Flow
from jumpkit._ode.leaks import Leaks

slack_at = inline_kernel(slack)


class State(Struct):
    """The fields of a `Run`."""

    values: Floats
    rng: Random
    frame: Frame
    flow: Flow
    leaks: Leaks  # The flow instead, if its variables have times of their own.
    box: Floats  # The `out` of every routine that bounds something.
    n_jumps: int
    now: float = 0.0
    t: float = 0.0
    limit: float = 0.0  # The `now` of the next callback, stop or end.
    fresh: bool = True  # The path has only just begun.

    parts: Parts
    terms: Indices
    rates: Routines
    effects: Effects
    triggers: Triggers
    edges: Edges
    edge_times: Floats  # The `t` up to which each edge is known not to come.
    dependencies: Dependencies
    readers: Rows  # By variable, the jumps that read it, if some effect is opaque.
    writes: Indices  # The first `written` are the slots that the last effect, if opaque, changed.
    written: int = 0
    observe: Routines
    owners: Ints
    scratch: Indices
    listed: Flags
    truths: Flags
    served: Floats  # For each time that a parameter holds, the value at which it last fired.
    watch: Watch
    alarms: TimeQueue  # With `leaks`: the `now` at which each condition must be looked at again,
    unsettled: TimeQueue  # and, by their numbers, those that must be now.
    fences: Fences
    calm: Floats  # For each, two limits between which its variable never gets to the fence.
    kicks: Flags  # The effects that only change values. `parts.kick` applies such a jump.
    catches_up: bool  # As the aggregator says. Its scheduler then takes up these jumps:
    disturbed: Marked
    holding: int = 0  # How many conditions are true.
    rate_bounds: Enclosures
    shaken: Indices  # The jumps whose rates read a variable that has noise.
    undershoot: int  # The slots of these names in the program's `Storage`.
    moment: int
    pending: Heap  # Delayed effects, by their `now`.
    grid: Grid
    journal: Journal
    initial: Floats  # As much of the values as a path can change.
    own_slots: Ints  # Each path starts with its own row of `own_values` in these.
    own_values: Floats
    present: Present  # Where a path starts, if not at the start.
    assigned: Indices  # The slots that the user has changed during a pause.
    stops: Floats
    outcomes: Floats
    eventful: bool  # Whether more than a change of state follows from an event.
    careful: bool = True  # Whether that change may be more than adding increments.

    origin: float = 0.0
    carry: float = 0.0  # What `origin` has lost to rounding.
    stop: float = 0.0
    attention: float = 0.0  # Before this `t`, time may move with nothing else to do.
    arrived: bool = False  # At `stop`, and done with it.
    pause: float = math.inf  # The `t` past which the run does not go before it returns to Python.
    stepping: bool = False  # It pauses after the next event.
    paused: bool = False
    held: float = 0.0  # The candidate beyond the pause.
    held_at: float = 0.0  # The `t` of the pause. `now` and `t` have not moved up to it.
    next_stop: int = 0
    next_timed: int = 0
    start: float = 0.0
    end: float = 0.0
    status: int = FINISHED
    path: int = 0
    first_path: int = 0
    last_path: int = 0
    events: int = 0
    rejections: int = 0
    ode_steps: int = 0
    max_events: int = 0
    memory_limit: int = 0
    countdown: int = 0  # Passes of the loop until the next look at the clock and the memory.
    stride: int = 1
    looked: float = 0.0
    deadline: float = 0.0
    listen: int = 0  # A C function in which Python may raise an interrupt.
    listened: float = 0.0
    audit: int = 0  # Passes, after the countdown, until the next check that time is moving.
    audited_t: float = 0.0
    audited_events: int = 0
    culprit: int = 0
    value: float = 0.0
    other: float = 0.0

    @inline_kernel
    def has_ended(self) -> bool:
        return self.status > STALE

    @inline_kernel
    def time_of(self, now: float) -> float:
        """The `t` of a `now`."""
        return min(self.origin + (self.carry + now), self.stop)

    @inline_kernel
    def time_inside(self, now: float) -> float:
        """The same, but short of the next stop, where a table may end or an input switch."""
        return min(self.time_of(now), max(self.stop - abs(self.stop) * 2.3e-16, self.t))

    @inline_kernel
    def instant(self) -> float:
        """The shortest stretch of time that the clock resolves now."""
        return max(4.0 * 2.0**-52 * max(self.now, abs(self.t)), 1e-18 * (self.end - self.start))

    @inline_kernel
    def coarsest_instant(self) -> float:
        """The same, wherever in the span that is longest."""
        return 4.0 * 2.0**-52 * max(self.end - self.start, max(abs(self.start), abs(self.end)))

    @inline_kernel
    def slack(self) -> float:
        """How far a time may be from the present one, and differ only by rounding."""
        return slack_at(self.t, self.start)

    @kernel
    def restart(self) -> None:
        """Have the stepper drop the next proposal, set `now` to 0, and call `start` again.

        That is exact only if the decision does not depend on when the next event was to be.
        """
        if self.status == RUNNING:
            self.status, self.attention = STALE, -math.inf

    @rare_kernel
    def fail(self, status: int, culprit: int, value: float, other: float) -> None:
        """End the path with an error. The first one stands."""
        if self.status < FINISHED:
            self.status = RAISED if self.frame.raised else status
            self.culprit, self.value, self.other, self.attention = culprit, value, other, -math.inf

    @rare_kernel
    def interrupted(self) -> bool:
        """Whether to give the path up. Ask now and then, in a step that may take seconds."""
        if wall_clock() > max(self.deadline, self.listened) + GRACE:
            call(self.listen)
            self.listened = wall_clock()
        if self.frame.raised:
            self.fail(RAISED, -1, 0.0, 0.0)
        return self.frame.raised != 0

    @inline_kernel
    def ask_conditions(self, task: int, number: float) -> float:
        """Have that part of the engine do a task, if the model needs it."""
        return call(self.parts.conditions, self, task, number) if self.parts.conditions else 0.0

    @inline_kernel
    def ask_leaks(self, task: int, number: float) -> float:
        """Likewise."""
        return call(self.parts.leaks, self, task, number) if self.parts.leaks else 0.0
