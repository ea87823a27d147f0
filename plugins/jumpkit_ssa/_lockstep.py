"""Many paths of the direct method at once, in the lanes of the vector registers.

A lane makes the same draws and the same roundings as the stepper would, so each path is the same
to the bit. That lets a lane give up any path that turns awkward (a bad rate, or a clock that needs
more digits): the stepper runs it again, and words any error.

A few paths do not fill the lanes. They run one by one, in a single lane.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from jumpkit import JumpProblem
from jumpkit.plugin import (
    COUNT,
    RESOLUTION,
    Batch,
    Body,
    Expr,
    Floats,
    Frame,
    Ints,
    Program,
    Random,
    Request,
    Routines,
    Struct,
    aligned,
    argument,
    compile_problem,
    compiled,
    emit_series,
    inline_kernel,
    kernel,
    load,
    note_finished,
    where,
)
from jumpkit_ssa._draws import GROUP, Draws
from jumpkit_ssa._fused import fuses, least, plain_effects, step_graph

_FEWEST_PATHS = 3
_MOST_JUMPS_FOR_TWO = 10
_MOST_VARIABLES = 256
_LEAST_TOTAL = 1e-290  # Below this, rounding could take a draw past every jump.
_ROUNDS_PER_CALL = 20_000  # Between returns to Python.

# The table has a row for each slot that changes, then these, then one for each other slot.
# `_CANDIDATE` is the `now` of the next event, or NaN if the path has turned awkward.
_NOW, _EVENTS, _CANDIDATE, _ATTENTION, _ORIGIN, _OTHERS = range(6)


def in_lockstep(problem: JumpProblem, request: Request, paths: range) -> Batch | None:
    """The paths, or None if lanes do not suit them."""
    if request.times is None or request.events or len(request.stops) or request.max_events < 2**62:
        return None
    program = compile_problem(problem)
    if not suits_lanes(program):
        return None
    width = _width(program, len(paths))
    idle: list[_Lanes] = program.once((_Lanes, width), list)
    try:
        lanes = idle.pop()
    except IndexError:
        lanes = _Lanes.of(program, width)
    batch = Batch.blank(request, len(paths))
    lanes.load(program, problem, request, paths, batch)
    while compiled(_run, _Lanes)(lanes):
        if request.report is not None:
            request.report(lanes.begun - lanes.busy)
    lanes.data = lanes.outcomes = lanes.initial
    idle.append(lanes)
    return batch


def suits_lanes(program: Program) -> bool:
    """Whether the model is small, and nothing happens in it but increments."""

    def suits() -> bool:
        busy = len(program.system.slots) or program.problem.callbacks or program.translator.fallible
        small = fuses(program) and program.n_variables <= _MOST_VARIABLES
        return small and not busy and plain_effects(program) and not program.effects.careful.any()

    return program.once(suits_lanes, suits)


def _width(program: Program, paths: int) -> int:
    """How many lanes. A second group hides the first one's latency, if it fits in the registers."""
    if paths < _FEWEST_PATHS:
        return 1
    return 2 * GROUP if program.n_jumps <= _MOST_JUMPS_FOR_TWO and paths > GROUP else GROUP


def _doubts(program: Program, rates: list[Expr], read: Callable[[int], Expr]) -> list[Expr]:
    """Values such that, unless one is negative, no rate is.

    Mass action among counts has the sign of its constant, which need not be tested at each event.
    """
    kinds, one = program.effects.kinds, program.storage.one
    constants, others = [], []
    for (c, *factors, _), rate in zip(program.rates.terms.tolist(), rates, strict=True):
        if c >= 0 and all(slot == one or kinds[slot] == COUNT for slot in factors):
            constants.append(read(c))
        else:
            others.append(rate)
    return constants + others


def _events(program: Program, width: int) -> tuple[Routines, dict[int, int]]:
    """The routine that takes the lanes through events until one is held back; each slot's row."""
    rows = {slot: row for row, slot in enumerate(_changing(program))}
    first = len(rows)
    now, events, attention, origin = (load(first + k) for k in (_NOW, _EVENTS, _ATTENTION, _ORIGIN))

    def read(slot: int) -> Expr:
        return load(rows.setdefault(slot, len(rows) + _OTHERS))

    step = step_graph(program, argument(0), read, width > 1)
    valid = least(_doubts(program, step.rates, read)) >= 0.0
    resolved = step.total * (now + abs(origin) * 2.0**-22) <= RESOLUTION
    ordinary = resolved & (step.total > where(valid, _LEAST_TOTAL, math.inf))
    candidate = now + argument(Draws.spent(width).rows) / step.total
    stores = [(rows[slot], read(slot) + change) for slot, change in step.changes.items()]
    stores += [(first + _NOW, candidate), (first + _EVENTS, events + 1.0)]
    otherwise = where(valid & (step.total == 0.0), math.inf, math.nan)
    outputs = [(first + _CANDIDATE, where(ordinary, candidate, otherwise))]
    held = ~(ordinary & (origin + candidate < attention))
    return emit_series(Body(held, outputs, stores), len(rows) + _OTHERS, width), rows


def _changing(program: Program) -> list[int]:
    return np.unique(program.writes.items).tolist()  # type: ignore[no-any-return]


class _Lanes(Struct):
    routine: Routines
    observe: Routines
    observed: bool
    frame: Frame
    rng: Random
    table: Floats
    own: Floats  # The table from `_NOW` on.
    slots: Ints
    places: Ints  # Where the row of each slot starts.
    initial: Floats
    values: Floats  # One lane's state in the usual layout, while it is saved.
    times: Floats
    saved: Ints
    data: Floats
    outcomes: Floats
    path: Ints  # Of each lane, from 0; or -1 if it is idle.
    filled: Ints
    width: int
    draws: Draws
    first: int = 0
    count: int = 0
    start: float = 0.0
    end: float = 0.0
    begun: int = 0
    busy: int = 0

    @classmethod
    def of(cls, program: Program, width: int) -> Self:
        """A work space."""
        routine, rows = program.once((_events, width), lambda: _events(program, width))
        slots, nothing = np.array(list(rows)), np.empty(0)
        table = aligned((len(rows) + _OTHERS) * width)
        return cls(
            routine=routine,
            observe=program.observe,
            observed=False,
            frame=Frame.new(),
            rng=Random.seeded(0),
            table=table,
            own=table[len(_changing(program)) * width :],
            places=np.array(list(rows.values())) * width,
            slots=slots,
            initial=np.zeros(len(slots)),
            values=nothing,
            times=nothing,
            saved=slots,
            data=nothing,
            outcomes=nothing,
            path=np.full(width, -1),
            filled=np.zeros(width, np.int64),
            width=width,
            draws=Draws.spent(width),
        )

    def load(
        self, program: Program, problem: JumpProblem, request: Any, paths: range, batch: Batch
    ) -> None:
        """Take on some paths."""
        if vars(self).get("problem") is not problem:
            self.values, vars(self)["problem"] = program.initial_values(problem), problem
            self.initial, (self.start, self.end) = self.values[self.slots], problem.tspan
        if vars(self).get("wanted") is not request.slots:
            self.saved = vars(self)["wanted"] = request.slots
            self.observed = bool((request.slots >= program.n_variables).any())
        self.rng.reseed(request.seed)
        self.times, self.data, self.outcomes = request.times, batch.data, batch.outcomes.view(float)
        self.first, self.count, self.begun = paths.start, len(paths), 0

    @inline_kernel
    def run_block(self) -> bool:
        """Take the lanes through the rest of a block of draws. Say whether one was held back."""
        draws = self.draws
        if draws.used == draws.rows and self.width == 1:
            draws.fill(self.rng)
        elif draws.used == draws.rows:
            draws.fill_lanes()
        left, numbers = float(draws.rows - draws.used), draws.numbers[draws.used * self.width :]
        draws.used += int(self.routine.run(0, self.table, left, numbers, self.frame))
        return draws.used < draws.rows

    @inline_kernel
    def at(self, row: int, lane: int) -> int:
        return row * self.width + lane

    @kernel
    def take_next_path(self, lane: int) -> None:
        """With no path left, the lane idles: it runs on from the start, and is ignored."""
        attention = math.inf
        self.busy -= self.path[lane] >= 0
        self.path[lane], self.filled[lane] = -1, 0
        if self.begun < self.count:
            self.rng.start(self.first + self.begun)
            if self.width == 1:
                self.draws.used = self.draws.rows
            else:
                self.draws.switch_lane(lane, self.rng)
            self.path[lane], self.begun, self.busy = self.begun, self.begun + 1, self.busy + 1
            attention = self.next_save(lane)
        self.own[self.at(_NOW, lane)] = self.own[self.at(_EVENTS, lane)] = 0.0
        self.own[self.at(_ATTENTION, lane)] = attention
        self.own[self.at(_ORIGIN, lane)] = self.start
        for k in range(len(self.slots)):
            self.table[self.places[k] + lane] = self.initial[k]

    @inline_kernel
    def next_save(self, lane: int) -> float:
        return self.times[self.filled[lane]] if self.filled[lane] < len(self.times) else self.end

    @kernel
    def attend(self, lane: int, candidate: float) -> None:
        """Save what is due before a lane's next event; then let that happen, or end the path."""
        values, path = self.values, self.path[lane]
        if path < 0 or math.isnan(candidate):
            return self.take_next_path(lane)
        over = candidate >= self.end - self.start
        t = math.inf if over else self.start + candidate
        for k in range(len(self.slots)):
            values[self.slots[k]] = self.table[self.places[k] + lane]
        while self.filled[lane] < len(self.times) and self.next_save(lane) < t:
            if self.observed:
                self.observe.run(0, values, self.next_save(lane), values, self.frame)
            row = (path * len(self.times) + self.filled[lane]) * len(self.saved)
            for k in range(len(self.saved)):
                self.data[row + k] = values[self.saved[k]]
            self.filled[lane] += 1
        if over:
            events = self.own[self.at(_EVENTS, lane)]
            note_finished(self.outcomes, path, events, len(self.times), self.end)
        if not t < self.next_save(lane):  # Over, or awkward: an event at the very time of a save.
            return self.take_next_path(lane)
        self.own[self.at(_ATTENTION, lane)] = self.next_save(lane)
        return None


@kernel
def _run(lanes: _Lanes) -> float:
    """Go on for a while, and return how many lanes are still busy."""
    if lanes.begun == 0:
        lanes.draws.used = lanes.draws.rows
        for lane in range(lanes.width):
            lanes.take_next_path(lane)
    for _ in range(_ROUNDS_PER_CALL):
        if lanes.run_block():
            for lane in range(lanes.width):
                candidate = lanes.own[lanes.at(_CANDIDATE, lane)]
                if not lanes.start + candidate < lanes.own[lanes.at(_ATTENTION, lane)]:
                    lanes.attend(lane, candidate)
            if lanes.busy == 0:
                break
    return float(lanes.busy)
