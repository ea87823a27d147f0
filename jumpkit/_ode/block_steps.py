"""The steps of one block after another: Tsit5, or Rodas5P while the block is stiff."""

import math
from typing import Self

import numpy as np

from jumpkit._compiler.codegen.emit import Routines, emit
from jumpkit._compiler.program.blocks import BlockGraphs
from jumpkit._compiler.program.program import Program
from jumpkit._native.frame import Frame
from jumpkit._native.struct import Floats, Ints, Struct, inline_kernel, kernel
from jumpkit._ode.flow import ERROR_IN_ATOLS, Flow, Step
from jumpkit._ode.jacobian import dense_structure
from jumpkit._ode.rosenbrock import Rosenbrock
from jumpkit._ode.tsit5 import Tsit5

ORIGIN, BEGIN, END, _EDGE, _WIDTH, _OPENING, _STRAIN, _CRAWL, STATE = range(9)
"""A block's row. Its step runs from `BEGIN` to `END`, counted from the time `ORIGIN`, and may end
at the `_EDGE` of an input. `_WIDTH` is tried next, and `_OPENING` after a restart. `_STRAIN` and
`_CRAWL` count its latest steps that were stiff, or tiny. Then come its `STATE` at the end of the
step, and the step's dense output.
"""

ROUNDING = 2.0**-48  # Of a time. So far past its end, a step still serves.
_DEGREE = 4
_STIFF, _PATIENCE = 2.0, 12.0  # So many steps of this `Tsit5.stiffness` bring in Rodas5P.
_LONGEST_CRAWL = 5000.0
_MOST_NEW_ORIGINS = 30
_NO_STOP, _AT_A_POLE = 1e300, -math.inf


class Methods(Struct):
    """What the blocks take turns to use."""

    flow: Flow
    explicit: Tsit5
    implicit: Rosenbrock
    equations: Routines
    inputs: Routines
    kept: Floats
    out: Floats
    undershoot: int
    switches: bool


class BlockSolver(Struct):
    """The rows of all the blocks.

    Attributes:
        slots: Of each block in turn.
        methods: The address of the `Methods`, which the engine's own code need not know.
        earliest: The start of the path, if that is negative.
        broken: A variable whose block cannot go on, or -1; and whether that is because it `slides`.
    """

    size: int
    slots: Ints
    rows: Floats
    values: Floats
    dense: Step
    methods: int = 0
    earliest: float = 0.0
    steps: int = 0
    broken: int = -1
    slides: bool = False

    @classmethod
    def of(cls, program: Program | None, graphs: BlockGraphs | None) -> Self:
        slots = graphs.slots if graphs else np.zeros((0, 0), np.int64)
        count, size = slots.shape
        dense = Step.over(np.zeros(size, np.int64))
        dense.adjacent, dense.degree = 0, _DEGREE
        rows = np.zeros(count * (STATE + (_DEGREE + 2) * size))
        solver = cls(size=size, slots=slots, rows=rows, values=np.empty(0), dense=dense)
        if program and graphs:
            methods = vars(solver)["_methods"] = _methods(program, graphs, dense)
            solver.methods = methods.address
        return solver

    def keep_to(self, rtol: float, atol: float, max_step: float, span: float = 0.0) -> None:
        flow = vars(self)["_methods"].flow
        flow.rtol, flow.atol, flow.max_step, flow.span = rtol, atol, max_step, span

    @inline_kernel
    def row(self, block: int) -> Floats:
        return self.rows[block * (STATE + (_DEGREE + 2) * self.size) :]

    @inline_kernel
    def rounding(self, t: float) -> float:
        """A time near 0 that is counted from a negative one is no finer than that."""
        return ROUNDING * max(abs(t), -self.earliest)

    @kernel
    def start(self, values: Floats, t: float) -> None:
        """Take the values as those of the time `t`, and forget all that was learnt."""
        self.values, self.earliest = values, min(self.earliest, t)
        for block in range(len(self.slots) // self.size):
            row = self.row(block)
            row[_OPENING] = row[_STRAIN] = 0.0
            self.restart(block, t)

    @kernel
    def restart(self, block: int, t: float) -> None:
        row, size = self.row(block), self.size
        row[ORIGIN], row[BEGIN], row[END], row[_EDGE] = t, 0.0, 0.0, _NO_STOP
        row[_WIDTH], row[_CRAWL] = row[_OPENING], 0.0
        row[_STRAIN] = min(row[_STRAIN], _PATIENCE - 2.0)  # A transient is not stiff.
        for n in range(size):
            row[STATE + n] = self.values[self.slots[block * size + n]]


def _methods(program: Program, graphs: BlockGraphs, dense: Step) -> Methods:
    count, size = graphs.slots.shape
    state, spread, leeway, kept = np.zeros((4, size))
    flow = Flow(
        values=np.empty(0),
        frame=Frame.new(),
        dense=dense,
        y=state,
        component=np.empty(0, np.int32),
        spread=spread,
        leeway=leeway,
        equations=0,
    )
    equations, inputs, structure = program.once(
        _methods,
        lambda: (emit(graphs.bodies, count), emit(graphs.inputs, count), dense_structure(size)),
    )
    explicit = Tsit5.of(size)
    return Methods(
        flow=flow,
        explicit=explicit,
        implicit=Rosenbrock.of(structure, explicit.pace),
        equations=equations,
        inputs=inputs,
        kept=kept,
        out=np.zeros(1),
        undershoot=program.storage.undershoot,
        switches=graphs.switches,
    )


@kernel
def advance(solver: BlockSolver, methods: Methods, block: int, t: float) -> float:
    """Step a block until it is past the time `t`."""
    flow, row = methods.flow, solver.row(block)
    _take_up(solver, methods, block)
    flow.dense.gather(flow.values, methods.kept)  # The stages are written to the slots.
    opens, new_origins = row[END] == 0.0, 0
    while row[END] <= t - row[ORIGIN]:
        solver.steps += 1
        if row[_EDGE] == _AT_A_POLE or row[_CRAWL] > _LONGEST_CRAWL:
            solver.broken, solver.slides = flow.dense.slots[flow.culprit], row[_EDGE] != _AT_A_POLE
            _hold(flow, row, math.inf)
        elif row[_EDGE] < _NO_STOP:
            _count_from(flow, row, row[_EDGE])
        elif _step(methods, block, row):
            row[_OPENING], opens = row[_WIDTH] if opens else row[_OPENING], False
        elif row[END] > 0.0 and new_origins < _MOST_NEW_ORIGINS:
            # On the way up to a pole the steps are too short for any clock but a new one.
            _count_from(flow, row, row[ORIGIN] + row[END])
            new_origins += 1
        else:  # It stays for an instant, in which a threshold may yet reset it.
            _hold(flow, row, max(256.0 * solver.rounding(t), 1e-300))
    flow.dense.scatter(methods.kept, flow.values)
    return 0.0


@kernel
def _take_up(solver: BlockSolver, methods: Methods, block: int) -> None:
    flow, row, size, equations = methods.flow, solver.row(block), solver.size, methods.equations
    flow.values, flow.y = solver.values, row[STATE : STATE + size]
    flow.dense.slots = solver.slots[block * size : (block + 1) * size]
    flow.dense.coefficients = row[STATE + size :]
    flow.equations, flow.member = equations.addresses[block], equations.members[block]
    flow.origin, flow.position, flow.restarted, flow.culprit = row[ORIGIN], row[END], True, 0
    flow.values[methods.undershoot] = ERROR_IN_ATOLS * flow.atol


@kernel
def _count_from(flow: Flow, row: Floats, t: float) -> None:
    row[ORIGIN], row[BEGIN], row[END], row[_EDGE] = t, 0.0, 0.0, _NO_STOP
    flow.origin, flow.position, flow.restarted = t, 0.0, True


@kernel
def _hold(flow: Flow, row: Floats, duration: float) -> None:
    """In place of a step: the state as it is."""
    row[BEGIN], row[END], row[_EDGE] = row[END], row[END] + duration, _AT_A_POLE
    for n in range(len(flow.y) * (_DEGREE + 1)):
        flow.dense.coefficients[n] = flow.y[n] if n < len(flow.y) else 0.0


@kernel
def _step(methods: Methods, block: int, row: Floats) -> bool:
    flow, pace = methods.flow, methods.explicit.pace
    flow.fresh, flow.stop, flow.limit = row[_WIDTH] == 0.0, _NO_STOP, math.inf
    if methods.inputs.addresses[block]:
        t, longest = flow.origin + flow.position, 0.01 if flow.fresh else row[_WIDTH]
        flow.stop = _first_edge(methods, block, t, t + longest)
        flow.limit = max(flow.stop - flow.origin, flow.position * (1.0 + ROUNDING))
    pace.reset(row[_WIDTH])
    if row[_STRAIN] < _PATIENCE and methods.explicit.step(flow) == 0.0:
        stiff = methods.explicit.stiffness(flow) > _STIFF
        row[_STRAIN] = row[_STRAIN] + 1.0 if stiff else max(row[_STRAIN] - 0.25, 0.0)
    elif methods.implicit.step(flow) == 0.0:
        row[_STRAIN] = _PATIENCE
    else:
        return False
    row[BEGIN], row[END], row[_WIDTH] = row[END], flow.position, pace.width
    row[_EDGE], flow.restarted = flow.stop if flow.position == flow.limit else _NO_STOP, False
    if methods.switches:
        row[_CRAWL] = row[_CRAWL] + 1.0 if _crawls(flow, row) else max(row[_CRAWL] - 8.0, 0.0)
    return True


@kernel
def _crawls(flow: Flow, row: Floats) -> bool:
    """Whether the step was a millionth of the span, and far shorter than a smooth flow allows."""
    for n in range(len(flow.y)):
        move = abs(flow.dense.coefficients[len(flow.y) + n])
        if move > 1e4 * (flow.atol + flow.rtol * abs(flow.y[n])):
            return False
    return row[END] - row[BEGIN] < 1e-6 * flow.span


@kernel
def _is_steady(methods: Methods, block: int, first: float, last: float) -> tuple[bool, bool]:
    """Whether the inputs surely stay on one branch between two times; and are on one at both."""
    flow, methods.out[0] = methods.flow, last
    surely = methods.inputs.run(block, flow.values, first, methods.out, flow.frame)
    return surely != 0.0, methods.out[0] != 0.0


@kernel
def _first_edge(methods: Methods, block: int, t: float, until: float) -> float:
    """When an input first switches or turns. The search is that of the engine's `first_change`."""
    finest = least = 1e-13 * max(abs(t), until - t)
    low, width = t + least, until - t
    while low < until:
        high = min(low + max(width, finest), until)
        surely, alike = _is_steady(methods, block, low, high)
        if surely:
            low, width, finest = high, 2.0 * (high - low), max(0.5 * finest, least)
        elif min(width, high - low) > finest:
            width = min(width, high - low) / 2.0
        elif alike:
            low, finest = high, max(finest, min(2.0 * finest, (until - t) / 8.0))
        else:
            while low < 0.5 * (low + high) < high:
                middle = 0.5 * (low + high)
                alike = _is_steady(methods, block, low, middle)[1]
                low, high = (middle, high) if alike else (low, middle)
            return high
    return _NO_STOP
