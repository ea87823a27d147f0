"""Sums over leaks that share one time constant, such as `u.v.mean()`. Each is itself a leak.

So is a sum that only events change, with a rate of decay of 0.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jumpkit.plugin import (
    Body,
    Expr,
    Floats,
    Forms,
    Indices,
    Ints,
    Pairs,
    Program,
    Routines,
    Rows,
    Run,
    Struct,
    after,
    constant,
    emit,
    inline_kernel,
    jumps_with,
    kernel,
    leaks_of,
    rare_kernel,
    reads_any,
    slots_named,
    slots_read,
    without_shared_sums,
)

_VALUE, _SINCE, _A, _B, _WIDTH = range(5)
_MOST_TURNOVER = 1e5  # In values of a sum. Past it, rounding may show.


class _Term(NamedTuple):
    """A part of the sum numbered `owner`: `weight * x + offset`, for a component `x` or none."""

    owner: int
    component: int
    weight: Expr
    offset: Expr


class Tables(Struct):
    """What every work space shares.

    Attributes:
        slots: Of each sum, from which the `rates` read it.
        read: By jump, the components that such a rate still reads.
        terms_of: By variable.
        owners, components: By term, its sum; and its component, or -1.
    """

    slots: Ints
    rates: Routines
    read: Rows
    terms: Routines
    terms_of: Rows
    owners: Indices
    components: Indices


def tables_of(program: Program) -> Tables:
    """They hold no sum, unless all the long ones in the rates are of that kind."""

    def build() -> Tables:
        pieces, count, flow = program.rates.pieces, program.n_jumps, program.system.slots
        rates, sums = without_shared_sums([x.rate for x in pieces], program.storage)
        sharp = jumps_with(rates, lambda x: np.ndim(x.payload) == 0 and x.payload in sums)
        terms = _terms(program, list(sums.values())) if sums and not sharp else []
        graphs = [(x.numbers, rate) for x, rate in zip(pieces, rates, strict=True) if terms]
        reads = Pairs(2)
        for numbers, rate in graphs:
            for _, first, last in slots_read([rate]):
                if np.any(first < last) and np.min(first) < program.n_variables:
                    terms = []
                reads.add(numbers, first)
        (jumps, slots), readers = reads.columns().astype(np.int64), Pairs(2)
        for k, term in enumerate(terms):
            moved = slots_named([term.offset]) if term.component < 0 else flow[[term.component]]
            readers.add(moved[moved < program.n_variables], k)
        bodies = [Body(term.weight, [(0, term.offset)]) for term in terms]
        return Tables(
            slots=np.array(list(sums) if terms else [], np.int64),
            rates=emit([(numbers, Body(rate)) for numbers, rate in graphs], count * bool(graphs)),
            read=program.system.components_of(count, jumps, slots),
            terms=emit(enumerate(bodies), len(terms)),
            terms_of=readers.rows(program.n_variables),
            owners=np.array([term.owner for term in terms], np.int32),
            components=np.array([term.component for term in terms], np.int32),
        )

    return program.once(Tables, build)


def _terms(program: Program, sums: list[list[Expr]]) -> list[_Term]:
    """Nothing, unless each sum is of that kind, and no event changes a weight or an equation."""
    if program.effects.opaque[program.owners >= 0].any():
        return []
    leaks, flow = leaks_of(program), program.system.slots
    lines = {int(k): (a, b) for k, a, b in leaks.lines} if leaks and program.system.traced else {}
    forms, terms, constants = Forms(program.continuous), [], []
    for owner, parts in enumerate(sums):
        decays = set()
        for part in parts:
            if (form := forms.of(part)) is None or len(form.slots) > bool(lines):
                return []
            term = _Term(owner, -1, constant(0.0), form.offset)
            for key, slot in form.slots.items():
                term = _Term(owner, int(flow.searchsorted(slot)), form.weights[key], form.offset)
                constants += [term.weight, term.offset, *lines[term.component]]
            decays.add(lines[term.component][0].key if form.slots else None)
            terms.append(term)
        if len(decays) > 1:
            return []
    return [] if reads_any(constants, np.ones(program.n_variables, bool)) else terms


class Totals(Struct):
    """Each sum, and each term, follows `x' = a x + b` from its `value` at the time `since`.

    Attributes:
        sums, terms: For each, those four numbers.
        turnover: By sum, the size of what has gone through it since it was added up.
    """

    tables: Tables
    written: Rows
    sums: Floats
    terms: Floats
    turnover: Floats

    @classmethod
    def of(cls, program: Program) -> Self:
        tables = tables_of(program)
        return cls(
            tables=tables,
            written=program.writes,
            sums=np.zeros(_WIDTH * len(tables.slots)),
            terms=np.zeros(_WIDTH * len(tables.owners)),
            turnover=np.zeros(len(tables.slots)),
        )

    @rare_kernel
    def add_up(self, run: Run) -> None:
        for k in range(len(self.turnover)):
            line = self.sums[_WIDTH * k :]
            line[_VALUE], line[_SINCE], line[_B], self.turnover[k] = 0.0, run.t, 0.0, 0.0
        for term in range(len(self.tables.owners)):
            own, line = self._take_up(run, term), self.sums[_WIDTH * self.tables.owners[term] :]
            line[_VALUE] += own[_VALUE]
            line[_A], line[_B] = own[_A], line[_B] + own[_B]

    @rare_kernel
    def follow(self, run: Run, jump: int) -> None:
        """Take in what `jump` has changed."""
        for slot in self.written[jump]:
            for term in self.tables.terms_of[slot]:
                k, old = self.tables.owners[term], _now(self.terms[_WIDTH * term :], run.t)
                line, new = self.sums[_WIDTH * k :], self._take_up(run, term)[_VALUE]
                line[_VALUE], line[_SINCE] = _now(line, run.t) + (new - old), run.t
                self.turnover[k] += abs(old) + abs(new) + abs(line[_VALUE])

    @rare_kernel
    def rate(self, run: Run, jump: int) -> float:
        """The rate of `jump` now; or NaN, if only the user's own formula can tell."""
        tables = self.tables
        if not tables.rates.addresses[jump]:
            return math.nan
        for k in range(len(self.turnover)):
            total = _now(self.sums[_WIDTH * k :], run.t)
            if not self.turnover[k] <= _MOST_TURNOVER * abs(total):
                self.add_up(run)
                total = self.sums[_WIDTH * k + _VALUE]
            run.values[tables.slots[k]] = total
        run.leaks.bring(tables.read[jump], run.values, run.t)
        rate = tables.rates.run(jump, run.values, run.t, run.box, run.frame)
        return rate if 0.0 <= rate < math.inf else math.nan

    @kernel
    def _take_up(self, run: Run, term: int) -> Floats:
        k, line = self.tables.components[term], self.terms[_WIDTH * term :]
        weight = self.tables.terms.run(term, run.values, run.t, run.box, run.frame)
        x, a, b, offset = 0.0, 0.0, 0.0, run.box[0]
        if k >= 0:
            x, (a, b) = run.leaks.value(k, run.values, run.t), run.leaks.line(k)
        line[_VALUE], line[_SINCE] = weight * x + offset, run.t
        line[_A], line[_B] = a, weight * b - a * offset
        return line


@inline_kernel
def _now(line: Floats, t: float) -> float:
    return after(line[_VALUE], line[_A], line[_B], -line[_B] / line[_A], t - line[_SINCE])
