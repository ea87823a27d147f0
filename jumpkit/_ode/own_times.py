"""A flow whose variables each have a time of their own.

Either they all follow `x' = a x + b`, which is solved here in closed form, or they are `coupled`:
in `Cascades`, which have a closed form too, or in `Blocks`, which take steps.
"""

from jumpkit._compiler.codegen.emit import Routines
from jumpkit._native.frame import Frame
from jumpkit._native.primitives import prefetch
from jumpkit._native.struct import (
    Floats,
    Indices,
    Ints,
    Struct,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit._ode.blocks import Blocks
from jumpkit._ode.cascades import Cascades
from jumpkit._ode.decay import after

_RATE, _DRIVE, LEVEL, WIDTH = range(4)
_SETTLED_BELOW = -2.0  # Of `a` times the time. The level is then a fair bound, and a cheap one.


class OwnTimes(Struct):
    """A variable's slot holds its value as of the last time that something needed it.

    Attributes:
        first: The first of the `slots`, if they are consecutive; or -1.
        since: By component, that time.
        lines: By component, `stride` apart: `a`, `b`, and the level `-b / a`. With 0, they share.
        component: Of each variable, or -1.
        coefficients: By component, a routine that returns `a` and writes `b`.
    """

    size: int
    slots: Ints
    component: Indices
    first: int
    since: Floats
    lines: Floats
    stride: int
    kept: Floats
    out: Floats
    coefficients: Routines
    blocks: Blocks
    cascades: Cascades
    coupled: bool

    @inline_kernel
    def slot(self, k: int) -> int:
        return self.first + k if self.first >= 0 else self.slots[k]

    @inline_kernel
    def value(self, k: int, values: Floats, t: float) -> float:
        """Component `k` at the time `t`."""
        if self.coupled:
            if self.blocks.size:
                return self.blocks.value(k, t)
            return self.cascades.value(k, values, t - self.since[k])
        line = self.lines[self.stride * k :]
        return after(
            values[self.slot(k)], line[_RATE], line[_DRIVE], line[LEVEL], t - self.since[k]
        )

    @inline_kernel
    def line(self, k: int) -> tuple[float, float]:
        """The `a` and `b` of component `k`, which is not coupled."""
        return self.lines[self.stride * k + _RATE], self.lines[self.stride * k + _DRIVE]

    @inline_kernel
    def course(self, k: int, values: Floats, t: float) -> tuple[float, float, float]:
        """Component `k`, which is not coupled, at the time `t`; its `a`; and its derivative."""
        line = self.lines[self.stride * k :]
        x = values[self.slot(k)] if t == self.since[k] else self._later(k, values, t)
        a = line[_RATE]
        return x, a, a * (x - line[LEVEL]) if a > 0.0 else a * x + line[_DRIVE]

    @rare_kernel
    def _later(self, k: int, values: Floats, t: float) -> float:
        return self.value(k, values, t)

    @inline_kernel
    def span(self, k: int, values: Floats, first: float, last: float) -> tuple[float, float]:
        """Bounds on component `k` between two times, which for a block lie in its step."""
        if self.coupled:
            if self.blocks.size:
                return self.blocks.span(k, first, last)
            return self.cascades.span(k, values, first - self.since[k], last - first)
        line = self.lines[self.stride * k :]
        early = values[self.slot(k)] if first == self.since[k] else self.value(k, values, first)
        settled = line[_RATE] * (last - first) < _SETTLED_BELOW
        late = line[LEVEL] if settled else self.value(k, values, last)
        return min(early, late), max(early, late)

    @inline_kernel
    def put_ranges(
        self, slots: Indices, values: Floats, first: float, last: float, ranges: Floats
    ) -> None:
        """Write the `span` of each of some variables, at twice its slot."""
        for slot in slots:
            k, value = self.component[slot], values[slot]
            low, high = self.span(k, values, first, last) if k >= 0 else (value, value)
            ranges[2 * slot], ranges[2 * slot + 1] = low, high

    @inline_kernel
    def expect(self, components: Indices, values: Floats) -> None:
        """Start to fetch some components from memory."""
        for k in components:
            prefetch(self.since, k)
            prefetch(self.lines, self.stride * k)
            prefetch(values, self.slot(k))

    @inline_kernel
    def bring(self, components: Indices, values: Floats, t: float) -> None:
        """Bring some components to the time `t`."""
        if self.stride or self.first < 0 or self.coupled:
            for k in components:
                self._bring_one(k, values, t)
            return
        a, b, level = self.lines[_RATE], self.lines[_DRIVE], self.lines[LEVEL]
        own, since = values[self.first :], self.since
        for k in components:  # The same, for an array with one equation.
            own[k], since[k] = after(own[k], a, b, level, t - since[k]), t

    @kernel
    def bring_all(self, values: Floats, t: float) -> None:
        for k in range(self.size):
            self._bring_one(k, values, t)

    @inline_kernel
    def _bring_one(self, k: int, values: Floats, t: float) -> None:
        if self.since[k] == t:
            return
        if self.cascades.size:
            self.cascades.bring(k, values, self.since, t)
        else:
            values[self.slot(k)] = self.value(k, values, t)
            self.since[k] = t

    @kernel
    def show(self, values: Floats, t: float) -> None:
        """Put the values of the time `t` in all the slots, until `hide`. No path changes by it."""
        for k in range(self.size):
            self.kept[k] = self.value(k, values, t)
        for k in range(self.size):
            self.kept[k], values[self.slot(k)] = values[self.slot(k)], self.kept[k]

    @kernel
    def hide(self, values: Floats) -> None:
        for k in range(self.size):
            values[self.slot(k)] = self.kept[k]

    @inline_kernel
    def _tune(self, k: int, values: Floats, frame: Frame) -> None:
        line = self.lines[self.stride * k :]
        line[_RATE] = self.coefficients.run(k, values, 0.0, self.out, frame)
        line[_DRIVE] = self.out[0]
        line[LEVEL] = -line[_DRIVE] / line[_RATE]
