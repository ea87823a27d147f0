"""Rates that read a sum over the whole population, such as `u.x.sum()` or `u.x.mean()`.

The sum is kept by increments, in a slot of its own, and has a range as a variable has in RSSA. Its
readers are bracketed over that range, so that it can move without any of them being refreshed.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jumpkit import JumpProblem
from jumpkit.plugin import (
    LOW,
    RANGES,
    REJECTED,
    Aggregator,
    Body,
    Expr,
    Floats,
    Groups,
    Indices,
    Ints,
    Pairs,
    Program,
    Routines,
    Rows,
    Run,
    Scheduler,
    compile_problem,
    emit,
    enclosures,
    inline_kernel,
    jumps_with,
    kernel,
    rare_kernel,
    slots_read,
    without_shared_sums,
)
from jumpkit_ssa._lookahead import Lookahead

_FEWEST_READERS = 32
_FIRST_WIDTH = 0.02  # Of a sum's value.
_ROUNDING = 1e-9  # The least width, so that rounding decides no bracket.
_MOST_TURNOVER = 1e5  # In values of a sum of fractions. Past it, rounding may show.


class _Tables(NamedTuple):
    """What every work space shares."""

    slots: Ints  # Of each sum.
    owners: Indices  # Of each term, its sum.
    terms: Routines
    rates: Routines
    brackets: Routines
    terms_of: Rows  # By variable, the terms that read it.
    readers: Rows  # By variable, and then by sum, the jumps that read it.
    sums_of: Rows  # By jump.
    sharp: bool  # Whether a rate has a threshold in a sum, at which its last bit may count.


def _found(program: Program) -> Any:
    """The rates with a slot in place of each long sum, and the terms by slot; or None."""

    def find() -> Any:
        rates, effects = program.rates, program.effects
        unseen = effects.opaque & (effects.scattered == 0) & (program.owners >= 0)
        if program.n_jumps < _FEWEST_READERS or rates.untraced.any() or unseen.any():
            return None
        if len(program.system.slots) or not program.constant_rates:
            return None
        graphs, sums = without_shared_sums([piece.rate for piece in rates.pieces], program.storage)
        pieces = [(piece.numbers, x) for piece, x in zip(rates.pieces, graphs, strict=True)]
        changed = zip(rates.pieces, graphs, strict=True)
        readers = sum(np.size(piece.numbers) for piece, x in changed if x is not piece.rate)
        reads = [read for _, x in pieces for read in slots_read([x])]
        computed = any(
            np.any((first < last) & (first < program.n_variables)) for _, first, last in reads
        )
        return None if computed or readers < _FEWEST_READERS else (pieces, sums)

    return program.once(_found, find)


def _tables(program: Program) -> _Tables:
    (pieces, sums), count, variables = _found(program), program.n_jumps, program.n_variables
    tabled = np.flatnonzero(program.rates.terms[:, 0] >= 0).tolist()
    pieces = pieces + [(jump, program.rates.expression(jump)) for jump in tabled]
    terms: list[Expr] = [term for each in sums.values() for term in each]
    place = np.full(program.storage.size, -1)
    place[:variables], place[list(sums)] = np.arange(variables), variables + np.arange(len(sums))

    def readers_of(graphs: Any) -> Any:
        pairs = Pairs(2)
        for numbers, graph in graphs:
            for _, slot, _ in slots_read([graph]):
                pairs.add(place[slot], numbers)
        places, numbers = pairs.columns()
        return places[places >= 0], numbers[places >= 0]

    places, jumps = readers_of(pieces)
    of_sums = places >= variables
    return _Tables(
        slots=np.array(list(sums)),
        owners=np.repeat(np.arange(len(sums), dtype=np.int32), list(map(len, sums.values()))),
        terms=emit(enumerate(map(Body, terms)), len(terms)),
        rates=emit([(numbers, Body(graph)) for numbers, graph in pieces], count),
        brackets=enclosures(pieces, count, place >= variables).routines,
        terms_of=Rows.from_pairs(variables, *readers_of(enumerate(terms))),
        readers=Rows.from_pairs(variables + len(sums), places, jumps),
        sums_of=Rows.from_pairs(count, jumps[of_sums], places[of_sums] - variables),
        sharp=jumps_with(
            [x for _, x in pieces], lambda x: np.ndim(x.payload) == 0 and x.payload in sums
        ),
    )


@dataclass(frozen=True)
class SharedSums(Aggregator):
    """The composition-rejection method, with RSSA's brackets for the sums that many rates read.

    Choose it for a population whose members compete through a total or a mean. Exact if rates
    stay constant between events.

    Cost per event: O(d) for the d jumps that read a changed variable other than through such a sum.

    Paper: for the brackets, Thanh, Priami & Zunino (2014), doi:10.1063/1.4896985.

    Example:
        >>> deaths = jk.JumpFamily(50, lambda i, u, p, t: u.x[i] * u.x.sum(), {"x": -1})
        >>> jk.solve(jk.JumpProblem(deaths, {"x": np.full(50, 3)}, (0, 1))).aggregator
        'shared_sums'
    """

    name = "shared_sums"
    needs_constant_rates = True

    def objection(self, problem: JumpProblem) -> str | None:
        if reason := super().objection(problem):
            return reason
        if _found(compile_problem(problem)) is None:
            return "it needs traced rates, of which many read one long sum, and no flow"
        return None

    def cost(self, problem: JumpProblem) -> float:
        dense = compile_problem(problem).mean_degree >= _FEWEST_READERS / 2
        return 20.0 if dense else math.inf

    def prepare(self, program: Program) -> Scheduler:
        tables = program.once(_tables, lambda: _tables(program))
        widths, turnover, waste, age = np.zeros((4, len(tables.slots)))
        return Summing(
            **tables._asdict(),
            written=program.writes,
            table=Groups.of(program.n_jumps),
            candidates=Lookahead.of(program),
            box=np.zeros(RANGES + 2 * program.storage.size),
            lower=np.zeros(program.n_jumps),
            parts=np.zeros(len(tables.owners)),
            widths=widths,
            turnover=turnover,
            waste=waste,
            age=age,
        )


class Summing(Scheduler):
    """A sum's range widens if it is left soon, and narrows once its rejections have cost as much
    as new brackets would. Ranges depend on the past alone, so the law is exact.

    Attributes:
        parts: The value of each term, as its sum holds it.
        turnover: By sum: the size of the fractions that have gone through it since it was added up.
        waste, age: By sum: the rejections, and its own changes, since it was given its range.
    """

    slots: Ints
    owners: Indices
    terms: Routines
    rates: Routines
    brackets: Routines
    terms_of: Rows
    readers: Rows
    sums_of: Rows
    sharp: bool
    written: Rows
    table: Groups
    candidates: Lookahead
    box: Floats
    lower: Floats
    parts: Floats
    widths: Floats
    turnover: Floats
    waste: Floats
    age: Floats
    total: float = 0.0
    whole: bool = True  # Whether every term has been a whole number, so that the sums are exact.

    @kernel
    def start(self, run: Run) -> None:
        self.whole = True
        for term in range(len(self.parts)):
            self.parts[term] = self.terms.run(term, run.values, run.t, self.box, run.frame)
            self.whole &= self.parts[term] == np.floor(self.parts[term])
        for k in range(len(self.slots)):
            self._add_up(run, k)
            if run.fresh:
                self.widths[k] = _FIRST_WIDTH * abs(run.values[self.slots[k]])
            self._centre(run, k, self.widths[k])
        self.table.clear()
        self.candidates.start(run.rng)
        for jump in range(run.n_jumps):
            self._bracket(run, jump)

    @inline_kernel
    def propose(self, run: Run) -> float:
        self.total = self.table.total()
        if not self.total < math.inf:
            run.blame_rates()
            return math.inf
        return run.wait(self.total)

    @inline_kernel
    def accept(self, run: Run) -> int:
        jump, level = self.candidates.take(self.table, run.rng)
        if level < self.lower[jump]:
            return jump
        if level >= self.table.weight(jump):
            return REJECTED
        if level < self._rate(run, jump):
            return jump
        for k in self.sums_of[jump]:
            self.waste[k] += 1.0
            if self.waste[k] > len(self._readers_of_sum(k)):
                self._renew(run, k, 0.5 * self.widths[k])
        return REJECTED

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        changed = run.writes[: run.written]
        for slot in self.written[jump]:
            self._follow(run, slot)
        for slot in changed:
            self._follow(run, slot)
        for k in range(len(self.slots)):
            self._check(run, k)
        for slot in self.written[jump]:
            for other in self.readers[slot]:
                self._bracket(run, other)
        for slot in changed:
            for other in self.readers[slot]:
                self._bracket(run, other)

    @inline_kernel
    def _rate(self, run: Run, jump: int) -> float:
        if self.sharp and not self.whole:
            return run.raw_rate(jump)
        return self.rates.run(jump, run.values, run.t, self.box, run.frame)

    @inline_kernel
    def _follow(self, run: Run, slot: int) -> None:
        for term in self.terms_of[slot]:
            new, k = self.terms.run(term, run.values, run.t, self.box, run.frame), self.owners[term]
            old, self.parts[term] = self.parts[term], new
            run.values[self.slots[k]] += new - old
            self.age[k] += 1.0
            size = abs(new) + abs(old)
            if not (new == np.floor(new) and old == np.floor(old) and size < 2.0**40):
                self.turnover[k] += size + abs(run.values[self.slots[k]])
                self.whole = False

    @inline_kernel
    def _check(self, run: Run, k: int) -> None:
        slot = self.slots[k]
        if not self.turnover[k] <= _MOST_TURNOVER * abs(run.values[slot]):
            self._add_up(run, k)
        value = run.values[slot]
        beyond = max(self.box[RANGES + 2 * slot] - value, value - self.box[RANGES + 2 * slot + 1])
        if not beyond <= 0.0:
            soon = self.age[k] < 8 * len(self._readers_of_sum(k))
            self._renew(run, k, (2.0 if soon else 1.0) * max(self.widths[k], beyond))

    @rare_kernel
    def _add_up(self, run: Run, k: int) -> None:
        total = 0.0
        for term in range(len(self.parts)):
            if self.owners[term] == k:
                total += self.parts[term]
        run.values[self.slots[k]], self.turnover[k] = total, 0.0

    @inline_kernel
    def _readers_of_sum(self, k: int) -> Indices:
        return self.readers[len(self.terms_of.starts) - 1 + k]

    @rare_kernel
    def _renew(self, run: Run, k: int, width: float) -> None:
        self._centre(run, k, width)
        for jump in self._readers_of_sum(k):
            self._bracket(run, jump)

    @kernel
    def _centre(self, run: Run, k: int, width: float) -> None:
        """Give a sum a range, which does not reach zero unless the sum is there."""
        value, place = run.values[self.slots[k]], RANGES + 2 * self.slots[k]
        width = max(width, _ROUNDING * abs(value))
        width = min(width, 0.5 * abs(value)) if width < math.inf else 0.0
        self.box[place], self.box[place + 1] = value - width, value + width
        self.widths[k], self.waste[k], self.age[k] = width, 0.0, 0.0

    @inline_kernel
    def _bracket(self, run: Run, jump: int) -> None:
        upper = self.brackets.run(jump, run.values, run.t, self.box, run.frame)
        self.lower[jump] = self.box[LOW]
        if self.box[LOW] >= 0.0 and upper < math.inf:
            self.table.set(jump, abs(upper))
        else:
            self._pin(run, jump)

    @rare_kernel
    def _pin(self, run: Run, jump: int) -> None:
        """For a rate that may be invalid within the ranges: narrow them to points, and check it."""
        for k in self.sums_of[jump]:
            place = RANGES + 2 * self.slots[k]
            self.box[place] = max(self.box[place], run.values[self.slots[k]])
            self.box[place + 1] = min(self.box[place + 1], run.values[self.slots[k]])
            self.widths[k] = 0.0
        rate = self._rate(run, jump)
        self.lower[jump] = abs(rate) if 0.0 <= rate < math.inf else run.rate(jump)
        self.table.set(jump, self.lower[jump])
