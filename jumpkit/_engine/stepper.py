"""The one stepper, and what it asks of an aggregator."""

from typing import Any, Self

from jumpkit._engine import advance
from jumpkit._engine.advance import REACHED
from jumpkit._engine.affects import add_increments, apply_callback, change_state
from jumpkit._engine.parts import CALL_BACK
from jumpkit._engine.run import REJECTED, Run
from jumpkit._engine.tables import HELD, MAX_EVENTS, RUNNING
from jumpkit._native.cache import compiled
from jumpkit._native.primitives import call
from jumpkit._native.struct import Struct, inline_kernel, kernel, rare_kernel

BEGIN, FINISH, TAKE_UP, SAVE, CHECK, _REBASE, _INTEGRATE, _ADVANCE, _FIRE, _LOOK = range(10)
"""The engine's tasks."""


class Scheduler(Struct):
    """An aggregator's compiled state. Subclass it, add fields, and mark each method `@kernel`.

    A proposal that is not reached is simply dropped, and `propose` is called again.
    """

    @inline_kernel
    def prime(self, run: Run) -> None:
        """Before `start` and its first ODE step: set the slots that its own equations use."""

    def start(self, run: Run) -> None:
        """Set up from the run as it stands, with `run.now` at 0. `run.fresh` marks a new path."""
        raise NotImplementedError

    def propose(self, run: Run) -> float:
        """The `now` of the next candidate, or infinity."""
        raise NotImplementedError

    def accept(self, run: Run) -> int:
        """With the run at the candidate: the jump that fires, `REJECTED` or `RENEWED`.

        A scheduler that has changed the state itself, in a leap, calls `log_values`, and
        `run.count`, and returns `run.n_jumps`.
        """
        raise NotImplementedError

    def update(self, run: Run, jump: int) -> None:
        """Catch up, after `jump` has fired or its delayed affect has applied."""
        raise NotImplementedError

    def load(self, problem: Any) -> None:
        """Take, in Python and before a solve, whatever depends on the problem's values."""

    def failure(self, run: Run) -> Exception:
        """Word, in Python, a call of `run.fail(PLUGIN_FAILURE, culprit, value, other)`."""
        raise NotImplementedError

    def report(self) -> dict[str, Any]:
        """Hand over, in Python, figures about the paths run since the last report: a sequence with
        an entry per path under each name. "parent" goes to `events.parent`, the rest to `stats`."""
        return {}


@kernel
def _serve(run: Run, task: int, number: float) -> float:
    if task == _ADVANCE:
        return float(advance.advance(run, number))
    if task == _FIRE:
        advance.fire(run, int(number))
    elif task == CALL_BACK:
        apply_callback(run, int(number))
    elif task == _REBASE:
        advance.rebase(run)
    elif task == _INTEGRATE:
        advance.integrate(run)
    elif task == TAKE_UP:
        advance.take_up(run)
    elif task == SAVE:
        advance.save_so_far(run, number)
    elif task == CHECK:
        return float(advance.first_bad_rate(run, number))
    elif task == BEGIN:
        advance.begin(run)
    elif task == FINISH:
        advance.finish(run)
    else:
        return 1.0 if advance.look_around(run) else 0.0
    return 0.0


class Engine(Struct):
    """What is the same for every aggregator: compiled once, and called through a pointer."""

    entry: int

    @classmethod
    def new(cls) -> Self:
        return cls(entry=compiled(_serve, Run, int, float).address)

    @staticmethod
    def call(run: Run, task: int, number: float = 0.0) -> float:
        """Do a task, from Python."""
        return compiled(_serve, Run, int, float)(run, task, number)

    @inline_kernel
    def do(self, run: Run, task: int, number: float = 0.0) -> float:
        return call(self.entry, run, task, number)

    @inline_kernel
    def advance(self, run: Run, candidate: float) -> int:
        """Move to the candidate and give `REACHED`, or deal with what comes before it."""
        t = run.origin + (run.carry + candidate)
        if t < run.attention:
            run.now, run.t = candidate, t
            return REACHED
        return int(self.do(run, _ADVANCE, candidate))

    @inline_kernel
    def fire(self, run: Run, jump: int) -> None:
        """Apply a jump, by the shortest way that does all that it needs."""
        if run.eventful or jump == run.n_jumps:
            if run.parts.kick and jump < run.n_jumps and run.kicks[jump]:
                call(run.parts.kick, run, jump, 0.0)
            else:
                self.do(run, _FIRE, float(jump))
        elif run.careful and run.effects.careful[jump]:
            _change_state(run, jump)
        else:
            run.written = 0
            add_increments(run.effects, jump, run.values)

    @inline_kernel
    def restart(self, run: Run, scheduler: Scheduler) -> None:
        """Set the clock to zero, and have the scheduler start from the run as it stands."""
        self.do(run, _REBASE)
        scheduler.prime(run)
        self.do(run, _INTEGRATE)
        scheduler.start(run)
        run.fresh = False


@rare_kernel
def _change_state(run: Run, jump: int) -> None:
    change_state(run, jump)


@inline_kernel
def _step(engine: Engine, run: Run, scheduler: Scheduler, candidate: float) -> None:
    """Advance, accept, apply, update."""
    jump = engine.advance(run, candidate)
    if jump == REACHED:
        jump = scheduler.accept(run)
        if jump < 0 or run.has_ended():
            run.rejections += jump == REJECTED
            return
        engine.fire(run, jump)
        run.events += jump < run.n_jumps
        if run.events >= run.max_events and not run.has_ended():
            run.status = MAX_EVENTS
    if jump >= 0 and run.status == RUNNING:
        scheduler.update(run, jump)


@kernel
def simulate(engine: Engine, run: Run, scheduler: Scheduler) -> float:
    """Run paths until the last is done, one fails, or it is time to return to Python."""
    while run.path < run.last_path:
        if run.has_ended():
            engine.do(run, BEGIN)
        while not run.has_ended():
            run.countdown -= 1
            if run.countdown < 0:
                if engine.do(run, _LOOK) and not run.has_ended():
                    return 0.0
                continue
            if run.status == RUNNING:
                candidate = scheduler.propose(run)
            elif run.status == HELD:
                candidate, run.status = run.held, RUNNING
            else:
                engine.restart(run, scheduler)
                continue
            _step(engine, run, scheduler, candidate)
        engine.do(run, FINISH)
        if run.status > MAX_EVENTS:
            break
    return 0.0
