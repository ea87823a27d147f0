"""`Run`: a path in progress, as an aggregator sees it."""

import math

from jumpkit._compiler.codegen.emit import Routines
from jumpkit._engine.foresight import Foresight
from jumpkit._engine.tables import (
    BAD_RATE,
)
from jumpkit._native.primitives import prefetch
from jumpkit._native.struct import (
    Floats,
    Indices,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit._ode.flow import ERROR_IN_ATOLS, ERROR_IN_RTOLS

REJECTED, RENEWED = -1, -2
"""What `accept` returns for a candidate that was turned down, or that only ended a window."""

RESOLUTION = 2.0**28
"""The most mean waiting times that `now` may hold before the clock is set back to zero."""

_STEEPEST_POLE = 0.99


class Run(Foresight):
    """The state of one path.

    Aggregators keep time by `now`, which counts from an `origin` that the stepper moves up whenever
    a waiting time could get lost in rounding. `t` is the time that the model's functions see.

    Aggregators may use the methods, and read any field: above all `values`, `now`, `t`, `limit`,
    `fresh`, `rng`, `frame`, `flow`, `box`, `effects` and `n_jumps`. Only the stepper sets them.
    A scheduler that applies events itself changes `values`, and calls `count`.
    """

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
