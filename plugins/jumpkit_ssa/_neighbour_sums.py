"""Rates that read a sum over their member's neighbours, such as `W[i] @ u.x`.

Each such sum is kept in a slot of its own. When a variable changes, every sum that holds it gains
its weight times the change, and the rates then read their slots. The table is that of `DirectCR`.
Where the sums are long, `_dense_sums` spares the rates too.
"""

import math
from dataclasses import dataclass

import numpy as np

from jumpkit import JumpProblem
from jumpkit.plugin import (
    BLOCK,
    Aggregator,
    Body,
    Floats,
    Groups,
    MemberSums,
    Program,
    Routines,
    Rows,
    Run,
    Scheduler,
    compile_problem,
    emit,
    inline_kernel,
    jumps_with,
    kernel,
    member_sums,
    prefetch,
)
from jumpkit_ssa._bracket_tables import has_own_clock
from jumpkit_ssa._dense_sums import Columns, scheduler_for
from jumpkit_ssa._direct_cr import DirectCRScheduler
from jumpkit_ssa._lookahead import FAR, MIDDLE, NEAR, Lookahead
from jumpkit_ssa._shape import shape_of
from jumpkit_ssa._signals import MOST_TURNOVER, Signals, is_small_and_whole
from jumpkit_ssa._windows import moves, reads_known_places, suits_brackets

_FEWEST_JUMPS, _FEWEST_TERMS = 32, 3  # The terms are for each jump, on average.
_MOST_TERMS = 30_000_000
_LONG_COLUMN = 24  # Sums that a signal enters, on average.
_FEW_BLOCKS = 1_000_000  # So many may be mostly empty.


def _found(program: Program) -> MemberSums | None:
    def find() -> MemberSums | None:
        rates = program.rates
        if program.n_jumps < _FEWEST_JUMPS or not suits_brackets(program):
            return None
        if (program.writes.items >= program.n_variables).any():
            return None
        if not _FEWEST_TERMS * program.n_jumps <= len(rates.reads.items) <= _MOST_TERMS:
            return None
        sums = member_sums([(x.numbers, x.rate) for x in rates.pieces], program.storage)
        program.storage.reserve(BLOCK)  # For the last block of them to overhang.
        if sums.n_terms < _FEWEST_TERMS * program.n_jumps / 2:
            return None
        if not moves(program):
            return sums
        signals = (term.variable for _, terms in sums.found for term in terms)
        if any(program.continuous[variable].any() for variable in signals):
            return None
        return sums if reads_known_places(program) else None

    return program.once(_found, find)


def _has_own_clocks(program: Program) -> bool:
    return any(has_own_clock(piece.rate, program) for piece in program.rates.pieces)


def _tables(program: Program, sums: MemberSums) -> tuple[Signals, Columns | None]:
    """The columns too, if brackets are needed or would pay."""
    signals = Signals.of(sums, program.n_variables)
    if moves(program):
        return signals, Columns.of(signals)
    if signals.targets.lengths().mean() < _LONG_COLUMN or not reads_known_places(program):
        return signals, None
    columns = Columns.of(signals)
    well_filled = len(columns.blocks.items) <= max(len(columns.places) / 2, _FEW_BLOCKS)
    return signals, columns if well_filled else None


@dataclass(frozen=True)
class NeighbourSums(Aggregator):
    """The composition-rejection method, with each member's sum over its neighbours kept up to date.

    Choose it for a process on a graph, or one coupled through a matrix. The rates may vary in time.

    Cost per event: O(d) for d neighbours, where computing their sums afresh costs O(d**2).

    Example:
        >>> ring = [[(i + k) % 100 for k in (-2, -1, 1, 2)] for i in range(100)]
        >>> catch = lambda i, u, p, t: (1 - u.ill[i]) * u.ill[ring[i]].sum()
        >>> spread = jk.JumpFamily(100, catch, {"ill": 1})
        >>> problem = jk.JumpProblem(spread, {"ill": np.arange(100) == 0}, (0, 1000))
        >>> len(jk.solve(problem, "neighbour_sums", seed=1).events)
        99
    """

    name = "neighbour_sums"
    needs_bounds = True

    def objection(self, problem: JumpProblem) -> str | None:
        if _found(compile_problem(problem)) is None:
            return (
                "it needs a family of traced rates that each sum over neighbours' variables, which "
                "no flow moves; and if they vary, no noise and no bounds of your own"
            )
        return super().objection(problem)

    def cost(self, problem: JumpProblem) -> float:
        shape, program = shape_of(problem), compile_problem(problem)
        if shape.functions <= 0.25:
            return math.inf
        if moves(program) and shape.degree < _LONG_COLUMN:
            if program.once(_has_own_clocks, lambda: _has_own_clocks(program)):
                return math.inf  # Windows of their own serve them better.
            if len(program.rates.reads.items) > _FEW_BLOCKS:
                return math.inf
        return min(30 + shape.degree, 50 + 0.1 * shape.degree)

    def prepare(self, program: Program) -> Scheduler:
        sums = _found(program)
        assert sums is not None
        signals, columns = program.once(_tables, lambda: _tables(program, sums))
        if columns:
            return scheduler_for(program, sums.rates, signals, columns)
        bodies = [(numbers, Body(rate)) for numbers, rate in sums.rates]
        return NeighbourScheduler(
            signals=signals,
            sharp=jumps_with([x for _, x in sums.rates], lambda x: np.min(x.payload) >= sums.first),
            rates=program.once(NeighbourSums, lambda: emit(bodies, program.n_jumps)),
            table=Groups.of(program.n_jumps),
            candidates=Lookahead.of(program),
            written=program.writes,
            levels=np.zeros(len(signals.routines.addresses)),
            weights=np.zeros(len(signals.factors)),
            turnover=np.zeros(sums.size),
        )


class NeighbourScheduler(DirectCRScheduler):
    """It refreshes every rate whose sum has changed.

    Attributes:
        sharp: Whether a rate has a threshold in a sum, at which its last bit may count.
        levels: The value of each signal, as the sums hold it.
        whole: Whether every weight and level has been a small whole number, so that no sum drifts.
        turnover: Otherwise, by sum: the size of what has gone through it since it was added up.
        plain: Whether every weight is 1.
    """

    signals: Signals
    sharp: bool
    rates: Routines
    written: Rows
    levels: Floats
    weights: Floats
    turnover: Floats
    whole: bool = True
    plain: bool = True

    @kernel
    def start(self, run: Run) -> None:
        signals, self.whole, self.plain = self.signals, True, True
        for signal in range(len(self.levels)):
            self.levels[signal] = self._level(run, signal)
        for term in range(len(self.weights)):
            weight = self.weights[term] = signals.weight(term, run.values)
            self.whole &= is_small_and_whole(weight)
            self.plain &= weight == 1.0
        sums = run.values[self.signals.first :]
        for k in range(len(self.turnover)):
            sums[k] = self.turnover[k] = 0.0
        for term in range(len(self.weights)):
            k, signal = signals.targets.items[term], signals.sources[term]
            sums[k] += self.weights[term] * self.levels[signal]
        self.table.clear()
        self.candidates.start(run.rng)
        for jump in range(run.n_jumps):
            self.table.set(jump, self._rate(run, jump))

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        for slot in self.written[jump]:
            self._follow(run, slot)
        for slot in run.writes[: run.written]:
            self._follow(run, slot)
        for other in run.dependants(jump):
            self.table.set(other, self._rate(run, other))

    @inline_kernel
    def _level(self, run: Run, signal: int) -> float:
        level = self.signals.routines.run(signal, run.values, run.t, run.box, run.frame)
        self.whole &= is_small_and_whole(level)
        return level

    @inline_kernel
    def _rate(self, run: Run, jump: int) -> float:
        if self.rates.addresses[jump] and (self.whole or not self.sharp):
            rate = self.rates.run(jump, run.values, run.t, run.box, run.frame)
            if 0.0 <= rate < math.inf:
                return abs(rate)
        return run.rate(jump)  # The user's own formula decides whether a rate is valid.

    @inline_kernel
    def _follow(self, run: Run, slot: int) -> None:
        sums, targets = run.values[self.signals.first :], self.signals.targets
        for signal in self.signals.of_variable[slot]:
            new = self._level(run, signal)
            change, self.levels[signal] = new - self.levels[signal], new
            if change == 0.0:
                continue
            if self.whole and self.plain:
                for k in targets[signal]:
                    sums[k] += change
                continue
            for term in range(targets.starts[signal], targets.starts[signal + 1]):
                k, added = targets.items[term], self.weights[term] * change
                sums[k] += added
                if not self.whole:
                    self.turnover[k] += abs(added) + abs(sums[k])
                    if not self.turnover[k] <= MOST_TURNOVER * abs(sums[k]):
                        sums[k] = self.signals.added_up(k, self.weights, self.levels)
                        self.turnover[k] = 0.0

    @inline_kernel
    def _prefetch(self, run: Run) -> None:
        coming, sends = self.candidates, run.dependencies.sends
        coming.prefetch_effects(run)
        prefetch(sends.starts, coming.jump(FAR))
        prefetch(self.written.starts, coming.jump(FAR))
        prefetch(sends.items, sends.starts[coming.jump(MIDDLE)])
        for slot in self.written[coming.jump(MIDDLE)]:
            prefetch(self.signals.of_variable.starts, slot)
        if run.dependencies.flat:
            for other in sends[coming.jump(NEAR)]:
                self.rates.expect(other)
                prefetch(self.table.weights, other)
        for slot in self.written[coming.jump(NEAR)]:
            for signal in self.signals.of_variable[slot]:
                prefetch(self.levels, signal)
                prefetch(self.signals.targets.items, self.signals.targets.starts[signal])
