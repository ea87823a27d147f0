"""`Run`: a path in progress, as an aggregator sees it."""

import math

from jumpkit._base.rounding import OF_THE_ELAPSED, OF_THE_TIME
from jumpkit._compiler.codegen.emit import Routines
from jumpkit._compiler.program.bounds import RANGES, UNTIL, Enclosures
from jumpkit._compiler.program.callbacks import Triggers
from jumpkit._compiler.program.conditions import Edges
from jumpkit._compiler.program.dependencies import Dependencies
from jumpkit._compiler.program.effects import Effects
from jumpkit._compiler.program.fences import Fences
from jumpkit._engine.parts import Parts
from jumpkit._engine.present import Present
from jumpkit._engine.queue import Heap, TimeQueue
from jumpkit._engine.tables import (
    BAD_RATE,
    BLOCK_STUCK,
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
from jumpkit._native.primitives import call, prefetch, wall_clock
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
from jumpkit._ode.flow import ERROR_IN_ATOLS, ERROR_IN_RTOLS, Flow
from jumpkit._ode.leaks import Leaks

REJECTED, RENEWED = -1, -2
"""What `accept` returns for a candidate that was turned down, or that only ended a window."""

RESOLUTION = 2.0**28
"""The most mean waiting times that `now` may hold before the clock is set back to zero."""

_STEEPEST_POLE = 0.99


@inline_kernel
def slack_at(t: float, start: float) -> float:
    """How far another time may lie from `t`, and differ only by rounding."""
    return OF_THE_TIME * abs(t) + OF_THE_ELAPSED * abs(t - start)


class Run(Struct):
    """The state of one path.

    Aggregators keep time by `now`, which counts from an `origin` that the stepper moves up whenever
    a waiting time could get lost in rounding. `t` is the time that the model's functions see.

    Aggregators may use the methods, and read any field: above all `values`, `now`, `t`, `limit`,
    `fresh`, `rng`, `frame`, `flow`, `box`, `effects` and `n_jumps`. Only the stepper sets them.
    A scheduler that applies events itself changes `values`, and calls `count`.
    """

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
    kicks: Flags  # The jumps that `parts.kick` can apply.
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
    def is_mass_action(self, jump: int) -> bool:
        """Whether its rate is in the table of `terms`, and has no routine."""
        return self.terms[4 * jump] >= 0

    @inline_kernel
    def expect_effect(self, jump: int) -> None:
        """Start to fetch from memory what its affect needs first."""
        effects = self.effects
        prefetch(effects.starts, jump)
        effects.routines.expect(jump)
        prefetch(effects.scattered, jump)
        prefetch(effects.writes.starts, jump)
        prefetch(effects.careful, jump)

    @inline_kernel
    def raw_rate(self, jump: int) -> float:
        """The rate of `jump` now, unchecked."""
        terms, values = self.terms[4 * jump :], self.values
        if terms[0] < 0:
            return self.rates.run(jump, values, self.t, self.box, self.frame)
        pair = float(terms[3])
        return values[terms[0]] * (1.0 - 0.5 * pair) * values[terms[1]] * (values[terms[2]] - pair)  # type: ignore[no-any-return]

    @inline_kernel
    def rate(self, jump: int) -> float:
        """The rate of `jump` now. An invalid one gives 0, and ends the run unless `excused`."""
        return self.checked(jump, self.raw_rate(jump))

    @inline_kernel
    def checked(self, jump: int, rate: float) -> float:
        """The same, for a rate that the scheduler has computed."""
        if rate >= 0.0 and rate * self.now <= RESOLUTION:
            return abs(rate)  # Not -0.0, which would give a waiting time of minus infinity.
        return self._odd_rate(jump, rate)

    @rare_kernel
    def _odd_rate(self, jump: int, rate: float) -> float:
        if 0.0 <= rate < math.inf:
            self.restart()
            return rate
        if not self.excused(jump, rate):
            self.fail(BAD_RATE, jump, rate, 0.0)
        return 0.0

    @rare_kernel
    def excused(self, jump: int, rate: float) -> bool:
        """Whether a rate is not valid only by the solver's error, or at an integrable pole."""
        if self.is_mass_action(jump) or self.frame.raised:
            return False
        if rate < math.inf or rate != rate:
            if self.nearly_within(self.rates, jump, self.t, 0.0, math.inf):
                return True
        return not rate < 0.0 and self.mass_of_pole(jump, self.instant()) < 1e-3

    @rare_kernel
    def nearly_within(
        self, routines: Routines, number: int, t: float, low: float, high: float
    ) -> bool:
        """Whether a routine is from `low` up to `high` at some state within the solver's error.

        The variables are moved up and down, all together and then one by one.
        """
        flow, values = self.flow, self.values
        slots, kept = flow.dense.slots, self.watch.probe
        if self.leaks.size:
            slots = self.leaks.slots_read(number)
        for k in range(len(slots)):
            kept[k] = values[slots[k]]
        for attempt in range(2 * len(slots) + 2 * (len(slots) > 1)):
            one = attempt // 2 - (len(slots) > 1)
            first, stop = (0, len(slots)) if one < 0 else (one, one + 1)
            for k in range(first, stop):
                error = ERROR_IN_ATOLS * flow.atol + ERROR_IN_RTOLS * flow.rtol * abs(kept[k])
                moved = kept[k] - error if attempt % 2 else kept[k] + error
                values[slots[k]] = 0.0 if moved < 0.0 < kept[k] else moved
            value = routines.run(number, values, t, self.box, self.frame)
            for k in range(first, stop):
                values[slots[k]] = kept[k]
            if low <= value <= high and value < math.inf:
                return True
        return False

    @rare_kernel
    def mass_of_pole(self, jump: int, width: float) -> float:
        """The integral of a rate over the next `width`, as a power of the time from now; or NaN."""
        late = self.peek(self.rates, jump, self.now + width)
        early = self.peek(self.rates, jump, self.now + 0.5 * width)
        if not (0.0 <= early < math.inf and 0.0 <= late < math.inf):
            return math.nan
        power = math.log2(early / late) if early > late > 0.0 else 0.0
        return late * width / (1.0 - power) if power < _STEEPEST_POLE else math.nan

    @inline_kernel
    def instant(self) -> float:
        """The shortest stretch of time that the clock resolves now."""
        return max(4.0 * 2.0**-52 * max(self.now, abs(self.t)), 1e-18 * (self.end - self.start))

    @inline_kernel
    def slack(self) -> float:
        """How far a time may be from the present one, and differ only by rounding."""
        return slack_at(self.t, self.start)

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
    def wait(self, rate: float) -> float:
        """The `now` of the next point of a Poisson process with this rate."""
        return self.wait_for(self.rng.standard_exponential(), rate) if rate > 0.0 else math.inf

    @inline_kernel
    def wait_for(self, hazard: float, rate: float) -> float:
        """The `now` at which a constant rate will have built up `hazard`."""
        if rate * self.now > RESOLUTION:
            self.restart()
        return self.now + hazard / rate if rate > 0.0 else math.inf

    @inline_kernel
    def rescale(self, time: float, old: float, new: float) -> float:
        """A Poisson process's next point, due at `time` under the rate `old`, under the rate `new`.

        If `old` is 0 or NaN there is no point to reuse, and one is drawn.
        """
        if old > 0.0 and new > 0.0 and time < math.inf:
            return self.now + (time - self.now) * old / new
        return self.wait(new)

    @kernel
    def rates_at(self, now: float, jumps: Indices, out: Floats) -> None:
        """Put in `out[jump]` the unchecked rates at another time in the current ODE step."""
        t, self.t = self.t, self.time_of(now)
        self.show(now)
        for jump in jumps:
            out[jump] = self.raw_rate(jump)
            if not out[jump] >= 0.0 and not self.is_mass_action(jump):
                if self.nearly_within(self.rates, jump, self.t, 0.0, math.inf):
                    out[jump] = 0.0
        self.t = t
        self.show(self.now)

    @inline_kernel
    def count(self, events: int) -> None:
        """Note events that the scheduler has itself applied to the values."""
        self.events += events

    @rare_kernel
    def blame_rates(self) -> None:
        """End the run, for a scheduler that has seen that some rate, or their sum, is not valid."""
        largest = 0
        for jump in range(self.n_jumps):
            if self.rate(jump) > self.raw_rate(largest):
                largest = jump
        self.fail(BAD_RATE, largest, self.raw_rate(largest), 0.0)

    @inline_kernel
    def dependants(self, jump: int) -> Indices:
        """The jumps that `jump` disturbs, itself included. Valid until the next call."""
        known = self.dependencies.of(jump, self.scratch, self.listed)
        return self._with_readers(known) if self.written else known

    @kernel
    def _with_readers(self, known: Indices) -> Indices:
        scratch, listed, count = self.scratch, self.listed, len(known)
        for k in range(count):
            scratch[k], listed[known[k]] = known[k], True
        for slot in self.writes[: self.written]:
            if slot < len(self.readers.starts) - 1:
                for other in self.readers[slot]:
                    scratch[count] = other
                    count += not listed[other]
                    listed[other] = True
        for other in scratch[:count]:
            listed[other] = False
        return scratch[:count]

    @inline_kernel
    def ask_conditions(self, task: int, number: float) -> float:
        """Have that part of the engine do a task, if the model needs it."""
        return call(self.parts.conditions, self, task, number) if self.parts.conditions else 0.0

    @inline_kernel
    def ask_leaks(self, task: int, number: float) -> float:
        """Likewise."""
        return call(self.parts.leaks, self, task, number) if self.parts.leaks else 0.0

    @inline_kernel
    def time_of(self, now: float) -> float:
        """The `t` of a `now`."""
        return min(self.origin + (self.carry + now), self.stop)

    @inline_kernel
    def time_inside(self, now: float) -> float:
        """The same, but short of the next stop, where a table may end or an input switch."""
        return min(self.time_of(now), max(self.stop - abs(self.stop) * 2.3e-16, self.t))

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

    @kernel
    def show(self, now: float) -> None:
        """Set the continuous variables to their values at `now`, within the current ODE step."""
        if self.flow.dense.size:
            self.flow.dense.write(self.flow.dense.locate(now), self.values)

    @kernel
    def peek(self, routines: Routines, number: int, now: float) -> float:
        """What a routine would return at another time in the current ODE step."""
        return self.peek_for(number, routines, number, now)

    @kernel
    def peek_for(self, reader: int, routines: Routines, number: int, now: float) -> float:
        """The same, where `reader` is the routine's row in `leaks.read`."""
        self.visit(reader, now)
        result = routines.run(number, self.values, self.time_inside(now), self.box, self.frame)
        self.come_back(reader)
        return result

    @kernel
    def visit(self, number: int, now: float) -> None:
        """Show the flow at another time, or of the `leaks` only what one jump's rate reads."""
        self.show(now)
        if self.leaks.size:
            self.leaks.show_read(number, self.values, self.time_of(now))

    @kernel
    def come_back(self, number: int) -> None:
        self.show(self.now)
        if self.leaks.size:
            self.leaks.hide_read(number, self.values)

    @inline_kernel
    def reach(self, watched: Indices) -> float:
        """The `now` up to which these variables are known: the next stop, or their step's end."""
        if not len(watched):
            return self.limit
        reach = min(self.limit, self.flow.dense.end)
        if self.leaks.blocks.size:
            for slot in watched:
                k = self.leaks.component[slot]
                if k >= 0:
                    reach = min(reach, self.now + self.leaks.blocks.time_left(k, self.t))
            self.check_blocks()
        return reach

    @inline_kernel
    def check_blocks(self) -> None:
        """End the path if a block of the flow could not be stepped as far as it was needed."""
        solver = self.leaks.blocks.solver
        if solver.broken >= 0:
            self.fail(BLOCK_STUCK, solver.broken, self.values[solver.broken], float(solver.slides))

    @kernel
    def enclose(self, bounds: Enclosures, number: int, first: float, last: float) -> float:
        """An upper bound between two times in the current ODE step. `box[LOW]` is a lower one."""
        if len(bounds.watched[number]):
            self._put_ranges(bounds.watched[number], first, last)
        self.box[UNTIL], t = self.time_inside(last), self.time_inside(first)
        return bounds.routines.run(number, self.values, t, self.box, self.frame)

    @rare_kernel
    def _put_ranges(self, watched: Indices, first: float, last: float) -> None:
        box, dense, leaks = self.box, self.flow.dense, self.leaks
        if leaks.size:
            early, late = self.time_of(first), self.time_of(last)
        else:
            early, late = dense.locate(first), dense.locate(last)
        for slot in watched:
            k = leaks.component[slot] if leaks.size else self.flow.component[slot]
            if k < 0:
                low = high = self.values[slot]
            elif leaks.size:
                low, high = leaks.span(k, self.values, early, late)
            else:
                low, high = dense.span(k, early, late)
            box[RANGES + 2 * slot], box[RANGES + 2 * slot + 1] = low, high
