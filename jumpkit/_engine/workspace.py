"""Drive the stepper from Python."""

import time
from typing import Any

import numpy as np

from jumpkit._base.settings import settings
from jumpkit._compiler.codegen.emit import Body, emit_packed
from jumpkit._compiler.expr.facts import slots_named
from jumpkit._compiler.frontend.python import calling_python
from jumpkit._compiler.program.bounds import RANGES
from jumpkit._compiler.program.program import Program, System, compile_problem
from jumpkit._engine.aggregator import Aggregator
from jumpkit._engine.failures import failure_of
from jumpkit._engine.queue import Heap
from jumpkit._engine.replay import FORMAT, Record
from jumpkit._engine.request import Batch, Request
from jumpkit._engine.run import Run
from jumpkit._engine.stepper import Engine, simulate
from jumpkit._engine.tables import FINISHED, MAX_EVENTS, Grid, Journal
from jumpkit._model.problem import JumpProblem
from jumpkit._native.cache import compiled
from jumpkit._native.containers import FloatList, IntList
from jumpkit._native.frame import Frame
from jumpkit._ode.flow import Flow, Step

_SLICE = 0.1  # Seconds between returns to Python.
_NOTHING = np.empty(0)


def run_paths(
    problem: JumpProblem, aggregator: Aggregator, request: Request, paths: range
) -> Batch:
    """Simulate these paths of `problem`, which the aggregator has already recast."""
    batch = aggregator.sample(problem, request, paths)
    if batch is None:
        return _step_through(problem, aggregator, request, paths)
    for k in (batch.outcomes["status"] < FINISHED).nonzero()[0].tolist():
        one = _step_through(problem, aggregator, request, paths[k : k + 1])
        batch.data[k], batch.outcomes[k] = one.data[0], one.outcomes[0]
        if one.failures:
            batch.failures[k] = one.failures[0]
    return batch


def _step_through(
    problem: JumpProblem, aggregator: Aggregator, request: Request, paths: range
) -> Batch:
    program = compile_problem(problem)
    idle: list[Workspace] = program.once((aggregator, request.integrator), list)
    try:
        workspace = idle.pop()
    except IndexError:
        workspace = Workspace(program, aggregator, request.integrator)
    batch = workspace.simulate(problem, request, paths)
    idle.append(workspace)
    return batch


def _restarts(program: Program, system: System) -> Any:
    """The effects, with `restarts` widened to all that the varying rates and `system` read."""
    effects = program.effects
    rates, (numbers, slots) = program.rates, effects.writes.pairs()
    readers, read = rates.reads.pairs()
    inputs = np.append(read[rates.varying[readers]], slots_named(system.drift))
    unknown = (rates.opaque & rates.varying).any() or not system.traced
    restarts = effects.restarts | effects.opaque | unknown
    restarts[numbers[np.isin(slots, inputs)]] = True
    fields = {name: getattr(effects, name) for name in effects.fields}
    fields["restarts"] = restarts
    return type(effects)(**fields)


class Workspace:
    """A run and a scheduler, ready for one thread to use again and again."""

    def __init__(self, program: Program, aggregator: Aggregator, integrator: Any) -> None:
        self._program, count = program, program.n_jumps
        system = program.once((aggregator, System), lambda: aggregator.system(program))
        self._scheduler = aggregator.prepare(program)
        values, frame = np.zeros(program.storage.size), Frame.new(count * program.uses_history)
        flow = self._flow(aggregator, system, values, frame)
        if len(system.slots):
            flow.integrate, self._integrator = integrator.prepare(program, system, flow)
            flow.integrator = self._integrator.address
        self._calls_python = program.calls_python or (
            integrator is not None and integrator.calls_python
        )
        with_rates = system is not program.system or aggregator.samples_rates
        edges, triggers = program.edges(with_rates), program.triggers
        effects = program.effects
        if system is not program.system or (with_rates and edges.any_follow):
            effects = _restarts(program, system)
        self._changeable, listed = program.changeable, int(effects.scattered.max(initial=0))
        self._eventful = bool(
            len(system.slots) + len(triggers.conditional) + program.uses_history + edges.any_follow
            or effects.careful[:count].any()
            or triggers.delays.addresses.any()
        )
        lists: Any = {name: FloatList() for name in ("times", "marks", "changes", "steps")}
        shadow = np.zeros(self._changeable * effects.opaque.any())
        self._run = Run(
            values=values,
            rng=frame.rng,
            frame=frame,
            flow=flow,
            box=np.zeros(max(RANGES + 2 * program.n_variables, listed)),
            n_jumps=count,
            terms=program.rates.terms,
            rates=program.rate_routines(),
            effects=effects,
            triggers=triggers,
            edges=edges,
            edge_times=np.zeros(len(edges.follows_state)),
            dependencies=program.watched_dependencies,
            readers=program.readers,
            writes=np.zeros(max(len(shadow), listed), np.int32),
            observe=program.observe,
            owners=program.owners,
            scratch=np.zeros(count + 1, np.int32),
            listed=np.zeros(count, bool),
            truths=np.zeros(len(triggers.conditional), bool),
            pending=Heap.empty(),
            grid=Grid(times=_NOTHING, slots=np.empty(0, int), data=_NOTHING),
            journal=Journal(
                **lists, causes=IntList(), shadow=shadow, marked=program.actions.builder.marks
            ),
            initial=np.zeros(self._changeable),
            stops=triggers.times,
            outcomes=_NOTHING,
            eventful=True,
        )
        self._engine = Engine.new()
        self._simulate = compiled(simulate, Engine, Run, type(self._scheduler))
        self._problem: JumpProblem | None = None
        self._saved: Any = None

    def _flow(self, aggregator: Aggregator, system: System, values: Any, frame: Frame) -> Flow:
        program, size = self._program, len(system.slots)
        component = np.full(len(values) if size else 0, -1, np.int32)
        component[system.slots] = np.arange(size)
        key = "flow" if system is program.system else (aggregator, "flow")
        body = Body(outputs=list(enumerate(system.drift)))
        equations = int(program.once(key, lambda: emit_packed(body)).addresses[0]) if size else 0
        dense = Step.over(system.slots, system.clock)
        return Flow(
            values=values,
            frame=frame,
            dense=dense,
            y=np.zeros(size),
            component=component,
            equations=equations,
            origin_slot=system.origin,
        )

    def simulate(self, problem: JumpProblem, request: Request, paths: range) -> Batch:
        run, batch = self._run, Batch.blank(request, len(paths))
        self._load(problem)
        self._configure(request, paths, batch)
        while run.path < paths.stop:
            run.looked = clock = time.monotonic()
            run.deadline = clock + _SLICE
            if self._calls_python:
                with calling_python(run.frame, run.values):
                    self._simulate(self._engine, run, self._scheduler)
            else:
                self._simulate(self._engine, run, self._scheduler)
            if run.status > MAX_EVENTS:
                failure = batch.failures[run.path - 1 - paths.start] = failure_of(
                    self._program, run, self._scheduler
                )
                if not isinstance(failure, Exception):
                    raise failure
            if request.report is not None:
                part = (run.t - run.start) / (run.end - run.start) if run.status < FINISHED else 0.0
                request.report(run.path - paths.start + part)
        journal, dense = run.journal, run.flow.dense
        if journal.kept:
            times, causes, marks = journal.times.take(), journal.causes.take(), journal.marks.take()
            changes, steps = journal.changes.take(), journal.steps.take()
            batch.record = Record(
                times, causes, changes, steps, dense.slots, dense.clock, marks, FORMAT
            )
            batch.marks = marks if journal.marked else None
        if request.times is not None:
            run.grid.times = run.grid.data = _NOTHING
        batch.extras = self._scheduler.report()
        return batch

    def _load(self, problem: JumpProblem) -> None:
        run = self._run
        if problem is not self._problem:
            self._problem = None
            run.values[:] = self._program.initial_values(problem)[: len(run.values)]
            run.initial[:] = run.values[: self._changeable]
            run.start, run.end = problem.tspan
            self._scheduler.load(problem)
            self._problem = problem

    def _configure(self, request: Request, paths: range, batch: Batch) -> None:
        run = self._run
        run.rng.reseed(request.seed)
        run.path = run.first_path = paths.start
        run.last_path, run.outcomes = paths.stop, batch.outcomes.view(float)
        if len(request.stops) or len(run.stops) != len(run.triggers.times):
            run.stops = np.sort(np.concatenate([run.triggers.times, request.stops]))
        if request.times is not None:
            grid = run.grid
            grid.times, grid.data = request.times, batch.data
            if request.slots is not self._saved:
                grid.slots = self._saved = request.slots
                grid.observed = request.slots.max(initial=-1) >= self._program.n_variables
        journal, flow, complete = run.journal, run.flow, request.times is None
        journal.complete, journal.kept = complete, complete or request.events
        run.eventful = self._eventful or journal.kept
        run.max_events, run.memory_limit = request.max_events, int(settings.memory_limit)
        run.status, run.stride, run.countdown = FINISHED, 1, 0
        flow.rtol, flow.atol = request.rtol, request.atol
        flow.max_step, flow.dt = request.max_step, request.dt
