"""What jumps and callbacks do to the state: tables of increments, and routines for the rest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._compiler.codegen.emit import Body, Routines, emit
from jumpkit._compiler.expr.graph import Expr, load
from jumpkit._compiler.frontend.source import by_slot
from jumpkit._compiler.frontend.translate import Translation
from jumpkit._model.layout import Layout
from jumpkit._native.containers import Rows
from jumpkit._native.struct import Flags, Floats, Indices, Ints, Struct

FREE, WHOLE, COUNT = 0, 1, 2
"""What a variable must stay: anything finite; whole; whole and not negative."""

_PAD_UP_TO = 4


class Effects(Struct):
    """Effect `e` adds `amounts` to `slots` from `starts[e]` on, then runs its routine if any.

    Effect `j` is what jump `j` does as it fires. Delayed affects and callbacks follow.

    Attributes:
        writes: The slots that each may change, unless it is `opaque` and may change any.
        careful: Whether it has a routine, or its increments could spoil a count.
        restarts: Whether it changes what the flow reads.
    """

    starts: Ints
    slots: Indices
    amounts: Floats
    routines: Routines
    writes: Rows
    opaque: Flags
    careful: Flags
    restarts: Flags
    kinds: Indices


class Pairs:
    """Rows of a few columns, gathered singly or as arrays."""

    def __init__(self, columns: int) -> None:
        self._single: list[tuple[Any, ...]] = []
        self._batches: list[Any] = []
        self._columns = columns

    def add(self, *row: Any) -> None:
        if np.ndarray in map(type, row):
            self._batches.append(np.array(np.broadcast_arrays(*row), float).reshape(len(row), -1))
        else:
            self._single.append(row)

    def columns(self) -> Any:
        single = np.array(self._single, float).reshape(-1, self._columns).T
        return np.concatenate([single, *self._batches], axis=1)

    def rows(self, count: int) -> Rows:
        return Rows.from_pairs(count, *self.columns()[:2])


def _increment(slot: Any, value: Expr) -> Any:
    """c, if `value` is the slot's old value plus the constant c."""
    if value.op in ("add", "subtract") and value.args[0] is load(slot):
        if value.args[1].op == "const":
            return value.args[1].payload * (1 if value.op == "add" else -1)
    return None


class EffectsBuilder:
    """Collects effects, by number."""

    def __init__(self, state: Layout) -> None:
        self._state = state
        self._increments, self._writes = Pairs(3), Pairs(2)
        self._bodies: list[tuple[Any, Body]] = []
        self._opaque: list[Any] = []
        self.marks = False

    def add_increments(self, numbers: Any, changes: Mapping[Any, Any], label: str) -> None:
        """A dict affect. For a family, an array with one element per member means that element."""
        try:
            for key, amount in changes.items():
                slots = self._state.slots(key)
                if type(slots) is type(amount) is type(numbers) is int:  # Most of a large network.
                    self._increments.add(numbers, slots, amount)
                    continue
                if np.asarray(amount).dtype.kind not in "biuf" or not np.isfinite(amount).all():
                    raise ModelError(
                        f"the increment of {key!r} must be a finite number; got {amount!r}. Use a "
                        "function for an increment that varies."
                    )
                if np.shape(slots) in ((), np.shape(numbers)) and np.shape(amount) in (
                    (),
                    np.shape(numbers),
                ):
                    self._increments.add(
                        numbers, slots, np.asarray(amount) if np.ndim(amount) else amount
                    )
                elif np.ndim(numbers):
                    raise ModelError(f"{key!r} must be one number, or have one for each member.")
                else:
                    for slot, each in by_slot(self._state, {key: amount}).items():
                        self._increments.add(numbers, slot, each)
        except ModelError as error:
            raise ModelError(f"{label}: {error}") from None

    def add_function(self, numbers: Any, translation: Translation) -> None:
        """A function affect. One that only adds constants to variables goes in the table too."""
        traces = translation.traces
        for number, trace in zip([numbers] if len(traces) == 1 else numbers, traces, strict=True):
            mark = trace.results[0]
            marks = not (mark.is_number and np.isnan(mark.payload))
            amounts = [_increment(slot, value) for slot, value in trace.stores]
            in_state = all(np.max(slot) < self._state.stop for slot, _ in trace.stores)
            if in_state and not marks and all(amount is not None for amount in amounts):
                for (slot, _), amount in zip(trace.stores, amounts, strict=True):
                    self._increments.add(number, slot, amount)
                continue
            self.marks |= marks
            self._bodies.append((number, Body(mark, stores=trace.stores)))
            for slot, _ in trace.stores:
                self._writes.add(number, slot)
        if translation.way != "traced":
            self._opaque.append(numbers)

    def build(self, count: int, kinds: Indices, safe: Flags, scrap: int) -> Effects:
        """The tables. `safe` marks the effects that cannot take a count below zero."""
        numbers, slots, amounts = self._increments.columns()
        keys, position = np.unique(
            numbers.astype(np.int64) << 32 | slots.astype(np.int64), return_inverse=True
        )
        amounts = np.bincount(position, amounts, len(keys))
        keys, amounts = keys[amounts != 0], amounts[amounts != 0]
        numbers, slots = keys >> 32, keys & 0xFFFFFFFF
        for slot in slots[(kinds[slots] != FREE) & (amounts % 1 != 0)]:
            raise ModelError(
                f"{self._state.label(slot)!r} is a count, so its increments must be whole."
            )
        self._writes.add(numbers, slots)
        routines = emit(self._bodies, count)
        opaque, careful = np.zeros(count, bool), routines.addresses != 0
        for each in self._opaque:
            opaque[each] = True
        careful[numbers[(kinds[slots] == COUNT) & (amounts < 0) & ~safe[numbers]]] = True
        starts = np.searchsorted(numbers, np.arange(count + 1))
        width = np.diff(starts).max(initial=0)
        if width <= _PAD_UP_TO:  # Rows of one length make the loop over them predictable.
            places = numbers * width + np.arange(len(numbers)) - starts[numbers]
            padded = np.full(count * width, scrap), np.zeros(count * width)
            padded[0][places], padded[1][places] = slots, amounts
            starts, (slots, amounts) = np.arange(count + 1) * width, padded
        return Effects(
            starts=starts,
            slots=slots,
            amounts=amounts,
            routines=routines,
            writes=self._writes.rows(count),
            opaque=opaque,
            careful=careful,
            restarts=np.zeros(count, bool),
            kinds=kinds,
        )
