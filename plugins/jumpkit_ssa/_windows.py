"""Brackets for rates that vary between events: the flow and the time have ranges too."""

import math
from typing import TypedDict

import numpy as np

from jumpkit.plugin import (
    LOW,
    RENEWED,
    UNRESOLVED_MASS,
    Bounds,
    Enclosures,
    Floats,
    Indices,
    Marked,
    Program,
    Run,
    TimeQueue,
    inline_kernel,
    kernel,
    rare_kernel,
    region_read,
    walk,
)
from jumpkit_ssa._bracket_tables import Brackets
from jumpkit_ssa._brackets import PRICE, Bracketed

_NARROWEST_FOR_VALIDITY = 2.0**-10  # Of the span.
_EQUATIONS_PER_BRACKET = 50  # So many are moved to a candidate in the time that a bracket takes.


def moves(program: Program) -> bool:
    """Whether anything changes between events."""
    return bool(len(program.system.slots)) or not program.constant_rates


def suits_brackets(program: Program) -> bool:
    """Whether every rate is traced, every write is seen, and any motion can be enclosed."""
    rates, effects = program.rates, program.effects
    unseen = effects.opaque & (effects.scattered == 0) & (program.owners >= 0)
    if rates.untraced.any() or unseen.any():
        return False
    return not moves(program) or (program.system.noise is None and not rates.user_bounded.any())


def reads_known_places(program: Program) -> bool:
    """Whether no rate reads the state at a computed position."""
    regions = filter(None, map(region_read, walk([x.rate for x in program.rates.pieces])))
    return all(region.start >= program.n_variables for region in regions)


class WindowParts(TypedDict):
    """The fields of `InTime`."""

    price: float
    least: Floats
    most: Floats
    flowing: Enclosures
    bounds: Bounds
    careful: Marked
    cautious: Indices
    expiries: TimeQueue


def window_parts(program: Program, brackets: Brackets, flowing: Enclosures) -> WindowParts:
    least, most = np.zeros((2, len(brackets.slots) + 1))
    return WindowParts(
        price=PRICE + len(program.system.slots) / _EQUATIONS_PER_BRACKET,
        least=least,
        most=most,
        flowing=flowing,
        bounds=Bounds.of(program),
        careful=Marked.of(program.n_jumps),
        cautious=np.zeros(program.n_jumps, np.int32),
        expiries=TimeQueue.of(program.n_jumps * bool(brackets.solitary.any())),
    )


class InTime(Bracketed):
    """After the `kept` sums come the sums over the flow, then its variables, and then the time.

    Their ranges must hold all their values in a window, which lies within the ODE's step.

    Attributes:
        least, most: By quantity, those values.
        flowing: Bounds on each sum over the flow.
        careful: The jumps whose brackets were not valid, and that have their `bounds` instead.
        cautious: Room for a copy of them.
        expiries: When the `bounds` of each solitary jump end. Those have windows of their own.
        until: The `now` at which the window ends. The next is to be `window` long.
        step: The ODE step that it lies in.
    """

    least: Floats
    most: Floats
    flowing: Enclosures
    bounds: Bounds
    careful: Marked
    cautious: Indices
    expiries: TimeQueue
    window: float = math.inf
    until: float = 0.0
    step: int = 0

    @kernel
    def start(self, run: Run) -> None:
        if run.fresh:
            self.bounds.clear()
            self.window = run.end - run.start
        self.highest = UNRESOLVED_MASS / run.coarsest_instant()
        self.careful.take()
        self.add_up_all(run)
        self._open_window(run)
        self.bracket_all(run)

    @inline_kernel
    def propose(self, run: Run) -> float:
        if self.step != run.ode_steps or run.now >= self.until:
            self._look_ahead(run)
        while self.expiries.first_time() <= run.now < run.limit and not run.has_ended():
            self._bound_alone(run, self.expiries.first())
        until = min(self.until, self.expiries.first_time())
        return min(self.next_candidate(run), until if until < run.limit else math.inf)

    @inline_kernel
    def accept(self, run: Run) -> int:
        if run.now >= self.expiries.first_time():
            return RENEWED
        if run.now < self.until:
            return self.test_candidate(run)
        self.window = min(2.0 * self.window, run.end - run.start)
        return RENEWED

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        moved = self.step != run.ode_steps or len(self.flowing.routines.addresses) > 0
        if moved:
            self._open_window(run)
        self.follow(run, jump)
        if moved:
            self._check_window(run)
        self.bracket_readers(run, jump)

    @inline_kernel
    def span(self, run: Run, k: int) -> tuple[float, float]:
        if k >= self.kept:
            return self.least[k], self.most[k]
        value = self.sum(run, k)
        return value, value

    @inline_kernel
    def rate(self, run: Run, jump: int) -> float:
        if len(self.flowing.routines.addresses):
            return run.rate(jump)
        return self.rate_from_sums(run, jump)

    @inline_kernel
    def bracket(self, run: Run, jump: int) -> None:
        if self.brackets.solitary[jump]:
            self._bound_alone(run, jump)
        else:
            self.bracket_over_ranges(run, jump)

    @rare_kernel
    def _bound_alone(self, run: Run, jump: int) -> None:
        self.expiries.set(jump, self._bound(run, jump))

    @kernel
    def _bound(self, run: Run, jump: int) -> float:
        """Take its `bounds` in place of a bracket, and return the `now` at which they end."""
        self.table.set(jump, self.bounds.renew(run, jump))
        self.lower[jump] = self.bounds.lower[jump]
        until: float = self.bounds.until[jump]
        return until

    @kernel
    def narrow(self, run: Run, k: int) -> None:
        if k >= self.kept and self.ranges.widths[k] < self.most[k] - self.least[k]:
            self._halve_window(run)
        self.renew(run, k, 0.5 * self.ranges.widths[k])

    @rare_kernel
    def pin(self, run: Run, jump: int) -> None:
        while not self.finds_bracket(run, jump):
            if self.until - run.now < _NARROWEST_FOR_VALIDITY * (run.end - run.start):
                self.until = min(self.until, self._bound(run, jump))
                self.careful.add(jump)
                return
            self._halve_window(run)
            self.cut_to_spans(run, jump)

    @rare_kernel
    def _look_ahead(self, run: Run) -> None:
        self._open_window(run)
        self._check_window(run)

    @kernel
    def _open_window(self, run: Run) -> None:
        self.step, width = run.ode_steps, max(self.window, run.instant())
        self.until = min(run.now + width, min(run.limit, run.flow.dense.end))
        self._measure(run)

    @kernel
    def _halve_window(self, run: Run) -> None:
        self.window = max(0.5 * (self.until - run.now), run.instant())
        self.until = min(self.until, run.now + self.window)
        self._measure(run)

    @rare_kernel
    def _measure(self, run: Run) -> None:
        dense, k = run.flow.dense, self.kept
        for n in range(len(self.flowing.routines.addresses)):
            self.most[k] = run.enclose(self.flowing, n, run.now, self.until)
            self.least[k] = -math.inf if run.box[LOW] == -1.0 else run.box[LOW]  # It may be NaN.
            k += 1
        if dense.size:
            first, last = dense.locate(run.now), dense.locate(self.until)
            dense.spans(first, last, self.least[k:], self.most[k:])
        k += dense.size
        self.least[k], self.most[k] = run.t, run.time_inside(self.until)

    @kernel
    def _check_window(self, run: Run) -> None:
        careful = self.careful.take()
        for n in range(len(careful)):
            self.cautious[n] = careful[n]
        for k in range(self.kept, len(self.least)):
            self.check(run, k)
        for jump in self.cautious[: len(careful)]:
            self.bracket(run, jump)
