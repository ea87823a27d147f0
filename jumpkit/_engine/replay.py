"""Rebuild states from a journal."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from jumpkit._compiler.codegen.emit import Routines
from jumpkit._compiler.frontend.python import calling_python
from jumpkit._compiler.program.effects import Effects
from jumpkit._compiler.program.program import Program, compile_problem
from jumpkit._engine.affects import add_increments
from jumpkit._engine.old_journals import forms_in
from jumpkit._engine.tables import AS_PAIRS, AS_VALUES, ASSIGNED, IMPLIED, PLAIN_ROW
from jumpkit._model.problem import JumpProblem
from jumpkit._native.cache import compiled
from jumpkit._native.containers import Rows
from jumpkit._native.frame import Frame
from jumpkit._native.struct import Flags, Floats, Indices, Ints, Struct, kernel
from jumpkit._ode.flow import Step
from jumpkit._ode.leaks import Leaks

FORMAT = 2
CLOSED_FORM = -2
"""The `clock` of a record whose variables kept their own times; its steps are taken again."""


class Record(NamedTuple):
    """The arrays of one path's `Journal` and their format, and the ODE's `slots` and `clock`."""

    times: Floats
    causes: Ints
    changes: Floats
    steps: Floats
    slots: Ints
    clock: int
    marks: Floats = np.empty(0)
    format: int = 1  # As it is in a pickle of release 0.1.
    tolerances: tuple[float, ...] = ()  # Of those steps.

    def with_plain_rows(self, times: Floats) -> "Record":
        """A record that has no steps, with a row at each of these times in its span as well."""
        places = np.searchsorted(self.times, times)
        new = self.times[places] != times
        places, times = places[new], times[new]
        marks = np.insert(self.marks, places, np.nan) if len(self.marks) else self.marks
        causes = np.insert(self.causes, places, PLAIN_ROW)
        return self._replace(times=np.insert(self.times, places, times), causes=causes, marks=marks)

    def followed_by(self, later: "Record") -> "Record":
        """This part of a journal and the next, as one."""
        arrays: Any = {
            name: np.concatenate([getattr(self, name), getattr(later, name)])
            for name in ("times", "causes", "changes", "steps", "marks")
        }
        return self._replace(**arrays)


class Replay(Struct):
    """A walk along a journal.

    Attributes:
        read: By jump, the components of `dense` that its rate reads, unless it is `opaque`.
        remembered: The rows of the blocks, as they were at the last row of the journal.
    """

    values: Floats
    effects: Effects
    forms: Indices
    frame: Frame
    dense: Step
    leaks: Leaks
    read: Rows
    opaque: Flags
    remembered: Floats
    times: Floats
    causes: Ints
    changes: Floats
    steps: Floats
    marks: Floats
    origin: float = 0.0
    next_change: int = 0
    next_step: int = 0

    @classmethod
    def over(cls, problem: JumpProblem, record: Record) -> Self:
        """A walk that stands before the first row."""
        program = compile_problem(problem)
        values = program.initial_values(problem)
        effects = program.effects
        forms = np.where(effects.opaque, AS_PAIRS, AS_VALUES * (effects.routines.addresses != 0))
        if record.format < FORMAT:
            forms = forms_in(program, record.causes, record.changes, forms)
        leaks = Leaks.of(program if record.clock == CLOSED_FORM else None)
        if leaks.blocks.size:
            leaks.blocks.solver.keep_to(*record.tolerances)
        return cls(
            values=np.pad(values, (0, max(record.slots.max(initial=0) + 1 - len(values), 0))),
            effects=effects,
            forms=forms,
            frame=Frame.new(program.n_jumps * program.uses_history),
            dense=Step.over(record.slots, record.clock),
            leaks=leaks,
            read=program.once(_flow_read, lambda: _flow_read(program)),
            opaque=program.rates.opaque,
            remembered=np.zeros(len(leaks.blocks.solver.rows)),
            times=record.times,
            causes=record.causes,
            changes=record.changes,
            steps=record.steps,
            marks=record.marks,
        )

    def run(self, walk: Callable[..., float], program: Program, task: Struct) -> None:
        """Call the kernel `walk(self, task)`, and raise what a model's function raised."""
        with calling_python(self.frame, self.values):
            compiled(walk, Replay, type(task))(self, task)
        if self.frame.raised:
            cause = vars(self.frame)["error"] or ValueError("it raised in compiled code")
            raise program.translator.fallible[self.frame.raised - 1].complaint(cause)

    @kernel
    def pass_row(self, row: int) -> None:
        """Bring the values to just after `row`."""
        self.skim_row(row)
        self.leaks.bring_all(self.values, self.times[row])
        self.leaks.blocks.remember(self.remembered)

    @kernel
    def rate(self, rates: Routines, jump: int, t: float, out: Floats) -> float:
        """At any time from the row that was passed to the next. The times may come in any order."""
        leaks, values, dense = self.leaks, self.values, self.dense
        if leaks.size:
            for k in leaks.read[jump] if leaks.blocks.size else leaks.read[jump][:0]:
                leaks.blocks.rewind(k, t, self.remembered)
            leaks.show_read(jump, values, t)
            rate = rates.run(jump, values, t, out, self.frame)
            leaks.hide_read(jump, values)
            return rate
        if self.opaque[jump]:
            self.flow_to(t)
        elif self.next_step and len(self.read.items) and len(self.read[jump]):
            theta = dense.locate(t - self.origin)
            for k in self.read[jump]:
                values[dense.slots[k]] = dense.value(k, theta)
        return rates.run(jump, values, t, out, self.frame)

    @kernel
    def skim_row(self, row: int) -> None:
        """The same, but leave behind the `leaks` that the row does not touch."""
        cause, dense, leaks, t = self.causes[row], self.dense, self.leaks, self.times[row]
        if row == 0:
            leaks.start(self.values, t, self.frame)
        elif t > self.times[row - 1] and not leaks.size:
            self.flow_to(t)
        lazy = leaks.size > 0 and 0 <= cause < ASSIGNED
        if lazy:
            leaks.before(cause, self.values, t)
        form = IMPLIED if cause == PLAIN_ROW else AS_PAIRS
        if 0 <= cause < ASSIGNED:
            form = self.forms[cause]
            add_increments(self.effects, cause, self.values)
            if len(self.frame.history.counts) > cause:
                mark = self.marks[row] if len(self.marks) else math.nan
                self.frame.history.append(cause, self.times[row], mark)
        if form == AS_VALUES:
            for slot in self.effects.writes[cause]:
                self.values[slot] = self.changes[self.next_change]
                self.next_change += 1
        elif form == AS_PAIRS:
            self._assign_pairs(t, lazy and not leaks.sweeping[cause])
        if lazy:
            leaks.after(cause, self.values, t, self.frame)
        while self.next_step < len(self.steps) and self.steps[self.next_step] <= row + 1:
            step = self.steps[self.next_step :]
            self.origin, dense.begin, dense.end, dense.degree = (
                step[1],
                step[2],
                step[3],
                int(step[4]),
            )
            for k in range((dense.degree + 1) * dense.size):
                dense.coefficients[k] = step[5 + k]
            self.next_step += 5 + (dense.degree + 1) * dense.size

    @kernel
    def _assign_pairs(self, t: float, lazily: bool) -> None:
        leaks, count = self.leaks, int(self.changes[self.next_change])
        pairs = self.changes[self.next_change + 1 :]
        for k in range(count * lazily):
            leaks.bring(leaks.by_slot.touched[int(pairs[2 * k])], self.values, t)
        for k in range(count):
            self.values[int(pairs[2 * k])] = pairs[2 * k + 1]
        for k in range(count * lazily):
            leaks.after_slot(int(pairs[2 * k]), self.values, t, self.frame)
        self.next_change += 1 + 2 * count

    @kernel
    def flow_to(self, t: float) -> None:
        self.leaks.bring_all(self.values, t)
        if self.next_step:
            self.dense.write(self.dense.locate(t - self.origin), self.values)


def _flow_read(program: Program) -> Rows:
    system, count = program.system, program.n_jumps
    if not len(system.slots):
        return Rows.from_pairs(0, [], [])
    return system.components_of(count, *program.rates.reads.pairs())


class _Query(Struct):
    observe: Routines
    observed: bool
    rows: Ints
    times: Floats
    slots: Ints
    components: Indices  # Those of the flow among them.
    out: Floats


@kernel
def _answer(walk: Replay, query: _Query) -> float:
    done = 0
    for k in range(len(query.rows)):
        while done <= query.rows[k]:
            walk.skim_row(done)
            done += 1
        if walk.leaks.size and not query.observed:
            walk.leaks.bring(query.components, walk.values, query.times[k])
        elif walk.leaks.size or query.times[k] > walk.times[done - 1]:
            walk.flow_to(query.times[k])
        if query.observed:
            query.observe.run(0, walk.values, query.times[k], walk.values, walk.frame)
        for column in range(len(query.slots)):
            query.out[k * len(query.slots) + column] = walk.values[query.slots[column]]
    return 0.0


def replay(problem: JumpProblem, record: Record, rows: Ints, times: Floats, slots: Ints) -> Floats:
    """The `slots` at each of `times`, which rise, and each of which follows its entry of `rows`."""
    program, out = compile_problem(problem), np.empty((len(rows), len(slots)))
    observed = bool((slots >= program.n_variables).any())
    query = _Query(
        observe=program.observe,
        observed=observed,
        rows=rows,
        times=times,
        slots=slots,
        components=np.flatnonzero(np.isin(record.slots, slots)).astype(np.int32),
        out=out,
    )
    Replay.over(problem, record).run(_answer, program, query)
    return out
