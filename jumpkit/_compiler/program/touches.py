"""Which parts of a flow each rate, condition and effect needs, when each part has its own time."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from jumpkit._compiler.codegen.emit import Body
from jumpkit._compiler.expr.facts import slots_read
from jumpkit._compiler.expr.graph import Expr, Places
from jumpkit._compiler.program.asking import asking
from jumpkit._compiler.program.dependencies import Dependencies, dependencies, joined
from jumpkit._compiler.program.effects import Pairs
from jumpkit._native.containers import Rows
from jumpkit._native.struct import Flags, Indices, Ints, Struct

if TYPE_CHECKING:
    from jumpkit._compiler.program.program import Program

_NO_ROWS = Rows.from_pairs(0, [], [])


class BySlot(Struct):
    """What follows from a change to each variable, for the effects that are followed in the run.

    Attributes:
        touched, retuned, alerted: As in `Touches`.
        disturbed: The jumps whose rates it changes, at once or through the flow.
    """

    touched: Rows
    retuned: Rows
    alerted: Rows
    disturbed: Rows

    @classmethod
    def none(cls) -> Self:
        return cls(touched=_NO_ROWS, retuned=_NO_ROWS, alerted=_NO_ROWS, disturbed=_NO_ROWS)


class Touches(NamedTuple):
    """Components are numbered as in the program's `system`.

    The rows leave out what an effect uses at a computed position. The `askers` ask for that.

    Attributes:
        read: By jump and then by condition, the components that it reads.
        touched: By effect, those that it reads or changes, or whose equation it changes.
        retuned: By effect, the last of these.
        sweeping: By effect: whether it may touch any.
        alerted: By effect, the conditions that it may change, at once or through the flow.
        harmless: By effect: whether it changes no parameter, and no rate.
        dependencies: The jumps that each jump disturbs, at once or through the flow.
    """

    read: Rows
    touched: Rows
    retuned: Rows
    sweeping: Flags
    alerted: Rows
    harmless: Flags
    dependencies: Dependencies
    askers: list[tuple[Places, Body]]
    by_slot: BySlot

    @classmethod
    def none(cls) -> Self:
        flags, jumps = (
            np.empty(0, bool),
            Dependencies(flat=True, sends=_NO_ROWS, listeners=_NO_ROWS),
        )
        return cls(_NO_ROWS, _NO_ROWS, _NO_ROWS, flags, _NO_ROWS, flags, jumps, [], BySlot.none())


def touches(program: "Program", tuned_by: Rows) -> Touches | None:
    """`tuned_by` has, by slot, the components that must be taken up afresh when it changes."""
    if (reads := _condition_reads(program)) is None:
        return None
    (conditions, watched), (jumps, read) = reads, program.rates.reads.pairs()
    count, slots = program.actions.count, program.system.slots
    component = np.full(program.storage.size, -1, np.int32)
    component[slots] = np.arange(len(slots))

    def of_flow(size: int, owners: Ints, read: Ints) -> Rows:
        kept = component[read] >= 0
        return Rows.from_pairs(size, owners[kept], component[read[kept]])

    tuners, retuned = joined(program.effects.writes, tuned_by)
    moves = program.effects.writes
    if len(tuners):
        writers, written = moves.pairs()
        moves = Rows.from_pairs(
            count, np.append(writers, tuners), np.append(written, slots[retuned])
        )
        del writers, written
    seen, askers, sweeping = _effect_reads(program, tuned_by)
    movers, moved = moves.pairs()
    felt = np.zeros(program.storage.size, bool)  # By some rate, at once or through the flow.
    felt[read] = True
    causes, tuned = tuned_by.pairs()
    felt[causes[felt[slots[tuned]]]] = True
    harmless = np.full(count, not program.rates.user_bounded.any())
    harmless[movers[felt[moved]]] = False
    for numbers, first, stop in _fields_scattered(program):
        harmless[numbers] &= not felt[first:stop].any()
    harmless &= ~sweeping
    readers, looked = seen.pairs()
    touched = of_flow(count, np.append(readers, movers), np.append(looked, moved))
    del readers, looked, seen
    watchers = Rows.from_pairs(program.storage.size, watched, conditions)
    by_slot = BySlot.none()
    if askers or not (harmless | sweeping)[program.owners < 0].all():
        own = np.arange(program.n_variables)
        causes, reached = np.append(own, causes), np.append(own, slots[tuned])
        reaches = Rows.from_pairs(size := program.storage.size, causes, reached)
        by_slot = BySlot(
            touched=of_flow(size, causes, reached),
            retuned=tuned_by,
            alerted=Rows.from_pairs(size, *joined(reaches, watchers)),
            disturbed=Rows.from_pairs(size, *joined(reaches, Rows.from_pairs(size, read, jumps))),
        )
    return Touches(
        read=of_flow(
            program.n_jumps + len(program.triggers.conditional),
            np.append(jumps, program.n_jumps + conditions),
            np.append(read, watched),
        ),
        touched=touched,
        retuned=Rows.from_pairs(count, tuners, retuned),
        sweeping=sweeping,
        alerted=Rows.from_pairs(count, *joined(moves, watchers)),
        harmless=harmless,
        dependencies=_disturbed(program, movers, moved, sweeping),
        askers=askers,
        by_slot=by_slot,
    )


def _condition_reads(program: "Program") -> tuple[Ints, Ints] | None:
    """Pairs of a condition and a slot; None if one reads the state at a computed position."""
    reads = Pairs(2)
    for numbers, graph in program.actions.conditions:
        for _, first, last in slots_read([graph]):
            if np.min(first) < program.n_variables and np.any(first < last):
                return None
            reads.add(numbers, first)
    conditions, slots = reads.columns().astype(np.int64)
    return conditions, slots


def _effect_reads(
    program: "Program", tuned_by: Rows
) -> tuple[Rows, list[tuple[Places, Body]], Flags]:
    """By effect, the slots that it is known to need; those that ask; and who may read any slot."""
    effects, seen, stored, askers = program.effects, Pairs(2), Pairs(2), []
    sweeping = effects.opaque & (effects.scattered <= 0)
    writers, written = effects.writes.pairs()
    sweeping[writers[written >= program.n_variables]] = True
    for numbers, _, stop in _fields_scattered(program):
        sweeping[numbers] |= stop > program.n_variables

    def note(numbers: Places, graphs: list[Expr]) -> bool:
        """Say whether they also read the flow at a computed position."""
        computed = False
        for _, first, last in slots_read(graphs):
            if np.any(first < last):
                computed |= bool(program.continuous[np.min(first) : np.max(last) + 1].any())
            else:
                seen.add(numbers, first)
        return computed

    for numbers, graphs in program.actions.delays():
        sweeping[numbers] |= note(numbers, graphs)
    for numbers, body in program.actions.builder.bodies:
        if note(numbers, body.graphs()) or np.all(effects.scattered[numbers] > 0):
            asker = asking(body, program.continuous)
            if asker is None or sweeping[numbers].any():
                sweeping[numbers] = True
                continue
            askers.append((numbers, asker))
            for slot, _ in body.stores:
                if not isinstance(slot, Expr):
                    seen.add(numbers, slot)
                    stored.add(numbers, slot)
    tuners, retuned = joined(stored.rows(program.actions.count), tuned_by)
    seen.add(tuners, program.system.slots[retuned])
    return seen.rows(program.actions.count), askers, sweeping


def _fields_scattered(program: "Program") -> Iterator[tuple[Places, int, int]]:
    """Some effects that compute where to write, and the slots of a field in which they may."""
    problem = program.problem
    for family, translation in program.actions.builder.functions:
        for numbers, trace in translation.numbered(family):
            for slot in trace.fields if np.all(program.effects.scattered[numbers] > 0) else ():
                layout = problem._state if slot < program.n_variables else problem._parameters
                field = layout.field(layout.name_at(slot))
                yield numbers, field.start, field.stop


def _disturbed(program: "Program", movers: Ints, moved: Indices, sweeping: Flags) -> Dependencies:
    owners, count = program.owners, program.n_jumps
    owned = owners[movers] >= 0
    reaches = Rows.from_pairs(count, owners[movers[owned]], moved[owned])
    opaque, none = np.zeros((2, count), bool)
    opaque[owners[program.effects.opaque & sweeping & (owners >= 0)]] = True
    parts = program.problem, program.rates, reaches, opaque
    return dependencies(*parts, none, program.continuous, none)
