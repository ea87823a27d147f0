"""Linear blocks with no feedback, each moved in closed form."""

from typing import Self

import numpy as np

from jumpkit._compiler.codegen.emit import Body, Routines, emit
from jumpkit._compiler.expr.graph import TIME, argument, load
from jumpkit._compiler.program.cascades import CascadeGraphs
from jumpkit._compiler.program.program import Program
from jumpkit._native.frame import Frame
from jumpkit._native.struct import Floats, Indices, Struct, inline_kernel, kernel, rare_kernel
from jumpkit._ode.triangular import courses, state_after

_ADVANCE, _ENCLOSE = range(2)


class Cascades(Struct):
    """A block's variables lie in their slots, as of a time that the caller keeps.

    Attributes:
        slots, components: Of each block in turn. The components of the filling are -1.
        blocks, positions: By component, its block and its place there.
        matrices: For each block, the `width` entries that some block has.
        entries: By component, a routine that writes its entries there.
        fixed: Whether they read only parameters.
        motion: Routines of a matrix and a time. They take the `state`, and write there the state
            after that time; or, behind it, the two ends of each variable's course.
    """

    size: int
    width: int
    slots: Indices
    components: Indices
    blocks: Indices
    positions: Indices
    matrices: Floats
    entries: Routines
    fixed: bool
    motion: Routines
    state: Floats
    frame: Frame

    @classmethod
    def of(cls, program: Program | None, graphs: CascadeGraphs | None) -> Self:
        """A work space; without graphs, one that is never used."""
        slots, places = graphs[:2] if graphs else (np.zeros((0, 0), int), np.empty(0, int))
        (count, size), components = slots.shape, np.full(slots.size, -1, np.int32)
        components[places] = np.arange(len(places))
        width, entries, motion = 0, emit([], 0), emit([], 0)
        if program and graphs:
            width, entries, motion = program.once(_compiled, lambda: _compiled(graphs))
        blocks, positions = np.divmod(places, max(size, 1))
        return cls(
            size=size,
            width=width,
            slots=slots.astype(np.int32),
            components=components,
            blocks=blocks,
            positions=positions,
            matrices=np.zeros(count * width),
            entries=entries,
            fixed=graphs is None or graphs.fixed,
            motion=motion,
            state=np.zeros(3 * size),
            frame=Frame.new(),
        )

    @kernel
    def tune(self, k: int, values: Floats) -> None:
        """Work out the row of component `k` afresh."""
        matrix = self.matrices[self.width * self.blocks[k] :]
        self.entries.run(k, values, 0.0, matrix, self.frame)

    @rare_kernel
    def value(self, k: int, values: Floats, elapsed: float) -> float:
        self._advance(self.blocks[k], values, elapsed)
        value: float = self.state[self.positions[k]]
        return value

    @rare_kernel
    def span(self, k: int, values: Floats, elapsed: float, duration: float) -> tuple[float, float]:
        """Bounds on component `k`, for a `duration` that begins some time after its block's."""
        self._advance(self.blocks[k], values, elapsed)
        matrix = self.matrices[self.width * self.blocks[k] :]
        self.motion.run(_ENCLOSE, matrix, duration, self.state, self.frame)
        ends = self.state[self.size + 2 * self.positions[k] :]
        return ends[0], ends[1]

    @rare_kernel
    def bring(self, k: int, values: Floats, since: Floats, t: float) -> None:
        """Bring the block of component `k` to the time `t`."""
        first = self.size * self.blocks[k]
        self._advance(self.blocks[k], values, t - since[k])
        for n in range(self.size):
            if self.components[first + n] >= 0:
                values[self.slots[first + n]], since[self.components[first + n]] = self.state[n], t

    @inline_kernel
    def _advance(self, block: int, values: Floats, elapsed: float) -> None:
        for n in range(self.size):
            self.state[n] = values[self.slots[self.size * block + n]]
        if elapsed != 0.0:
            matrix = self.matrices[self.width * block :]
            self.motion.run(_ADVANCE, matrix, elapsed, self.state, self.frame)


def _compiled(graphs: CascadeGraphs) -> tuple[int, Routines, Routines]:
    pattern, size = graphs.pattern(), graphs.slots.shape[1]
    numbers = np.zeros((size + 1, size + 1), np.int64)
    numbers[tuple(zip(*pattern, strict=True))] = np.arange(len(pattern))
    bodies = []
    for components, entries in graphs.rows:
        row = 1 + graphs.places[components] % size
        bodies.append((components, Body(outputs=[(numbers[row, j], x) for j, x in entries])))
    matrix = {place: load(k) for k, place in enumerate(pattern)}
    state = [argument(n) for n in range(size)]
    ends = [end for course in courses(matrix, state, TIME) for end in course]
    motion = [list(enumerate(state_after(matrix, state, TIME))), list(enumerate(ends, size))]
    return (
        len(pattern),
        emit(bodies, len(graphs.places)),
        emit([(k, Body(outputs=outputs)) for k, outputs in enumerate(motion)], len(motion)),
    )
