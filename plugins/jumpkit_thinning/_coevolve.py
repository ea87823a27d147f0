"""Coevolve, or synced thinning: Algorithms 4 and 5 of Zagatti et al., arXiv:2306.06992.

Algorithm 4, QueueTime, for one jump:

     3  find bounds on its rate, and the window L in which they hold
     4  draw a wait u at the upper bound
     5  if u > L, queue the end of the window, which is no candidate; otherwise queue t + u

Algorithm 5:

     4  for each jump, QueueTime
     9  take the first time in the queue, and go there
    14  draw a level v below that jump's upper bound
    15  reject a candidate if v is above the lower bound and the rate
    18  if it is accepted, fire the jump, and
    23      QueueTime for it and each jump that it disturbs
    28  otherwise, QueueTime for it alone

Two misprints are corrected: a wait beyond the window leads to t + L, not t + u; and QueueTime
starts from the present time, not from 0. The stepper goes to the time and fires the jump.

What is ours:

- The bounds need not be given: `Bounds` derives them by interval arithmetic.
- A bound on a rate that follows the flow may outlast an ODE step; see `_corridors`.
- Where the flow falls into many parts, each keeps its own time; see `_closed_form`.
"""

import math
from dataclasses import dataclass

from jumpkit import JumpProblem
from jumpkit.plugin import (
    REJECTED,
    RENEWED,
    STEADY,
    Aggregator,
    Bounds,
    Program,
    Run,
    Scheduler,
    TimeQueue,
    compile_problem,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit_thinning._closed_form import Blockwise, flow_read, is_local
from jumpkit_thinning._corridors import Corridors


@dataclass(frozen=True)
class Coevolve(Aggregator):
    """Give each jump its own bounds and candidate, and test a candidate only when time reaches it.

    Choose it for rates that vary in time or follow an ODE. It takes your bounds or derives its
    own, accepts a draw below the lower bound without computing the rate, and on constant rates is
    the next-reaction method. If a rate can be neither analysed nor bounded, use `inverse`.

    Cost per candidate: O(d + log M) on average for M jumps, d of them updated.

    Paper: Zagatti et al. (2024), doi:10.21105/jcon.00133, Algorithm 5.

    Example:
        >>> arrival = jk.Jump(lambda u, p, t: 2 + np.sin(t), {"N": 1})
        >>> jk.solve(jk.JumpProblem([arrival], {"N": 0}, (0, 10)), "coevolve").status
        'finished'
    """

    name = "coevolve"
    needs_bounds = True

    def cost(self, problem: JumpProblem) -> float:
        program = compile_problem(problem)
        renewal = 12 + flow_read(program) / 4
        return 40 + 4 * math.log2(program.n_jumps + 1) + renewal * program.mean_degree

    def unstepped(self, problem: JumpProblem) -> Aggregator:
        return _ByBlocks() if is_local(compile_problem(problem)) else self

    def prepare(self, program: Program) -> Scheduler:
        queue, bounds = TimeQueue.of(program.n_jumps), Bounds.of(program)
        return SyncedThinning(queue=queue, bounds=bounds, corridors=Corridors.of(program, bounds))


class _ByBlocks(Blockwise):
    name = "coevolve"


class SyncedThinning(Scheduler):
    """The queue holds each jump's candidate, or the end of its window if that comes first."""

    queue: TimeQueue
    bounds: Bounds
    corridors: Corridors
    step: int = 0  # The last ODE step that was held against the corridors.

    @kernel
    def start(self, run: Run) -> None:
        if run.fresh:
            self.bounds.clear()
        self.corridors.start(run)
        self.step = run.ode_steps
        for jump in range(run.n_jumps):  # Line 4.
            self.queue_time(run, jump)

    @inline_kernel
    def propose(self, run: Run) -> float:
        if self.step != run.ode_steps:
            self._follow(run)
        return self.queue.first_time()  # Line 9.

    @inline_kernel
    def accept(self, run: Run) -> int:
        jump, bounds = self.queue.first(), self.bounds
        candidate = run.now < bounds.until[jump]
        if bounds.kinds[jump] == STEADY or (
            candidate and bounds.passes(run, jump, run.rng.random() * bounds.upper[jump])
        ):  # Lines 14 to 18.
            bounds.upper[jump] = math.nan  # Its time is spent, and must be drawn anew.
            return jump
        if candidate and self.corridors.boxed[jump]:
            self.corridors.narrow(jump, 0.5)
        self.queue_time(run, jump)  # Line 28.
        return REJECTED if candidate else RENEWED

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        """Line 23. As the paper suggests, an unused wait is rescaled and not drawn again."""
        bounds, queue, others = self.bounds, self.queue, run.dependants(jump)
        many, has_flow = queue.favours_rebuild(len(others)), len(run.flow.y) > 0
        for other in others:
            if has_flow and self.corridors.follows[other]:
                self._queue_follower(run, other)
                continue
            # A candidate is reused, unless a window may have cut it off.
            old = bounds.upper[other] if bounds.until[other] == math.inf else math.nan
            new = bounds.renew(run, other)
            if new == old and bounds.until[other] == math.inf:
                continue
            time = min(run.rescale(queue.times[other], old, new), bounds.until[other])
            if many:
                queue.times[other] = time
            else:
                queue.set(other, time)
        if many:
            queue.rebuild()

    @kernel
    def queue_time(self, run: Run, jump: int) -> None:
        """Algorithm 4."""
        if self.corridors.follows[jump]:
            self._queue_follower(run, jump)
        else:
            candidate = run.wait(self.bounds.renew(run, jump))  # Lines 3 and 4.
            self.queue.set(jump, min(candidate, self.bounds.until[jump]))  # Line 5.

    @rare_kernel
    def _queue_follower(self, run: Run, jump: int) -> None:
        """Ours: the same, with bounds over a box of states if that serves."""
        bounds = self.bounds
        if not self.corridors.renew(run, jump):
            bounds.renew(run, jump)
            self.corridors.judge(run, jump)
        self.queue.set(jump, min(run.wait(bounds.upper[jump]), bounds.until[jump]))

    @rare_kernel
    def _follow(self, run: Run) -> None:
        """Ours: after an ODE step, renew the bounds whose boxes it leaves."""
        self.step = run.ode_steps
        for jump in self.corridors.followers:
            if self.corridors.escapes(run, jump):
                self._queue_follower(run, jump)
