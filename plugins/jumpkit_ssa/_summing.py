"""The schedulers of `SharedSums`: for rates that stay constant between events, and that vary."""

import math

import numpy as np

from jumpkit.plugin import (
    LOW,
    RENEWED,
    Bounds,
    Enclosures,
    Floats,
    Indices,
    Marked,
    Routines,
    Rows,
    Run,
    Struct,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit_ssa._brackets import Bracketed

_MOST_TURNOVER = 1e5  # In values of a sum of fractions. Past it, rounding may show.
_NARROWEST_FOR_VALIDITY = 2.0**-10  # Of the span.


class Terms(Struct):
    """Of the sums that only events change. Those are the first quantities.

    Attributes:
        owners: Of each term, its sum.
        readers: By variable, the terms that read it.
    """

    owners: Indices
    routines: Routines
    readers: Rows


class Summing(Bracketed):
    """It keeps each sum by increments.

    Attributes:
        held: The value of each term, as its sum holds it.
        turnover: By sum: the size of the fractions that have gone through it since it was added up.
    """

    terms: Terms
    held: Floats
    turnover: Floats

    @kernel
    def start(self, run: Run) -> None:
        self.add_up_all(run)
        self.bracket_all(run)

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        self.follow(run, jump)
        self.check_sums(run)
        self.bracket_readers(run, jump)

    @kernel
    def add_up_all(self, run: Run) -> None:
        self.whole = True
        for term in range(len(self.held)):
            self.held[term] = self.terms.routines.run(term, run.values, run.t, run.box, run.frame)
            self.whole &= self.held[term] == np.floor(self.held[term])
        for k in range(len(self.turnover)):
            self._add_up(run, k)

    @inline_kernel
    def follow(self, run: Run, jump: int) -> None:
        for slot in self.written[jump]:
            self._follow(run, slot)
        for slot in run.writes[: run.written]:
            self._follow(run, slot)

    @inline_kernel
    def check_sums(self, run: Run) -> None:
        for k in range(len(self.turnover)):
            if not self.turnover[k] <= _MOST_TURNOVER * abs(run.values[self.brackets.slots[k]]):
                self._add_up(run, k)
            self.check(run, k)

    @inline_kernel
    def _follow(self, run: Run, slot: int) -> None:
        terms, slots = self.terms, self.brackets.slots
        for term in terms.readers[slot]:
            new = terms.routines.run(term, run.values, run.t, run.box, run.frame)
            k, old, self.held[term] = terms.owners[term], self.held[term], new
            run.values[slots[k]] += new - old
            size = abs(new) + abs(old)
            if not (new == np.floor(new) and old == np.floor(old) and size < 2.0**40):
                self.turnover[k] += size + abs(run.values[slots[k]])
                self.whole = False

    @rare_kernel
    def _add_up(self, run: Run, k: int) -> None:
        total = 0.0
        for term in range(len(self.held)):
            if self.terms.owners[term] == k:
                total += self.held[term]
        run.values[self.brackets.slots[k]], self.turnover[k] = total, 0.0


class SummingInTime(Summing):
    """The other quantities are the sums over the flow, then its variables, and then the time.

    Their ranges must hold all their values in a window, which lies within the ODE's step.

    Attributes:
        least, most: By quantity, those values.
        flowing: Bounds on each sum over the flow.
        careful: The jumps whose brackets were not valid, and that have their `bounds` instead.
        until: The `now` at which the window ends. The next is to be `window` long.
        step: The ODE step that it lies in.
    """

    least: Floats
    most: Floats
    flowing: Enclosures
    bounds: Bounds
    careful: Marked
    cautious: Indices
    window: float = math.inf
    until: float = 0.0
    step: int = 0

    @kernel
    def start(self, run: Run) -> None:
        if run.fresh:
            self.bounds.clear()
            self.window = run.end - run.start
        self.careful.take()
        self.add_up_all(run)
        self._open_window(run)
        self.bracket_all(run)

    @inline_kernel
    def propose(self, run: Run) -> float:
        if self.step != run.ode_steps or run.now >= self.until:
            self._look_ahead(run)
        return min(self.next_candidate(run), self.until if self.until < run.limit else math.inf)

    @inline_kernel
    def accept(self, run: Run) -> int:
        if run.now < self.until:
            return self.test_candidate(run)
        self.window = min(2.0 * self.window, run.end - run.start)
        return RENEWED

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        self.follow(run, jump)
        moved = self.step != run.ode_steps or len(self.flowing.routines.addresses) > 0
        if moved:
            self._open_window(run)
        self.check_sums(run)
        if moved:
            self._check_window(run)
        self.bracket_readers(run, jump)

    @inline_kernel
    def span(self, run: Run, k: int) -> tuple[float, float]:
        if k >= len(self.turnover):
            return self.least[k], self.most[k]
        value = run.values[self.brackets.slots[k]]
        return value, value

    @inline_kernel
    def rate(self, run: Run, jump: int) -> float:
        if len(self.flowing.routines.addresses):
            return run.rate(jump)
        return self.rate_from_sums(run, jump)

    @kernel
    def narrow(self, run: Run, k: int) -> None:
        if k >= len(self.turnover) and self.ranges.widths[k] < self.most[k] - self.least[k]:
            self._halve_window(run)
        self.renew(run, k, 0.5 * self.ranges.widths[k])

    @rare_kernel
    def pin(self, run: Run, jump: int) -> None:
        while not self.finds_bracket(run, jump):
            if self.until - run.now < _NARROWEST_FOR_VALIDITY * (run.end - run.start):
                self.table.set(jump, self.bounds.renew(run, jump))
                self.lower[jump] = self.bounds.lower[jump]
                self.until = min(self.until, self.bounds.until[jump])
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
        dense, k = run.flow.dense, len(self.turnover)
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
        for k in range(len(self.turnover), len(self.least)):
            self.check(run, k)
        for jump in self.cautious[: len(careful)]:
            self.bracket(run, jump)
