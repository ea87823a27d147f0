"""The schedulers of `SharedSums`."""

import numpy as np

from jumpkit.plugin import (
    Floats,
    Indices,
    Routines,
    Rows,
    Run,
    Struct,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit_ssa._brackets import Bracketed
from jumpkit_ssa._signals import MOST_TURNOVER
from jumpkit_ssa._windows import InTime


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
    def add_up_all(self, run: Run) -> None:
        self.whole = True
        for term in range(len(self.held)):
            self.held[term] = self.terms.routines.run(term, run.values, run.t, run.box, run.frame)
            self.whole &= self.held[term] == np.floor(self.held[term])
        for k in range(len(self.turnover)):
            self._add_up(run, k)

    @inline_kernel
    def check_sums(self, run: Run) -> None:
        for k in range(len(self.turnover)):
            if not self.turnover[k] <= MOST_TURNOVER * abs(run.values[self.brackets.slots[k]]):
                self._add_up(run, k)
            self.check(run, k)

    @inline_kernel
    def follow_variable(self, run: Run, slot: int) -> None:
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


class SummingInTime(InTime, Summing):
    """The same, for rates that vary between events."""
