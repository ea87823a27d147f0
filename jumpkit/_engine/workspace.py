"""Drive the stepper from Python."""

import math
import time
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._base.interrupts import check
from jumpkit._base.settings import settings
from jumpkit._compiler.codegen.emit import Body, emit_packed
from jumpkit._compiler.frontend.python import calling_python
from jumpkit._compiler.program.bounds import RANGES
from jumpkit._compiler.program.conditions import edges_in_time
from jumpkit._compiler.program.fences import Fences, fences_of
from jumpkit._compiler.program.program import Program, System, compile_problem
from jumpkit._engine.aggregator import Aggregator
from jumpkit._engine.conditions import serve_conditions
from jumpkit._engine.effect_variants import with_askers, with_wider_restarts
from jumpkit._engine.failures import failure_of
from jumpkit._engine.flows import bring_slot, serve_leaks, serve_ode
from jumpkit._engine.kicks import kick, kicks_of
from jumpkit._engine.parts import Parts
from jumpkit._engine.present import Present
from jumpkit._engine.queue import Heap, TimeQueue
from jumpkit._engine.replay import CLOSED_FORM, FORMAT, Record
from jumpkit._engine.request import Batch, Request
from jumpkit._engine.run import Run
from jumpkit._engine.stepper import Engine, Scheduler, simulate
from jumpkit._engine.tables import FINISHED, MAX_EVENTS, Grid, Journal
from jumpkit._engine.watch import Watch
from jumpkit._model.problem import JumpProblem
from jumpkit._model.types import UserFunction
from jumpkit._native.cache import compiled
from jumpkit._native.callbacks import errand, pass_on_interrupt
from jumpkit._native.containers import FloatList, IntList, Marked
from jumpkit._native.frame import Frame
from jumpkit._native.struct import Floats, Indices, Ints
from jumpkit._ode.flow import Flow, Step
from jumpkit._ode.integrators import Integrator
from jumpkit._ode.leaks import Leaks, parts_of

_SLICE = 0.1  # Seconds between returns to Python.
_NOTHING, _NO_SLOTS = np.empty(0), np.empty(0, np.int64)
_NO_EDGES = edges_in_time([], np.empty(0, bool), np.empty(0, bool))
AT_THE_START = Present.none()


def run_paths(
    problem: JumpProblem,
    recast: JumpProblem,
    aggregator: Aggregator,
    request: Request,
    paths: range,
) -> Batch:
    """Simulate these paths of `problem`, of which the aggregator has made `recast`."""

    def step_through(paths: range) -> Batch:
        space = Workspace.borrow(compile_problem(recast), aggregator, request.integrator)
        batch = space.simulate(problem, recast, request, paths)
        space.give_back()
        return batch

    may_sample = request.starts is None or aggregator.samples_from_starts
    batch = aggregator.sample(recast, request, paths) if may_sample else None
    if batch is None:
        return step_through(paths)
    for k in (batch.outcomes["status"] < FINISHED).nonzero()[0].tolist():
        one = step_through(paths[k : k + 1])
        batch.data[k], batch.outcomes[k] = one.data[0], one.outcomes[0]
        if one.failures:
            batch.failures[k] = one.failures[0]
    return batch


def _shaken(program: Program) -> Indices:
    """The jumps whose bounds are derived, and whose rates read a variable that has noise."""
    noisy = program.system.slots[[kick.component for kick in program.system.kicks]]
    if not len(noisy):
        return np.empty(0, np.int32)
    jumps, slots = program.time_bounds().watched.pairs()
    return np.unique(jumps[np.isin(slots, noisy) & ~program.rates.untraced[jumps]]).astype(np.int32)


def _part(function: UserFunction, needed: int) -> int:
    return compiled(function, Run, int, float).address if needed else 0


def _complete(scheduler: Scheduler) -> Scheduler:
    for name in ("start", "propose", "accept", "update"):
        if getattr(type(scheduler), name) is getattr(Scheduler, name):
            raise ModelError(
                f"the scheduler {type(scheduler).__name__} has no method {name!r}. It needs "
                "`start`, `propose`, `accept` and `update`, each marked `@kernel`."
            )
    return scheduler


def _pool(
    program: Program, aggregator: Aggregator, integrator: Integrator | None
) -> list["Workspace"]:
    return program.once((aggregator, integrator), list)


class Workspace:
    """A run and a scheduler, ready for one thread to use again and again."""

    def __init__(
        self, program: Program, aggregator: Aggregator, integrator: Integrator | None
    ) -> None:
        self.program, self._aggregator, count = program, aggregator, program.n_jumps
        self._pool = _pool(program, aggregator, integrator)
        system = program.system_for(aggregator)
        self.scheduler = _complete(aggregator.prepare(program))
        values, frame = np.zeros(program.storage.size), Frame.new(count * program.uses_history)
        flow = self._flow(aggregator, system, values, frame)
        if len(system.slots):
            assert integrator is not None
            flow.integrate, self._integrator = integrator.prepare(program, system, flow)
            flow.integrator = self._integrator.address
        self._calls_python = program.calls_python or (
            integrator is not None and integrator.calls_python
        )
        own_equations = system is not program.system and not aggregator.solves_leaks
        with_rates = own_equations or aggregator.samples_rates
        # Variables with times of their own each find their own edges.
        edges = _NO_EDGES if aggregator.solves_leaks else program.edges(with_rates)
        triggers = program.triggers
        effects = program.effects
        if own_equations or (with_rates and edges.any_follow):
            effects = with_wider_restarts(program, system)
        if aggregator.solves_leaks and (graphs := parts_of(program)) and graphs.touches.askers:
            effects = with_askers(program, effects, graphs.touches.askers)
            frame.bring = _part(bring_slot, True)
        self._changeable, listed = program.changeable, int(effects.scattered.max(initial=0))
        self._eventful = bool(
            len(program.system.slots) + len(system.slots) + len(triggers.conditional)
            or program.uses_history
            or edges.any_follow
            or triggers.delays.addresses.any()
        )
        lists: Any = {name: FloatList() for name in ("times", "marks", "changes", "steps")}
        shadow = np.zeros(self._changeable * effects.opaque.any())
        shaken = _shaken(program) if aggregator.exact else np.empty(0, np.int32)
        leaks = Leaks.of(program if aggregator.solves_leaks else None)
        kicks = kicks_of(program) if leaks.size else np.empty(0, bool)
        self._engine = Engine.new()
        parts = Parts(
            core=self._engine.entry,
            conditions=_part(
                serve_conditions, len(triggers.conditional) + len(edges.follows_state)
            ),
            ode=_part(serve_ode, len(system.slots)),
            leaks=_part(serve_leaks, leaks.size),
            kick=_part(kick, bool(kicks[:count].any())),
        )
        self.run = Run(
            parts=parts,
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
            served=np.zeros(len(triggers.named)),
            watch=Watch.of(len(triggers.conditional), len(system.slots) + leaks.size),
            leaks=leaks,
            alarms=TimeQueue.of(len(triggers.conditional) * bool(leaks.size)),
            unsettled=TimeQueue.of(len(triggers.conditional) * bool(leaks.size)),
            fences=fences_of(program) if leaks.size else Fences.none(),
            calm=np.zeros(2 * len(triggers.conditional) * bool(leaks.size)),
            kicks=kicks,
            catches_up=aggregator.catches_up,
            disturbed=Marked.of(count * aggregator.catches_up),
            rate_bounds=program.time_bounds() if len(shaken) else triggers.conditions.enclosures,
            shaken=shaken,
            undershoot=program.storage.undershoot,
            moment=program.storage.moment,
            truths=np.zeros(len(triggers.conditional), bool),
            pending=Heap.empty(),
            grid=Grid(times=_NOTHING, slots=np.empty(0, int), data=_NOTHING),
            journal=Journal(
                **lists, causes=IntList(), shadow=shadow, marked=program.actions.builder.marks
            ),
            initial=np.zeros(self._changeable),
            own_slots=_NO_SLOTS,
            own_values=_NOTHING,
            present=AT_THE_START,
            assigned=np.empty(0, np.int32),
            stops=triggers.times,
            outcomes=_NOTHING,
            eventful=True,
            careful=bool(effects.careful[:count].any()),
        )
        frame.run = self.run.address
        self.run.listen = errand(self.run, frame, check)
        self._simulate = compiled(simulate, Engine, Run, type(self.scheduler))
        self._problem: JumpProblem | None = None
        self._options: object = None
        self._saved: Ints | None = None

    @classmethod
    def borrow(
        cls, program: Program, aggregator: Aggregator, integrator: Integrator | None
    ) -> "Workspace":
        """An idle one, or else a new one."""
        try:
            return _pool(program, aggregator, integrator).pop()
        except IndexError:
            return cls(program, aggregator, integrator)

    def give_back(self) -> None:
        """Let it be borrowed again."""
        self._pool.append(self)

    def _flow(self, aggregator: Aggregator, system: System, values: Floats, frame: Frame) -> Flow:
        program, size = self.program, len(system.slots)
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
            spread=np.zeros(size),
            leeway=np.zeros(size),
            noisy=system.noise is not None,
            equations=equations,
            origin_slot=system.origin,
        )

    def simulate(
        self, problem: JumpProblem, recast: JumpProblem, request: Request, paths: range
    ) -> Batch:
        """Run some paths from start to finish."""
        run, batch = self.run, Batch.blank(request, len(paths))
        self.load(problem, recast)
        self.configure(request, paths, batch)
        while run.path < paths.stop:
            self.proceed()
            if run.status > MAX_EVENTS:
                failure = batch.failures[run.path - 1 - paths.start] = self.failure()
                if not isinstance(failure, Exception):
                    raise failure
            if request.report is not None:
                part = (run.t - run.start) / (run.end - run.start) if run.status < FINISHED else 0.0
                request.report(run.path - paths.start + part)
        if run.journal.kept:
            batch.record = self.take_record()
            batch.marks = batch.record.marks if run.journal.marked else None
        if request.times is not None:
            run.grid.times = run.grid.data = _NOTHING
        batch.extras = self.scheduler.report()
        return batch

    def proceed(self) -> None:
        """Run the loop until it pauses, is done, or has used its slice of time."""
        run = self.run
        run._memory.looked = clock = time.monotonic()
        run._memory.deadline = clock + _SLICE
        if self._calls_python:
            with calling_python(run.frame, run.values):
                self._simulate(self._engine, run, self.scheduler)
        else:
            self._simulate(self._engine, run, self.scheduler)
            if run.frame.raised:
                pass_on_interrupt(run.frame)

    def do(self, task: int, number: float = 0.0) -> float:
        """One of the engine's tasks."""
        if not self._calls_python:
            return Engine.call(self.run, task, number)
        with calling_python(self.run.frame, self.run.values):
            return Engine.call(self.run, task, number)

    def failure(self) -> BaseException:
        """The exception for the path that has just failed."""
        return failure_of(self.program, self.run, self.scheduler)

    def take_record(self) -> Record:
        """What the journal has gathered since it was last taken."""
        journal, dense = self.run.journal, self.run.flow.dense
        times, causes, marks = journal.times.take(), journal.causes.take(), journal.marks.take()
        changes, steps = journal.changes.take(), journal.steps.take()
        leaks = self.run.leaks
        slots, clock = (leaks.slots, CLOSED_FORM) if leaks.size else (dense.slots, dense.clock)
        flow = self.run.flow
        tolerances = (flow.rtol, flow.atol, flow.max_step) if leaks.blocks.size else ()
        return Record(times, causes, changes, steps, slots, clock, marks, FORMAT, tolerances)

    def load(self, problem: JumpProblem, recast: JumpProblem) -> None:
        """Take the values of a problem, unless they are in place."""
        run = self.run
        if recast is not self._problem:
            self._problem = None
            run.values[:] = self.program.initial_values(recast)[: len(run.values)]
            run.initial[:] = run.values[: self._changeable]
            run.start, run.end = recast.tspan
            self.scheduler.load(self._aggregator.for_scheduler(problem, recast))
            self._problem = recast

    def present(self, t: float) -> Present:
        """The state of the run, which has paused at the time `t`."""
        run, history = self.run, self.run.frame.history
        counts, waits = history.counts, run.pending.times.view() - (t - run.origin - run.carry)
        past = np.repeat(history.starts - (np.cumsum(counts) - counts), counts)
        past += np.arange(len(past))
        return Present(
            t=t,
            values=run.values[: self.program.problem._parameters.stop].copy(),
            truths=run.truths.copy(),
            waits=np.maximum(waits, 0.0),
            delayed=run.pending.labels.view().copy(),
            past_jumps=np.repeat(np.arange(len(counts)), counts),
            past_times=history.pool.view()[past],
            past_marks=history.mark_pool.view()[past],
            events=run.events,
            rejections=run.rejections,
            ode_steps=run.ode_steps,
            filled=run.grid.filled,
        )

    def reset(self) -> None:
        """Forget a run that was stepped."""
        run, self._problem, self._options = self.run, None, None
        self.take_record()
        run.pause, run.paused, run.stepping, run.journal.taken = math.inf, False, False, 0
        run.present, run.assigned = AT_THE_START, np.empty(0, np.int32)
        run.grid.times = run.grid.data = _NOTHING

    def configure(self, request: Request, paths: range, batch: Batch) -> None:
        """Make ready to run `paths` into `batch`."""
        run = self.run
        run.rng.reseed(request.seed)
        fields = run._memory  # Directly, since a property costs as much as ten events.
        fields.path = fields.first_path = paths.start
        fields.last_path, run.outcomes = paths.stop, np.frombuffer(batch.outcomes)
        if request.starts is not None:
            run.own_slots, run.own_values = request.starts.slots, request.starts.of(paths)
            self._problem = None  # Its values will be written over.
        elif len(run.own_slots):
            run.own_slots, run.own_values = _NO_SLOTS, _NOTHING
        if len(request.stops) or len(run.stops) != len(run.triggers.times):
            run.stops = np.sort(np.concatenate([run.triggers.times, request.stops]))
        if request.times is not None:
            grid = run.grid
            grid.times, grid.data = request.times, batch.data
            if request.slots is not self._saved:
                grid.slots = self._saved = request.slots
                grid.observed = request.slots.max(initial=-1) >= self.program.n_variables
        fields.status, fields.stride, fields.countdown = FINISHED, 1, 0
        complete = request.times is None
        fields.eventful = self._eventful or complete or request.events
        options = (complete, request.events, request.max_events, settings.memory_limit)
        tolerances = (request.rtol, request.atol, request.max_step, request.dt)
        if (options, tolerances) != self._options:  # Setting a field takes longer than an event.
            journal, flow, self._options = run.journal, run.flow, None
            journal.complete, journal.kept = complete, complete or request.events
            run.max_events, run.memory_limit = request.max_events, int(settings.memory_limit)
            flow.rtol, flow.atol, flow.max_step, flow.dt = tolerances
            self._options = options, tolerances
        if run.leaks.blocks.size:
            run.leaks.blocks.solver.keep_to(*tolerances[:3], run.end - run.start)
