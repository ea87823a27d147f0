"""Small blocks of equations that do not read each other, each stepped in a time of its own.

A block takes a step only when it is asked for a time beyond its last. No step is cut short for
that, so its steps depend on its last restart alone, and not on who has looked at it.
"""

from typing import Self

import numpy as np

from jumpkit._compiler.program.blocks import BlockGraphs
from jumpkit._compiler.program.program import Program
from jumpkit._native.cache import compiled
from jumpkit._native.primitives import call
from jumpkit._native.struct import Floats, Ints, Struct, inline_kernel, kernel, rare_kernel
from jumpkit._ode.block_steps import (
    BEGIN,
    END,
    ORIGIN,
    STATE,
    BlockSolver,
    Methods,
    advance,
)
from jumpkit._ode.flow import Step


class Blocks(Struct):
    """Every block is filled up to `size` variables with some that stay at zero.

    Attributes:
        places: By component, its block times `size`, plus its position there.
        advance: The function of that name. It is compiled apart, since few models need it.
    """

    size: int
    places: Ints
    dense: Step
    solver: BlockSolver
    advance: int

    @classmethod
    def of(cls, program: Program | None, graphs: BlockGraphs | None) -> Self:
        """A work space; without graphs, one that is never used."""
        solver = BlockSolver.of(program, graphs)
        return cls(
            size=solver.size,
            places=graphs.places if graphs else np.empty(0, np.int64),
            dense=solver.dense,
            solver=solver,
            advance=compiled(advance, BlockSolver, Methods, int, float).address if graphs else 0,
        )

    @kernel
    def restart(self, k: int, t: float) -> None:
        """The block of component `k` has been changed. It is told so for each of them."""
        if self.places[k] % self.size == 0:
            self.solver.restart(self.places[k] // self.size, t)

    @rare_kernel
    def value(self, k: int, t: float) -> float:
        """Component `k` at a time that is not before its step."""
        block, n = divmod(self.places[k], self.size)
        row = self.solver.row(block)
        if row[END] == 0.0 and t - row[ORIGIN] <= self.solver.rounding(t):
            return row[STATE + n]
        if t - row[ORIGIN] > row[END] + self.solver.rounding(t):
            call(self.advance, self.solver, self.solver.methods, block, t - self.solver.rounding(t))
        return self._step(row).value(n, (t - row[ORIGIN] - row[BEGIN]) / (row[END] - row[BEGIN]))

    @kernel
    def time_left(self, k: int, t: float) -> float:
        """How long after the present time `t` the step of component `k` goes on."""
        block = self.places[k] // self.size
        row = self.solver.row(block)
        if row[END] <= t - row[ORIGIN] + self.solver.rounding(t):
            call(self.advance, self.solver, self.solver.methods, block, t + self.solver.rounding(t))
        return row[END] - (t - row[ORIGIN])

    @kernel
    def span(self, k: int, first: float, last: float) -> tuple[float, float]:
        """Bounds on component `k` between two times within `time_left`."""
        block, n = divmod(self.places[k], self.size)
        row = self.solver.row(block)
        begin, width = row[ORIGIN] + row[BEGIN], row[END] - row[BEGIN]
        margin = self.solver.rounding(last)
        early, late = (first - margin - begin) / width, (last + margin - begin) / width
        return self._step(row).span(n, max(early, 0.0), max(late, 0.0))

    @kernel
    def remember(self, copy: Floats) -> None:
        """Copy the rows of all the blocks, for `rewind`."""
        for n in range(len(copy)):
            copy[n] = self.solver.rows[n]

    @kernel
    def rewind(self, k: int, t: float, copy: Floats) -> None:
        """If the step of component `k` begins after `t`, put its block back as it was."""
        width = len(copy) * self.size // len(self.solver.slots)
        first, rows = width * (self.places[k] // self.size), self.solver.rows
        if t - rows[first + ORIGIN] < rows[first + BEGIN]:
            for n in range(first, first + width):
                rows[n] = copy[n]

    @inline_kernel
    def _step(self, row: Floats) -> Step:
        self.dense.coefficients = row[STATE + self.size :]
        return self.dense
