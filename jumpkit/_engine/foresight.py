"""Looking along the flow from the present, without moving the path."""

from jumpkit._compiler.codegen.emit import Routines
from jumpkit._compiler.program.bounds import RANGES, UNTIL, Enclosures
from jumpkit._engine.state import State
from jumpkit._engine.tables import (
    BLOCK_STUCK,
)
from jumpkit._native.struct import (
    Indices,
    inline_kernel,
    kernel,
    rare_kernel,
)


class Foresight(State):
    """The methods of a `Run` that give values and bounds at later times."""

    @kernel
    def show(self, now: float) -> None:
        """Set the continuous variables to their values at `now`, within the current ODE step."""
        if self.flow.dense.size:
            self.flow.dense.write(self.flow.dense.locate(now), self.values)

    @kernel
    def peek(self, routines: Routines, number: int, now: float) -> float:
        """What a routine would return at another time in the current ODE step."""
        return self.peek_for(number, routines, number, now)

    @kernel
    def peek_for(self, reader: int, routines: Routines, number: int, now: float) -> float:
        """The same, where `reader` is the routine's row in `leaks.read`."""
        self.visit(reader, now)
        result = routines.run(number, self.values, self.time_inside(now), self.box, self.frame)
        self.come_back(reader)
        return result

    @kernel
    def visit(self, number: int, now: float) -> None:
        """Show the flow at another time, or of the `leaks` only what one jump's rate reads."""
        self.show(now)
        if self.leaks.size:
            self.leaks.show_read(number, self.values, self.time_of(now))

    @kernel
    def come_back(self, number: int) -> None:
        self.show(self.now)
        if self.leaks.size:
            self.leaks.hide_read(number, self.values)

    @inline_kernel
    def reach(self, watched: Indices) -> float:
        """The `now` up to which these variables are known: the next stop, or their step's end."""
        if not len(watched):
            return self.limit
        reach = min(self.limit, self.flow.dense.end)
        if self.leaks.blocks.size:
            for slot in watched:
                k = self.leaks.component[slot]
                if k >= 0:
                    reach = min(reach, self.now + self.leaks.blocks.time_left(k, self.t))
            self.check_blocks()
        return reach

    @inline_kernel
    def check_blocks(self) -> None:
        """End the path if a block of the flow could not be stepped as far as it was needed."""
        solver = self.leaks.blocks.solver
        if solver.broken >= 0:
            self.fail(BLOCK_STUCK, solver.broken, self.values[solver.broken], 1.0 * solver.slides)

    @kernel
    def enclose(self, bounds: Enclosures, number: int, first: float, last: float) -> float:
        """An upper bound between two times in the current ODE step. `box[LOW]` is a lower one."""
        if len(bounds.watched[number]):
            self._put_ranges(bounds.watched[number], first, last)
        self.box[UNTIL], t = self.time_inside(last), self.time_inside(first)
        return bounds.routines.run(number, self.values, t, self.box, self.frame)

    @rare_kernel
    def _put_ranges(self, watched: Indices, first: float, last: float) -> None:
        ranges, dense = self.box[RANGES:], self.flow.dense
        if self.leaks.size:
            early, late = self.time_of(first), self.time_of(last)
            return self.leaks.put_ranges(watched, self.values, early, late, ranges)
        early, late = dense.locate(first), dense.locate(last)
        for slot in watched:
            k, value = self.flow.component[slot], self.values[slot]
            low, high = dense.span(k, early, late) if k >= 0 else (value, value)
            ranges[2 * slot], ranges[2 * slot + 1] = low, high
        return None
