"""Which values move with which directions while the events are held fixed; and what forbids it."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jumpkit._compiler.expr.graph import OPERATIONS, Expr, constant, rebuild
from jumpkit._compiler.expr.tables import region_read
from jumpkit._compiler.program.effects import FREE
from jumpkit._gradients.directions import Directions, Unseen
from jumpkit._gradients.graphs import Graphs, pinned_slots
from jumpkit._native.frame import DRAWS

_ZERO = constant(0.0)
_DEPTH = 6  # Of the nodes that are looked into.

PASSED_ON = ("unless", "check", "within")
"""Operations whose value is their first argument, as long as the run is valid."""


class Reads(NamedTuple):
    """The slots of which an expression is a continuous function, and those at which it may step."""

    smooth: set[int]
    stepped: set[int]


def reads(root: Expr) -> Reads:
    """A draw is held fixed like an event, so its arguments do not count, if it has a density."""
    found, seen, stack = Reads(set(), set()), set[tuple[int, bool]](), [(root, False)]
    while stack:
        x, stepped = stack.pop()
        if (x.key, stepped) in seen:
            continue
        seen.add((x.key, stepped))
        if x.op == "load":
            found[stepped].add(x.payload)
        elif x.op == "foreign":
            own = x.payload.function.reads[x.payload.position]
            found[stepped].update(own.smooth)
            found.stepped.update(own.stepped)
        elif region := region_read(x):
            searched = x.payload.way != "read"
            found[stepped or searched].update(range(region.start, region.start + region.size))
        stack += [(arg, stepped or steps) for arg, steps in _arguments(x)]
    return found


def _arguments(x: Expr) -> list[tuple[Expr, bool]]:
    """Those that matter, each with whether the value may step as it moves."""
    if x.op in PASSED_ON:
        return [(x.args[0], False)]
    if x.op == "draw":
        return [(arg, True) for arg in _whole_arguments(x)]
    if x.op == "where":
        return [(x.args[0], True)] * (not _is_seamless(x)) + [(arg, False) for arg in x.args[1:]]
    if x.op == "not_equal" and x.args[0] is x.args[1]:  # A test for NaN.
        return []
    if x.boolean and any(arg.is_number and math.isinf(arg.payload) for arg in x.args):
        return []
    smooth = x.op in OPERATIONS and OPERATIONS[x.op].partials is not None
    return [(arg, not smooth or x.op in ("remainder", "copysign")) for arg in x.args]


def _whole_arguments(draw: Expr) -> tuple[Expr, ...]:
    return draw.args[: {"integers": 2, "binomial": 1}.get(DRAWS[draw.payload[0]], 0)]


def _is_seamless(choice: Expr) -> bool:
    """Whether the sides are plainly equal where the condition turns, as in `x if x > 0 else 0`."""
    condition, first, second = choice.args
    if condition.op not in ("less", "less_equal"):
        return False
    pairs = (pair for pair in (condition.args, condition.args[::-1]) if pair[0].op != "const")
    return any(_at(first, a, b, _DEPTH) is _at(second, a, b, _DEPTH) for a, b in pairs)


def _at(x: Expr, old: Expr, new: Expr, depth: int) -> Expr:
    """`x`, with `new` for `old` near its root."""
    if x is old or not depth:
        return new if x is old else x
    x = rebuild(x, [_at(arg, old, new, depth - 1) for arg in x.args])
    if x.op == "subtract" and x.args[0] is x.args[1]:
        return _ZERO
    zeros = [arg for arg in (x, *x.args) if arg.is_number and arg.payload == 0]
    return _ZERO if x.op in ("multiply", "const") and zeros else x


def bits(mask: int) -> Iterator[int]:
    """The positions of the ones."""
    while mask:
        yield (lowest := mask & -mask).bit_length() - 1
        mask ^= lowest


class Influence:
    """Raises `Unseen` if a direction moves anything that the derivative would not follow.

    Attributes:
        masks: By slot, with a bit for each direction that may move it.
    """

    def __init__(
        self, graphs: Graphs, directions: Directions, seeds: Iterable[tuple[int, int]]
    ) -> None:
        self._graphs, self._directions = graphs, directions
        self.masks = [0] * graphs.size
        for slot, direction in seeds:
            self.masks[slot] |= 1 << direction
        self.refuse(pinned_slots(graphs.program), "gives the model its structure")
        changes = [("the flow", slot, reads(x)) for slot, x in graphs.drift.items()]
        for effect in graphs.effects:
            changes += [(effect.label, slot, reads(x)) for slot, x in effect.stores.items()]
        self._spread((slot, read.smooth) for _, slot, read in changes)
        self._refuse_timing()
        labelled = [(label, read) for label, _, read in changes]
        labelled += [
            (f"the rate of {graphs.problem.jump_name(jump)!r}", reads(rate))
            for jump, rate in enumerate(graphs.rates)
        ]
        labelled += [("the objective", reads(x)) for x in graphs.outputs]
        for label, read in labelled:
            self.refuse(read.stepped, f"moves a threshold, a rounding or an index in {label}")
        for slot in np.flatnonzero(graphs.program.effects.kinds != FREE).tolist():
            self.refuse([slot], f"moves the count {graphs.problem._state.label(slot)!r}")

    def of(self, slots: Iterable[int]) -> int:
        """The directions that move any of these slots."""
        mask = 0
        for slot in slots:
            mask |= self.masks[slot]
        return mask

    def refuse(self, slots: Iterable[int], reason: str) -> None:
        """Raise if a direction moves any of these slots."""
        if mask := self.of(slots):
            raise Unseen(f"{self._directions.label(next(bits(mask)))!r} {reason}")

    def _spread(self, changes: Iterable[tuple[int, set[int]]]) -> None:
        readers: dict[int, set[int]] = {}
        for slot, sources in changes:
            for source in sources:
                readers.setdefault(source, set()).add(slot)
        masks = self.masks
        waiting = {slot for slot, mask in enumerate(masks) if mask}
        while waiting:
            for slot in readers.get(source := waiting.pop(), ()):
                if masks[source] & ~masks[slot]:
                    masks[slot] |= masks[source]
                    waiting.add(slot)

    def _refuse_timing(self) -> None:
        """Only the times of jumps have a density."""
        graphs = self._graphs
        self.refuse(graphs.program.triggers.named_slots.tolist(), "moves the time of an `At`")
        for label, condition in graphs.conditions:
            self.refuse(set.union(*reads(condition)), f"moves a threshold, {label}")
        for delay in graphs.delays.values():
            self.refuse(set.union(*reads(delay)), "moves a delay")
