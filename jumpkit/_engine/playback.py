"""Playback: drive the stepper with given events."""

import math
from dataclasses import dataclass

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._compiler.program.program import Program, compile_problem
from jumpkit._engine.aggregator import Aggregator
from jumpkit._engine.request import Batch, Request
from jumpkit._engine.run import RENEWED, Run
from jumpkit._engine.stepper import Scheduler
from jumpkit._engine.tables import PLUGIN_FAILURE
from jumpkit._engine.workspace import Workspace
from jumpkit._model.problem import JumpProblem
from jumpkit._native.struct import Floats, Ints, Struct, inline_kernel, kernel


class ImpossibleEvent(ModelError):
    """The model cannot have made these events, so their likelihood is 0."""


class Log(Struct):
    """The events of some paths, in order of path and then of time.

    Attributes:
        starts: Where each path's events begin, and then their number.
    """

    times: Floats
    jumps: Ints
    starts: Ints


def _silence() -> Log:
    return Log(times=np.empty(0), jumps=np.empty(0, int), starts=np.zeros(2, int))


@dataclass(frozen=True)
class Playback(Aggregator):
    """Fires the events that `play` gives it. If `checked`, one whose rate is 0 ends the path."""

    name = "playback"

    checked: bool = True

    def prepare(self, program: Program) -> Scheduler:
        player = _Player(log=_silence(), checked=self.checked)
        vars(player)["problem"] = program.problem
        return player


def play(problem: JumpProblem, playback: Playback, request: Request, log: Log) -> Batch:
    """The paths of `problem` on which the events of `log` happen, and no others."""
    space = Workspace.borrow(compile_problem(problem), playback, request.integrator)
    assert isinstance(space.scheduler, _Player)
    space.scheduler.log = log
    batch = space.simulate(problem, problem, request, range(len(log.starts) - 1))
    space.scheduler.log = _silence()
    space.give_back()
    return batch


class _Player(Scheduler):
    """Its place in the log follows from the run's path and its count of events."""

    log: Log
    checked: bool

    def failure(self, run: Run) -> Exception:
        name = vars(self)["problem"].jump_name(run.culprit)
        return ImpossibleEvent(
            f"under this model the event of {name!r} at t={run.t:g} is impossible: its rate is 0 "
            "there."
        )

    @kernel
    def start(self, run: Run) -> None:
        """There is nothing to set up."""

    @inline_kernel
    def propose(self, run: Run) -> float:
        log, place = self.log, self.log.starts[run.path] + run.events
        if place == log.starts[run.path + 1] or log.times[place] > run.stop:
            return math.inf
        # An event at the very time of a callback, or of the end, comes just before it.
        return min(log.times[place] - run.origin - run.carry, run.limit * (1.0 - 2.0**-52))  # type: ignore[no-any-return]

    @inline_kernel
    def accept(self, run: Run) -> int:
        jump = self.log.jumps[self.log.starts[run.path] + run.events]
        if self.checked and run.raw_rate(jump) == 0.0:  # To go on could take a count below zero.
            run.fail(PLUGIN_FAILURE, jump, 0.0, 0.0)
            return RENEWED
        return jump  # type: ignore[no-any-return]

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        """No rate is kept."""
