"""What a plugin provides: an aggregator, which decides when the next event is and which."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jumpkit._compiler.program.program import Program, System, compile_problem
from jumpkit._engine.stepper import Scheduler
from jumpkit._model.problem import JumpProblem

if TYPE_CHECKING:
    from jumpkit._engine.request import Batch, Request


@dataclass(frozen=True)
class Aggregator:
    """A frozen dataclass of settings. It holds nothing between runs, and never records or saves.

    Attributes:
        name: What `solve` knows it by.
        exact: If not, `auto` never picks it, and its solutions say so.
        needs_constant_rates: Every rate must stay the same between events.
        needs_bounds: Every rate that varies must be traced, or have an `upper`.
        samples_rates: It looks at the rates only now and then, so the run must be stopped
            wherever one switches or turns in time.
        steps: Whether `init` may use it: all that a path's future depends on is then in the run.
        solves_leaks: It has the flow solved piece by piece, by `run.leaks`, and by no `solver`.
        catches_up: With that, its `propose` first renews the jumps in `run.disturbed`: those whose
            rates a callback, or a store at a computed position, has changed. No `start` is needed.
        specialises: The subclass of `JumpProblem` that it is made for. If it offers to run such a
            problem, `auto` does not ask the general aggregators, which would have to compile it.
        paths_together: How many paths of an ensemble `sample` likes to be given at once.
        samples_from_starts: Whether `sample` follows the request's `starts`.
        default_solver: The `solver` that it uses when it is asked for by name.
    """

    name: ClassVar[str]
    exact: ClassVar[bool] = True
    needs_constant_rates: ClassVar[bool] = False
    needs_bounds: ClassVar[bool] = False
    samples_rates: ClassVar[bool] = False
    steps: ClassVar[bool] = True
    solves_leaks: ClassVar[bool] = False
    catches_up: ClassVar[bool] = False
    specialises: ClassVar[type | None] = None
    paths_together: ClassVar[int] = 1
    samples_from_starts: ClassVar[bool] = False
    default_solver: ClassVar[Any] = "auto"

    def objection(self, problem: JumpProblem) -> str | None:
        """Why it cannot run `problem`, or None. This one checks the declared needs."""
        program = compile_problem(problem)
        if self.needs_constant_rates and not program.constant_rates:
            jump = int(program.rates.varying.argmax())
            untraced = program.rates.untraced[jump]
            reason = "varies between events"
            if untraced:
                reason = "cannot be analysed (if it does not vary, use `ConstantRateJump`)"
            name = problem.jump_name(jump)
            return f"it needs constant rates, and the rate of {name!r} {reason}"
        if self.needs_bounds and program.unbounded:
            name = problem.jump_name(program.unbounded[0])
            return (
                f"it needs bounds, and the rate of {name!r} cannot be analysed and has no `upper`"
            )
        return None

    def cost(self, problem: JumpProblem) -> float:
        """Estimated nanoseconds per event. `auto` picks the least; infinity keeps out of it.

        It is asked before `objection`, so return infinity for a kind of problem that is not yours.
        It may go by the structure and the initial state, but not by the parameters.
        """
        return math.inf

    def ensemble_cost(self, problem: JumpProblem) -> float:
        """The same, in an ensemble. It may not depend on the number of paths or what is saved."""
        return self.cost(problem)

    def unstepped(self, problem: JumpProblem) -> "Aggregator":
        """What serves in its place if no `solver` is named and the run need not be stepped."""
        return self

    def recast(self, problem: JumpProblem) -> JumpProblem:
        """What the stepper should run in place of `problem`, with the same jumps by index."""
        return problem

    def system(self, program: Program) -> System:
        """The equations to integrate: the flow, and any of its own. Called once per program."""
        return System(np.empty(0, np.int64), []) if self.solves_leaks else program.system

    def for_scheduler(self, problem: JumpProblem, recast: JumpProblem) -> JumpProblem:
        """Which of the two the scheduler's `load` is given."""
        return recast

    def prepare(self, program: Program) -> Scheduler:
        """A new work space. Keep what is slow to build, and can be shared, in `program.once`."""
        raise NotImplementedError

    def sample(self, problem: JumpProblem, request: "Request", paths: range) -> "Batch | None":
        """The coarse hook: whole paths, made without the stepper.

        None leaves them all to the stepper, and so does a status of 0 for one path.
        """
        return None
