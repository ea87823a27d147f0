"""Uniformisation (Jensen 1953), for rates that are bounded in every state.

1. Give each jump a constant cap on its rate.
2. Draw the wait from the sum of the caps, and pick a jump in proportion to its cap.
3. Fire it with probability rate / cap, and go to step 2.

An event then disturbs nothing. Our addition: while the rates lie far below their caps, or if one
has none, the same table holds the rates, and the method is `DirectCR`. That choice depends only on
the past.
"""

import math
from dataclasses import dataclass

import numpy as np

from jumpkit import JumpProblem
from jumpkit.plugin import (
    REJECTED,
    Aggregator,
    Body,
    Expr,
    Floats,
    Groups,
    Interval,
    Ints,
    Program,
    Routines,
    Run,
    Scheduler,
    compile_problem,
    constant,
    emit,
    enclose,
    evaluate,
    inline_kernel,
    kernel,
    rare_kernel,
    walk,
    where,
)
from jumpkit_ssa._direct_cr import DirectCRScheduler
from jumpkit_ssa._lookahead import Lookahead
from jumpkit_ssa._shape import shape_of

_ANYTHING = Interval(constant(-1e150), constant(1e150))  # Its square is still finite.
_HIGHEST_CAP = 1e30
_FEWEST_JUMPS = 64


def _caps(program: Program) -> list[tuple[int | Ints, Expr]] | None:
    """As graphs in the parameters; None unless every rate has one."""

    def anything(leaf: Expr) -> Interval | None:
        moves = leaf.op == "load" and np.min(leaf.payload) < program.n_variables
        return _ANYTHING if moves else None

    def find() -> list[tuple[int | Ints, Expr]] | None:
        rates, caps = program.rates, []
        tabled = np.flatnonzero(rates.terms[:, 0] >= 0)
        if rates.untraced.any() or rates.computed_slots or rates.reads.lengths()[tabled].any():
            return None
        if (program.writes.items >= program.n_variables).any():
            return None
        values = program.initial_values(program.problem)
        for numbers, rate, _ in rates.pieces:
            bounds, doubt = enclose(rate, anything)
            cap = where(doubt | ~(bounds.low >= 0.0), math.inf, bounds.high)
            if not np.all(evaluate(walk([cap]), values, 0.0)[cap.key] < _HIGHEST_CAP):
                return None
            caps.append((numbers, cap))
        return caps

    return program.once(_caps, find)


@dataclass(frozen=True)
class Uniformisation(Aggregator):
    """Thin each jump against a bound that holds in every state, so that an event updates nothing.

    Choose it for many jumps whose rates saturate: servers that are busy or idle, spins that flip
    at a sigmoid rate. Exact if rates stay constant between events.

    Cost per candidate: O(1).

    Paper: Jensen (1953), Markoff chains as an aid in the study of Markoff processes.

    Example:
        >>> service = jk.JumpFamily(100, lambda i, u, p, t: min(abs(u.q[i]), 2), {"q": -1})
        >>> len(jk.solve(jk.JumpProblem(service, {"q": np.full(100, 3)}, (0, 50))).events)
        300
    """

    name = "uniformisation"
    needs_constant_rates = True

    def cost(self, problem: JumpProblem) -> float:
        program = compile_problem(problem)
        suits = program.n_jumps >= _FEWEST_JUMPS and program.rates.pieces
        return 22 + 0.5 * shape_of(problem).reads if suits and _caps(program) else math.inf

    def prepare(self, program: Program) -> Scheduler:
        bodies = [(numbers, Body(cap)) for numbers, cap in _caps(program) or ()]
        return UniformScheduler(
            table=Groups.of(program.n_jumps),
            candidates=Lookahead.of(program),
            bounds=program.once(Uniformisation, lambda: emit(bodies, program.n_jumps)),
            caps=np.zeros(program.n_jumps),
            all_capped=_caps(program) is not None,
            most_waste=1.5 + 0.7 * program.mean_degree,
        )


class UniformScheduler(DirectCRScheduler):
    """While it is `capped`, the table holds the caps.

    Attributes:
        most_waste: The candidates for each event at which the two ways cost the same.
        tried, fired: The candidates and events since the last review.
    """

    bounds: Routines
    caps: Floats
    all_capped: bool
    most_waste: float
    total: float = 0.0
    total_cap: float = 0.0
    capped: bool = True
    tried: int = 0
    fired: int = 0

    @kernel
    def start(self, run: Run) -> None:
        self.total_cap, total = 0.0, 0.0
        for jump in range(run.n_jumps):  # Step 1.
            rate = run.rate(jump)
            cap = rate if self.all_capped else math.inf
            if self.bounds.addresses[jump]:
                cap = abs(self.bounds.run(jump, run.values, run.t, run.box, run.frame))
            self.caps[jump], self.total_cap, total = cap, self.total_cap + cap, total + rate
        self._fill(run, self.total_cap < min(self.most_waste * total, _HIGHEST_CAP))

    @inline_kernel
    def propose(self, run: Run) -> float:
        if self.tried > 2 * run.n_jumps + 256:
            self._review(run)
        if not self.capped:
            self._add_up(run)
        return run.wait(self.total)  # Step 2.

    @inline_kernel
    def _add_up(self, run: Run) -> None:
        self.total = self.table.total()
        if not self.total < math.inf:
            run.blame_rates()

    @inline_kernel
    def accept(self, run: Run) -> int:
        self.tried += 1
        if self.capped and not self.candidates.deep:  # Caps stand, so a draw may be placed early.
            jump, level = self.candidates.take(self.table, run.rng)
        else:
            jump, level = self.pick(run)
        rate = run.rate(jump) if self.capped else self.table.weight(jump)
        return jump if level < rate else REJECTED  # Step 3.

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        self.fired += 1
        if not self.capped:
            for other in run.dependants(jump):
                self.table.set(other, run.rate(other))

    @rare_kernel
    def _review(self, run: Run) -> None:
        if self.capped and self.tried > 1.5 * self.most_waste * self.fired:
            self._fill(run, False)
        elif not self.capped and self.total_cap < 0.7 * self.most_waste * self.table.total():
            self._fill(run, True)
        self.tried = self.fired = 0

    @rare_kernel
    def _fill(self, run: Run, capped: bool) -> None:
        self.capped, self.tried, self.fired = capped, 0, 0
        self.table.clear()
        self.candidates.start(run.rng)
        for jump in range(run.n_jumps):
            self.table.set(jump, self.caps[jump] if capped else run.rate(jump))
        self._add_up(run)
