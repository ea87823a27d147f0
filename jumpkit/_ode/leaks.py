"""A flow whose variables each have a time of their own.

Either they all follow `x' = a x + b`, which is solved here in closed form, or they are `coupled`:
in `Cascades`, which have a closed form too, or in `Blocks`, which take steps.
"""

import math
from typing import Self

import numpy as np

from jumpkit._compiler.codegen.emit import Body, Routines, emit
from jumpkit._compiler.expr.facts import slots_named
from jumpkit._compiler.expr.graph import Expr, walk
from jumpkit._compiler.program.blocks import BlockGraphs, blocks_of
from jumpkit._compiler.program.cascades import cascades_of
from jumpkit._compiler.program.leaks import LeakGraphs, leaks_of
from jumpkit._compiler.program.program import Program
from jumpkit._compiler.program.touches import BySlot, Touches
from jumpkit._native.containers import Rows
from jumpkit._native.frame import Frame
from jumpkit._native.primitives import prefetch
from jumpkit._native.struct import (
    Flags,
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

_RATE, _DRIVE, _LEVEL, _WIDTH = range(4)
_SETTLED_BELOW = -2.0  # Of `a` times the time. The level is then a fair bound, and a cheap one.
_UNTOUCHED = Touches.none()


def parts_of(program: Program) -> LeakGraphs | BlockGraphs | None:
    """The flow, if its variables can have times of their own."""
    return leaks_of(program) or blocks_of(program)


class Leaks(Struct):
    """A variable's slot holds its value as of the last time that something needed it.

    Attributes:
        first: The first of the `slots`, if they are consecutive; or -1.
        since: By component, that time.
        lines: By component, `stride` apart: `a`, `b`, and the level `-b / a`. With 0, they share.
        component: Of each variable, or -1.
        coefficients: By component, a routine that returns `a` and writes `b`.
        low, high: While `ranged`: no component leaves these before the time `horizon`, unless an
            effect moves them.
        read, touched, retuned, sweeping, alerted, harmless, by_slot: As in `Touches`.
    """

    size: int
    slots: Ints
    component: Indices
    first: int
    since: Floats
    lines: Floats
    stride: int
    kept: Floats
    listed: Ints
    out: Floats
    coefficients: Routines
    read: Rows
    touched: Rows
    retuned: Rows
    sweeping: Flags
    alerted: Rows
    harmless: Flags
    by_slot: BySlot
    blocks: Blocks
    cascades: Cascades
    coupled: bool
    ranged: bool = False
    horizon: float = math.inf
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, program: Program | None) -> Self:
        """Those of a program whose flow has this form; without a program, none."""
        leaks = program and leaks_of(program)
        blocks = blocks_of(program) if program and not leaks else None
        cascades = cascades_of(program) if program else None
        lines, slots = leaks.lines if leaks else [], np.empty(0, np.int64)
        touches, component = _UNTOUCHED, np.empty(0, np.int32)
        if program and (graphs := leaks or blocks):
            slots, touches = program.system.slots, graphs.touches
            component = np.full(program.n_variables, -1, np.int32)
            component[slots] = np.arange(len(slots))

        stride = 0 if program is None or _are_alike(lines, program.n_variables) else _WIDTH

        def coefficients() -> Routines:
            bodies = [(numbers, Body(a, [(0, b)])) for numbers, a, b in lines]
            return emit(bodies, len(slots))

        return cls(
            size=len(slots),
            slots=slots,
            component=component,
            first=int(slots[0]) if len(slots) and np.ptp(slots) == len(slots) - 1 else -1,
            since=np.zeros(len(slots)),
            lines=np.zeros(_WIDTH + stride * len(slots)),
            stride=stride,
            kept=np.zeros(len(slots)),
            listed=np.zeros(len(slots), np.int64),
            out=np.zeros(1),
            coefficients=program.once(Leaks, coefficients) if program else coefficients(),
            read=touches.read,
            touched=touches.touched,
            retuned=touches.retuned,
            sweeping=touches.sweeping,
            alerted=touches.alerted,
            harmless=touches.harmless,
            by_slot=touches.by_slot,
            blocks=Blocks.of(program, None if cascades else blocks),
            cascades=Cascades.of(program, cascades),
            coupled=bool(blocks),
        )

    @kernel
    def start(self, values: Floats, t: float, frame: Frame) -> None:
        """Take the values as those of the time `t`."""
        for k in range(self.size):
            self.since[k] = t
        if self.blocks.size:
            self.blocks.solver.start(values, t)
        elif self.coupled:
            for k in range(self.size):
                self.cascades.tune(k, values)
        else:
            for k in range(self.size if self.stride else min(self.size, 1)):
                self._tune(k, values, frame)
        if self.ranged:
            self.find_range(values)

    @kernel
    def find_range(self, values: Floats) -> None:
        """Make `low` and `high` as tight as they can be, and keep them true from now on."""
        self.ranged = not self.coupled
        self.low, self.high = (math.inf, -math.inf) if self.ranged else (-math.inf, math.inf)
        for k in range(self.size if self.ranged else 0):
            self._admit(values[self.slot(k)])
            self._admit_end(k, values)

    @inline_kernel
    def _admit(self, value: float) -> None:
        self.low, self.high = min(self.low, value), max(self.high, value)

    @inline_kernel
    def _admit_end(self, k: int, values: Floats) -> None:
        """A decay ends at its level, and an age never falls."""
        a, b = self.line(k)
        if a < 0.0:
            self._admit(self.lines[self.stride * k + _LEVEL])
        elif self.horizon < math.inf:
            self._admit(self._later(k, values, self.horizon))
        elif a == 0.0:
            self._admit(b * math.inf if b else self.low)
        else:
            self.low, self.high = -math.inf, math.inf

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
            values[self.slot(k)], line[_RATE], line[_DRIVE], line[_LEVEL], t - self.since[k]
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
        return x, a, a * (x - line[_LEVEL]) if a > 0.0 else a * x + line[_DRIVE]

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
        late = line[_LEVEL] if settled else self.value(k, values, last)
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
        a, b, level = self.lines[_RATE], self.lines[_DRIVE], self.lines[_LEVEL]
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

    @inline_kernel
    def before(self, effect: int, values: Floats, t: float) -> None:
        """Make ready for an effect."""
        if self.sweeping[effect]:
            self.bring_all(values, t)
        else:
            self.bring(self.touched[effect], values, t)

    @inline_kernel
    def after(self, effect: int, values: Floats, t: float, frame: Frame) -> None:
        """Take up what it has changed."""
        if self.sweeping[effect]:
            self.start(values, t, frame)
        else:
            self._take_up(self.retuned[effect], self.touched[effect], values, t, frame)

    @kernel
    def after_slot(self, slot: int, values: Floats, t: float, frame: Frame) -> None:
        """Take up a change at a computed position."""
        self._take_up(self.by_slot.retuned[slot], self.by_slot.touched[slot], values, t, frame)

    @inline_kernel
    def _take_up(
        self, retuned: Indices, touched: Indices, values: Floats, t: float, frame: Frame
    ) -> None:
        if len(retuned):
            self._retune(retuned, values, t, frame)
        self.admit(touched, values)

    @inline_kernel
    def admit(self, components: Indices, values: Floats) -> None:
        """Widen the range to hold some components that an effect has moved."""
        if self.ranged:
            for k in components:
                self._admit(values[self.slot(k)])
            for k in components if self.horizon < math.inf else components[:0]:
                self._admit_end(k, values)

    @rare_kernel
    def _retune(self, components: Indices, values: Floats, t: float, frame: Frame) -> None:
        for k in components:
            if self.blocks.size:
                self.blocks.restart(k, t)
            elif self.coupled:
                if not self.cascades.fixed:
                    self.cascades.tune(k, values)
            else:
                self._tune(k, values, frame)
                self._admit_end(k, values)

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

    @kernel
    def show_read(self, jump: int, values: Floats, t: float) -> None:
        """As `show`, for what the rate of `jump` reads."""
        for k in self.read[jump]:
            self.kept[k] = self.value(k, values, t)
        for k in self.read[jump]:
            self.kept[k], values[self.slot(k)] = values[self.slot(k)], self.kept[k]

    @kernel
    def hide_read(self, jump: int, values: Floats) -> None:
        for k in self.read[jump]:
            values[self.slot(k)] = self.kept[k]

    @kernel
    def slots_read(self, jump: int) -> Ints:
        """By the rate of `jump`. Valid until the next call."""
        read = self.read[jump]
        for n in range(len(read)):
            self.listed[n] = self.slots[read[n]]
        return self.listed[: len(read)]

    @inline_kernel
    def _tune(self, k: int, values: Floats, frame: Frame) -> None:
        line = self.lines[self.stride * k :]
        line[_RATE] = self.coefficients.run(k, values, 0.0, self.out, frame)
        line[_DRIVE] = self.out[0]
        line[_LEVEL] = -line[_DRIVE] / line[_RATE]


def _are_alike(lines: list[tuple[int | Ints, Expr, Expr]], variables: int) -> bool:
    """Whether all the components have one `a` and one `b`, which read only parameters."""
    if len({(a.key, b.key) for _, a, b in lines}) != 1:
        return not lines
    graphs = lines[0][1:]
    has_lanes = any(isinstance(x.payload, np.ndarray) for x in walk(graphs))
    return not has_lanes and bool((slots_named(graphs) >= variables).all())
