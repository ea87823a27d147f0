"""What jumps and callbacks do to the state: tables of increments, and routines for the rest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jumpkit._base.errors import ModelError
from jumpkit._compiler.codegen.emit import Body, Routines, emit
from jumpkit._compiler.expr.graph import Expr, Operand, Places, constant, for_members
from jumpkit._compiler.frontend.source import by_slot
from jumpkit._compiler.frontend.translate import Translation
from jumpkit._compiler.tracing.trace import Trace
from jumpkit._model.layout import Layout
from jumpkit._model.types import Array
from jumpkit._native.containers import Rows
from jumpkit._native.struct import Flags, Floats, Indices, Ints, Struct

FREE, WHOLE, COUNT = 0, 1, 2
"""What a variable must stay: anything finite; whole; whole and not negative."""

COMPARED = -1
_PAD_UP_TO = 4


class Effects(Struct):
    """Effect `e` adds `amounts` to `slots` from `starts[e]` on, then runs its routine if any.

    Effect `j` is what jump `j` does as it fires. Delayed affects and callbacks follow.

    Attributes:
        writes: The slots that each may change, unless it is `opaque` and may change any.
        scattered: How many slots its routine lists in `out`, if it is opaque only in that it
            computes which to write; `COMPARED` if what it wrote is found by comparing; or 0.
        careful: Whether it has a routine, or its increments could spoil a count.
        restarts: Whether it changes what the flow reads.
        any_whole: Whether any variable is of another kind than `FREE`.
    """

    starts: Ints
    slots: Indices
    amounts: Floats
    routines: Routines
    writes: Rows
    opaque: Flags
    scattered: Indices
    careful: Flags
    restarts: Flags
    kinds: Indices
    any_whole: bool = True


class Pairs:
    """Rows of a few columns, gathered singly or as arrays."""

    def __init__(self, columns: int) -> None:
        self._single: list[tuple[ArrayLike, ...]] = []
        self._batches: list[Floats] = []
        self._columns = columns

    def add(self, *row: ArrayLike) -> None:
        if np.ndarray in map(type, row):
            self._batches.append(np.array(np.broadcast_arrays(*row), float).reshape(len(row), -1))
        else:
            self._single.append(row)

    def columns(self) -> Floats:
        single = np.array(self._single, float).reshape(-1, self._columns).T
        return np.concatenate([single, *self._batches], axis=1)

    def rows(self, count: int) -> Rows:
        return Rows.from_pairs(count, *self.columns()[:2])


def _increment(slot: Operand, value: Expr, scrap: int) -> Any:
    """c, if `value` is the slot's old value plus the constant c."""
    amount = 0.0
    while value.op in ("add", "subtract") and value.args[1].op == "const":
        amount = amount + value.args[1].payload * (1 if value.op == "add" else -1)
        value = value.args[0]
    if isinstance(slot, Expr) or value.op != "load" or not np.isfinite(amount).all():
        return None
    return amount * (slot != scrap) if np.all((slot == value.payload) | (slot == scrap)) else None


def _where(kept: Flags | bool, *columns: Array | float) -> tuple[Array | float, ...]:
    """The rows of some columns, any of which may be one number, that are kept."""
    if np.all(kept):
        return columns
    kept, *spread = np.broadcast_arrays(np.atleast_1d(kept), *columns)
    return tuple(column[kept] for column in spread)


def gives_mark(result: Expr) -> bool:
    """Whether an affect's result may be a number."""
    value = result.args[0] if result.op == "check" else result
    return not (value.is_number and np.isnan(value.payload))


class EffectsBuilder:
    """Collects effects, by number."""

    def __init__(self, state: Layout, scrap: int) -> None:
        self._state, self._scrap = state, scrap
        self._increments, self._writes = Pairs(3), Pairs(2)
        self.bodies: list[tuple[Any, Body]] = []
        self._opaque: list[tuple[Any, int]] = []
        self.functions: list[tuple[Any, Translation]] = []
        self.marks = False

    def add_increments(self, numbers: Places, changes: Mapping[object, Any], label: str) -> None:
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

    def add_function(self, numbers: Places, translation: Translation) -> None:
        """A function affect. One that only adds constants to variables goes in the table too."""
        self.functions.append((numbers, translation))
        for number, trace in translation.numbered(numbers):
            mark = trace.results[0]
            self.marks |= gives_mark(mark)
            amounts = [_increment(slot, value, self._scrap) for slot, value in trace.stores]
            if any(isinstance(slot, Expr) for slot, _ in trace.stores):
                slots = [(k, constant(slot)) for k, (slot, _) in enumerate(trace.stores)]
                self.bodies.append((number, Body(mark, slots, trace.stores)))
                self._opaque.append((number, len(slots)))
            elif self._only_adds(trace, amounts):
                for (slot, _), amount in zip(trace.stores, amounts, strict=True):
                    self._increments.add(*_where(amount != 0, number, slot, amount))
            else:
                self.bodies.append((number, Body(mark, stores=trace.stores)))
                for slot, _ in trace.stores:
                    self._writes.add(*_where(slot != self._scrap, number, slot))
        if translation.way != "traced":
            self._opaque.append((numbers, 0))

    def stores_of(self, number: int) -> list[tuple[object, Expr]]:
        """What the routine of one effect stores, at slots that are known beforehand."""
        for numbers, body in self.bodies:
            for lane in np.flatnonzero(np.ravel(numbers) == number):
                values = for_members([value for _, value in body.stores], lane)
                slots = [int(k[lane] if np.ndim(k) else k) for k, _ in body.stores]
                return list(zip(slots, values, strict=True))
        return []

    def _only_adds(self, trace: Trace, amounts: list[Floats | float | None]) -> bool:
        if not trace.results[0].is_number or gives_mark(trace.results[0]):
            return False
        in_state = (np.all((k < self._state.stop) | (k == self._scrap)) for k, _ in trace.stores)
        return all(amount is not None for amount in amounts) and all(in_state)

    def build(self, count: int, kinds: Indices, safe: Flags) -> Effects:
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
        routines = emit(self.bodies, count)
        opaque, careful = np.zeros(count, bool), routines.addresses != 0
        scattered = np.zeros(count, np.int32)
        for each, listed in self._opaque:
            opaque[each], scattered[each] = True, listed
        careful[numbers[(kinds[slots] == COUNT) & (amounts < 0) & ~safe[numbers]]] = True
        starts = np.searchsorted(numbers, np.arange(count + 1))
        width = np.diff(starts).max(initial=0)
        if width <= _PAD_UP_TO:  # Rows of one length make the loop over them predictable.
            places = numbers * width + np.arange(len(numbers)) - starts[numbers]
            padded = np.full(count * width, self._scrap), np.zeros(count * width)
            padded[0][places], padded[1][places] = slots, amounts
            starts, (slots, amounts) = np.arange(count + 1) * width, padded
        return Effects(
            starts=starts,
            slots=slots,
            amounts=amounts,
            routines=routines,
            writes=self._writes.rows(count),
            opaque=opaque,
            scattered=scattered,
            careful=careful,
            restarts=np.zeros(count, bool),
            kinds=kinds,
            any_whole=bool(kinds.any()),
        )
