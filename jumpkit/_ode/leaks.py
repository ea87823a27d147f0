"""What rates and effects need of a flow whose variables each have a time of their own."""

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
from jumpkit._native.struct import (
    Flags,
    Floats,
    Indices,
    Ints,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit._ode.blocks import Blocks
from jumpkit._ode.cascades import Cascades
from jumpkit._ode.own_times import LEVEL, WIDTH, OwnTimes

_UNTOUCHED = Touches.none()


def parts_of(program: Program) -> LeakGraphs | BlockGraphs | None:
    """The flow, if its variables can have times of their own."""
    return leaks_of(program) or blocks_of(program)


class Leaks(OwnTimes):
    """It follows the effects, and keeps a range that holds the whole flow.

    Attributes:
        read, touched, retuned, sweeping, alerted, harmless, by_slot: As in `Touches`.
        low, high: While `ranged`: no component leaves these before the time `horizon`, unless an
            effect moves them.
    """

    listed: Ints
    read: Rows
    touched: Rows
    retuned: Rows
    sweeping: Flags
    alerted: Rows
    harmless: Flags
    by_slot: BySlot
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

        stride = 0 if program is None or _are_alike(lines, program.n_variables) else WIDTH

        def coefficients() -> Routines:
            bodies = [(numbers, Body(a, [(0, b)])) for numbers, a, b in lines]
            return emit(bodies, len(slots))

        return cls(
            size=len(slots),
            slots=slots,
            component=component,
            first=int(slots[0]) if len(slots) and np.ptp(slots) == len(slots) - 1 else -1,
            since=np.zeros(len(slots)),
            lines=np.zeros(WIDTH + stride * len(slots)),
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
            self._admit(self.lines[self.stride * k + LEVEL])
        elif self.horizon < math.inf:
            self._admit(self._later(k, values, self.horizon))
        elif a == 0.0:
            self._admit(b * math.inf if b else self.low)
        else:
            self.low, self.high = -math.inf, math.inf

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


def _are_alike(lines: list[tuple[int | Ints, Expr, Expr]], variables: int) -> bool:
    """Whether all the components have one `a` and one `b`, which read only parameters."""
    if len({(a.key, b.key) for _, a, b in lines}) != 1:
        return not lines
    graphs = lines[0][1:]
    has_lanes = any(isinstance(x.payload, np.ndarray) for x in walk(graphs))
    return not has_lanes and bool((slots_named(graphs) >= variables).all())
