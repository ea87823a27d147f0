"""The states behind observed events: from a solution's journal, or by making the events happen."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._compiler.program.program import Program, compile_problem
from jumpkit._driver.solve import solve
from jumpkit._engine.aggregator import Aggregator
from jumpkit._engine.replay import Record
from jumpkit._engine.run import RENEWED, Run
from jumpkit._engine.stepper import Scheduler
from jumpkit._engine.tables import PLUGIN_FAILURE
from jumpkit._native.struct import Floats, Ints, kernel
from jumpkit._results.states import JournalStates, is_event
from jumpkit.diagnostics._observation import Observation


class ImpossibleEvent(ModelError):
    """The model cannot have made these events, so their likelihood is 0."""


def journal_of(seen: Observation) -> Record:
    """A journal of the observed path, which `seen.problem` can replay."""
    problem, program = seen.problem, compile_problem(seen.problem)
    states = seen.solution and seen.solution._states
    recorded = states if isinstance(states, JournalStates) else None
    if recorded and recorded.problem is problem:
        return recorded.record
    chance = [each.source.label for each in program.translator.translations if each.source.draws]
    chance += ["the noise"] * (problem.noise is not None)
    if not chance:
        record = _driven(seen)
        # A function that runs as Python may draw from a generator of its own.
        if not program.calls_python or np.array_equal(record.changes, _driven(seen).changes):
            return record
        chance = ["an affect"]
    if recorded and compile_problem(recorded.problem) is program:
        before, after = (program.initial_values(each) for each in (recorded.problem, problem))
        if np.array_equal(before[: program.n_variables], after[: program.n_variables]):
            return recorded.record
    raise ModelError(
        f"{chance[0]} is random, so the events do not settle the state. Use a solution made "
        "without `saveat`, and its own problem or `problem.replace(params=...)`."
    )


def _driven(seen: Observation) -> Record:
    events, script = seen.events, copy.copy(seen.problem.replace(tspan=(seen.start, seen.end)))
    vars(script)["_script"] = events
    states = solve(script, _Scripted(), seed=0, progress=False, **seen.options)._states
    assert isinstance(states, JournalStates)
    record = states.record
    rows = np.flatnonzero(is_event(record.causes, script))
    if len(rows) < len(events):
        raise ImpossibleEvent(
            f"under this model the run ends at t={record.times[-1]:g}, before the event at "
            f"t={events.time[len(rows)]:g}."
        )
    # The stepper's clock may round an event's time, which would put it on the wrong side of itself.
    earliest, latest = np.full(len(record.times), -math.inf), np.full(len(record.times), math.inf)
    earliest[rows] = latest[rows] = events.time
    times = record.times.clip(
        np.maximum.accumulate(earliest), np.minimum.accumulate(latest[::-1])[::-1]
    )
    return record._replace(times=times)


@dataclass(frozen=True)
class _Scripted(Aggregator):
    """Fires the events of the problem's `_script`, whatever their rates."""

    name = "scripted"

    def prepare(self, program: Program) -> Scheduler:
        return _Script(times=np.empty(0), jumps=np.empty(0, np.int64))


class _Script(Scheduler):
    times: Floats
    jumps: Ints

    def load(self, problem: Any) -> None:
        self.times, self.jumps = problem._script.time, problem._script.jump
        vars(self)["_names"] = problem._script.names

    def failure(self, run: Run) -> Exception:
        return ImpossibleEvent(
            f"under this model the event of {vars(self)['_names'][run.culprit]!r} at t={run.t:g} "
            "is impossible: its rate is 0 there."
        )

    @kernel
    def start(self, run: Run) -> None:
        """The script's place is `run.events`, so there is nothing to set up."""

    @kernel
    def propose(self, run: Run) -> float:
        if run.events == len(self.times) or self.times[run.events] > run.stop:
            return math.inf
        # An event at the very time of a callback, or of the end, comes just before it.
        return min(self.times[run.events] - run.origin - run.carry, run.limit * (1.0 - 2.0**-52))

    @kernel
    def accept(self, run: Run) -> int:
        jump = self.jumps[run.events]
        if run.raw_rate(jump) == 0.0:  # To go on could take a count below zero.
            run.fail(PLUGIN_FAILURE, jump, 0.0, 0.0)
            return RENEWED
        return jump  # type: ignore[no-any-return]

    @kernel
    def update(self, run: Run, jump: int) -> None:
        """No rate is kept."""
