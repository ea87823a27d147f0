"""The scheduler of inversion: an event is where an integrated rate reaches an exponential level."""

import math
import operator
from typing import Any, Self

import numpy as np

from jumpkit.plugin import (
    REJECTED,
    Body,
    Expr,
    Flags,
    Floats,
    Ints,
    Program,
    Routines,
    Run,
    Scheduler,
    TimeQueue,
    constant,
    emit_packed,
    inline_kernel,
    kernel,
    to_bits,
    where,
)

MOST_VARYING = 10_000
"""The most rates that may vary. Their sum is compiled as one routine."""

# The integrator's tolerance is relative, so neither an integral nor the time may grow for ever.
_LARGEST_INTEGRAL, _MOST_WAITS = 16.0, 256.0
_FEWEST_STEPS = 64  # Where the rates are flat, steps would grow until they miss even a broad pulse.
_EVENTS_PER_STEP = 2.0  # The most that a step of CHV may expect, phantom ones included.


def varying_jumps(program: Program) -> Ints:
    """The jumps whose rates enter the ODE."""
    return program.once(varying_jumps, lambda: np.flatnonzero(program.rates.varying))


def too_many_rates(program: Program) -> str | None:
    """An aggregator's objection, if `program` is past the limit."""
    count = len(varying_jumps(program))
    if count <= MOST_VARYING:
        return None
    return f"it integrates at most {MOST_VARYING:,} rates that vary, and there are {count:,}"


def _rates(program: Program) -> list[Expr]:
    jumps = varying_jumps(program).tolist()
    return program.once(_rates, lambda: [program.rates.expression(jump) for jump in jumps])


def integrands(program: Program) -> list[Expr]:
    """The varying rates, with 0 for one that is negative or NaN.

    A trial step may stray where a rate is not valid, though the path never goes there. If the path
    does, the kink draws a step's end to the spot, and `Clocks` finds the rate at fault.
    """
    return [where(rate > 0.0, rate, 0.0) for rate in _rates(program)]


def without_poles(integrand: Expr) -> Expr:
    """0 at an instant at which it is infinite."""
    return where(integrand < math.inf, integrand, 0.0)


def total(terms: list[Expr]) -> Expr:
    """A sum by halves, whose additions need not wait for each other, and can share a vector."""
    while half := len(terms) // 2:
        terms = [*map(operator.add, terms[:half], terms[half:]), *terms[2 * half :]]
    return terms[0]


class Clocks(Scheduler):
    """Watches the ODE's last `len(levels)` components: one for all the varying jumps, or one each.

    Jumps whose rates are constant between events stay out of the ODE, in a next-reaction queue.
    """

    jumps: Ints
    varying: Flags
    evaluate: Routines
    rates: Floats  # Of `jumps`, when they were last measured.
    levels: Floats
    queue: TimeQueue
    steady_rates: Floats
    phantom_slot: int = -1
    phantom: float = 0.0  # The rate of events that are discarded.
    searched: int = -1  # The ODE step in which `crossing` was found.
    crossing: float = math.inf
    clock: int = 0

    @classmethod
    def of(cls, program: Program, clocks: int, **more: Any) -> Self:
        """A work space for this many clocks."""
        jumps, rates = varying_jumps(program), _rates(program)
        body = Body(total(rates or [constant(0.0)]), list(enumerate(rates)))
        return cls(
            jumps=jumps,
            varying=program.rates.varying,
            evaluate=program.once(Clocks, lambda: emit_packed(body)),
            rates=np.zeros(len(jumps)),
            levels=np.zeros(clocks if len(jumps) else 0),
            queue=TimeQueue.of(program.n_jumps),
            steady_rates=np.zeros(program.n_jumps),
            **more,
        )

    @kernel
    def prime(self, run: Run) -> None:
        slots = run.flow.dense.slots
        for slot in slots[len(slots) - len(self.levels) :]:
            run.values[slot] = 0.0
        flow, span = run.flow, max(run.end - run.start, 1e-290)
        if flow.max_step == math.inf and flow.dt == 0.0 and len(self.levels) > 0:
            flow.max_step = span / _FEWEST_STEPS
        if self.phantom_slot >= 0:
            self.phantom = _EVENTS_PER_STEP / min(span, flow.max_step)
            run.values[self.phantom_slot] = self.phantom

    @kernel
    def start(self, run: Run) -> None:
        for clock in range(len(self.levels)):
            self.levels[clock] = run.rng.standard_exponential()
        for jump in range(run.n_jumps):
            if not self.varying[jump]:
                self.steady_rates[jump] = run.rate(jump)
                self.queue.set(jump, run.wait(self.steady_rates[jump]))
        self.searched = -1

    @inline_kernel
    def propose(self, run: Run) -> float:
        if self.searched != run.ode_steps and len(self.levels) > 0:
            self._search(run)
        return min(self.crossing, self.queue.first_time())

    @inline_kernel
    def accept(self, run: Run) -> int:
        if self.crossing < self.queue.first_time():
            jump = self._choose(run)
        else:
            jump = self.queue.first()
            self.steady_rates[jump] = math.nan  # Its time is spent, and must be drawn anew.
        if jump >= 0 and len(self.levels) > 0:
            self._rewind(run, jump)
        return jump

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        if len(self.jumps) == run.n_jumps:
            return
        for other in run.dependants(jump):
            if not self.varying[other]:
                old, new = self.steady_rates[other], run.rate(other)
                if new != old:
                    self.steady_rates[other] = new
                    self.queue.set(other, run.rescale(self.queue.times[other], old, new))

    @kernel
    def _search(self, run: Run) -> None:
        """Find the first crossing in the current ODE step."""
        dense, theta = run.flow.dense, math.inf
        first = dense.size - len(self.levels)
        for clock in range(len(self.levels)):
            k, level = first + clock, self.levels[clock]
            if max(dense.coefficients[k], dense.value(k, min(theta, 1.0))) >= level:
                theta, self.clock = min(theta, dense.solve(k, level, 0.0)), clock
        self.crossing = max(dense.time_at(theta), run.now) if theta <= 1.0 else math.inf
        if self.crossing >= run.limit:  # No event will check the rates in this step.
            self._measure(run)
        self.searched = run.ode_steps

    @kernel
    def _measure(self, run: Run) -> float:
        """Compute and check the varying rates now, and return their sum."""
        rates, worst = self.rates, np.uint64(0)
        total = self.evaluate.run(0, run.values, run.t, rates, run.frame)
        for k in range(len(rates)):  # As bits, a negative rate or a NaN lies above infinity.
            worst = max(worst, to_bits(rates[k]))
        if worst < to_bits(math.inf):
            return total
        total = 0.0
        for k in range(len(rates)):
            if not 0.0 <= rates[k] < math.inf:
                rates[k] = run.rate(self.jumps[k])
            total += rates[k]
        return total

    @kernel
    def _choose(self, run: Run) -> int:
        """The jump that the clock has rung for. One whose rate is now 0 never fires."""
        self.levels[self.clock] += run.rng.standard_exponential()
        self.searched, total = -1, self._measure(run)
        if total * run.now > _MOST_WAITS + run.n_jumps:
            run.restart()
        if len(self.levels) > 1:
            return self.jumps[self.clock] if self.rates[self.clock] > 0.0 else REJECTED  # type: ignore[no-any-return]
        draw = run.rng.random() * (total + self.phantom)
        for k in range(len(self.rates)):
            draw -= self.rates[k]
            if draw < 0.0:
                return self.jumps[k]  # type: ignore[no-any-return]
        return REJECTED

    @kernel
    def _rewind(self, run: Run, jump: int) -> None:
        """Set the integrals back to zero, if `jump` restarts the ODE anyway or they are large."""
        dense, restart = run.flow.dense, run.effects.restarts[jump]
        first = dense.size - len(self.levels)
        for k in range(first, dense.size):
            restart |= dense.coefficients[k] > _LARGEST_INTEGRAL
        if restart:
            for clock in range(len(self.levels)):
                self.levels[clock] -= run.values[dense.slots[first + clock]]
                run.values[dense.slots[first + clock]] = 0.0
            run.flow.restarted = True
