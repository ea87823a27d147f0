"""Extrande: the direct method with an extra reaction that does nothing, for rates that vary.

Voliotis, Thomas, Grima & Bowsher (2016), doi:10.1371/journal.pcbi.1004923. At the time t:

1. Choose a horizon, and bound the sum of the rates up to it by B.
2. Draw a wait from the exponential distribution with rate B.
3. If it passes the horizon, go there, and return to step 1.
4. Otherwise go on by the wait, and draw a level from 0 to B. If the level falls within a jump's
   rate, fire that jump; if not, the extra reaction has fired. Return to step 1.

Our speed-ups: each jump has its own share of B, so that step 4 needs only one rate; `_horizon`
makes step 1 cheap; and an ensemble runs in lanes.
"""

import math
from dataclasses import dataclass

from jumpkit import JumpProblem
from jumpkit.plugin import (
    REJECTED,
    RENEWED,
    STEADY,
    Aggregator,
    Batch,
    Bounds,
    Program,
    Request,
    Run,
    Scheduler,
    compile_problem,
    inline_kernel,
    kernel,
    rare_kernel,
    walk,
)
from jumpkit_ssa._draws import EVENTS, GROUP, Draws
from jumpkit_ssa._horizon import (
    CREDIT,
    CREDIT_PER_EVENT,
    FULL_CREDIT,
    UNTIL,
    Horizon,
    envelope_of,
    has_envelope,
)
from jumpkit_ssa._lane_events import suits_lanes
from jumpkit_ssa._lockstep import in_lockstep

_LARGEST_RATES = 400  # Nodes. A neural network is bounded better over windows of its own.
_MOST_JUMPS_ALONE = 12  # For a single path. Past that, `coevolve` bounds far fewer rates.
_CAREFUL_CANDIDATES = 256  # After a search for a horizon has failed, until the next.


@dataclass(frozen=True)
class Extrande(Aggregator):
    """Thin the direct method, against bounds that hold up to a horizon.

    Choose it for up to a few dozen jumps whose rates follow the time, a table, or a linear flow
    with no feedback. It derives the bounds, and runs the paths of an ensemble in the lanes
    of the processor's vector registers.

    Cost per candidate: O(M) for M jumps.

    Paper: Voliotis, Thomas, Grima & Bowsher (2016), doi:10.1371/journal.pcbi.1004923.

    Args:
        lockstep: Bypass the stepper where that is possible. The paths are the same either way.

    Example:
        >>> arrival = jk.Jump(lambda u, p, t: 2 + np.sin(t), {"N": 1})
        >>> problem = jk.JumpProblem([arrival], {"N": 0}, (0, 10))
        >>> jk.ensemble(problem, 100, "extrande", seed=1, saveat=[10])["N"].shape
        (100, 1)
    """

    lockstep: bool = True
    name = "extrande"
    needs_bounds = True
    solves_leaks = True
    paths_together = 16 * GROUP
    samples_from_starts = True

    def objection(self, problem: JumpProblem) -> str | None:
        program = compile_problem(problem)
        if program.once(has_envelope, lambda: has_envelope(program)):
            return None
        return (
            "it needs a few dozen jumps at most, traced and with no bounds of your own, and no "
            "flow but a linear one with no feedback"
        )

    def cost(self, problem: JumpProblem) -> float:
        return self.ensemble_cost(problem) if problem.n_jumps <= _MOST_JUMPS_ALONE else math.inf

    def ensemble_cost(self, problem: JumpProblem) -> float:
        program = compile_problem(problem)
        moves = len(program.system.slots) or not program.constant_rates
        if not moves or self.objection(problem) or not suits_lanes(program, thinned=True):
            return math.inf
        size = program.once(Extrande, lambda: len(walk([x.rate for x in program.rates.pieces])))
        return 5.0 if size <= _LARGEST_RATES else math.inf

    def prepare(self, program: Program) -> Scheduler:
        horizon, bounds = Horizon.of(program, envelope_of(program)), Bounds.of(program)
        bounds.upper = horizon.upper
        return ExtraReaction(horizon=horizon, bounds=bounds, draws=Draws.spent())

    def sample(self, problem: JumpProblem, request: Request, paths: range) -> Batch | None:
        return in_lockstep(problem, request, paths, thinned=True) if self.lockstep else None


class ExtraReaction(Scheduler):
    """Near a pole, or a rate that may turn negative, `horizon` finds nothing. The more `careful`
    `bounds` then serve for some candidates, and word any error."""

    horizon: Horizon
    bounds: Bounds
    draws: Draws
    careful: int = 0
    by_horizon: bool = True
    until: float = 0.0
    level: float = 0.0

    @kernel
    def start(self, run: Run) -> None:
        self.horizon.start(run.values, run.fresh)
        self.careful = 0
        if run.fresh:
            self.bounds.clear()
            self.draws.used = EVENTS

    @inline_kernel
    def propose(self, run: Run) -> float:
        run.leaks.bring_all(run.values, run.t)
        total = math.nan if self.careful else self._total(run)  # Step 1.
        if total != total:
            total = self._look_ahead(run)
        draws = self.draws
        if draws.used == EVENTS:
            draws.fill(run.rng)
        k, draws.used = draws.used, draws.used + 1
        self.level = draws.numbers[k] * total
        return min(run.wait_for(draws.numbers[EVENTS + k], total), self.until)  # Step 2.

    @inline_kernel
    def accept(self, run: Run) -> int:
        run.leaks.bring_all(run.values, run.t)
        if run.now >= self.until:  # Step 3.
            return RENEWED
        jump, own = 0, run.values[self.horizon.first :]
        for passed in self.horizon.sums:  # Step 4.
            jump += passed <= self.level
        within = self.level - self.horizon.sums[jump - 1] if jump else self.level
        if jump < run.n_jumps and self._passes(run, jump, within):
            own[CREDIT] = min(own[CREDIT] + CREDIT_PER_EVENT, FULL_CREDIT)
            return jump
        own[CREDIT] -= 1.0
        return REJECTED

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        pass

    @inline_kernel
    def _passes(self, run: Run, jump: int, level: float) -> bool:
        if self.by_horizon:
            self.bounds.lower[jump] = 0.0  # So that the rate is computed, and checked.
        return self.bounds.kinds[jump] == STEADY or self.bounds.passes(run, jump, level)

    @inline_kernel
    def _total(self, run: Run) -> float:
        self.until, self.by_horizon = run.values[self.horizon.first + UNTIL], True
        return self.horizon.total(run.values, run.t, run.now, run.frame)

    @rare_kernel
    def _look_ahead(self, run: Run) -> float:
        if not self.careful:
            if self.horizon.renew(run.values, run.t, run.now, run.limit, run.stop, run.frame):
                return self._total(run)
            self.horizon.start(run.values, True)
            self.careful = _CAREFUL_CANDIDATES
        self.careful, self.by_horizon = self.careful - 1, False
        total, self.until = 0.0, math.inf
        for jump in range(run.n_jumps):
            total += self.bounds.renew(run, jump)
            self.horizon.sums[jump] = total
            self.until = min(self.until, self.bounds.until[jump])
        return total
