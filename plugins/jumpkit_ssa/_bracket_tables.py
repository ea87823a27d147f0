"""The rates, compiled to be bracketed over the ranges of some quantities."""

from typing import Self

import numpy as np

from jumpkit.plugin import (
    BLOCK,
    LOW,
    RANGES,
    TIME,
    Body,
    Expr,
    Flags,
    Interval,
    Ints,
    Pairs,
    Program,
    Routines,
    Rows,
    Struct,
    argument,
    emit,
    enclose,
    jumps_with,
    reads_any,
    slots_named,
    slots_read,
    walk,
    where,
)

Graphs = list[tuple[int | Ints, Expr]]


class Brackets(Struct):
    """What every work space shares.

    Attributes:
        slots: Of each quantity. The time, if it is one, comes last and has none.
        rates: They read the sums from those slots.
        bounds: Returns the upper end of a rate's bracket, and writes the lower.
        readers: By variable that has no range, the jumps that read it.
        watchers: By quantity, the same.
        watched: By jump, its quantities.
        solitary: By jump: it reads no quantity but the time, and that by a clock of its own.
        sharp: Whether a rate has a threshold in a sum, at which its last bit may count.
    """

    slots: Ints
    rates: Routines
    bounds: Routines
    readers: Rows
    watchers: Rows
    watched: Rows
    solitary: Flags
    sharp: bool

    @classmethod
    def of(cls, program: Program, graphs: Graphs, slots: Ints, timed: bool = False) -> Self:
        """`graphs` has the rates that are not in the mass-action table."""
        tabled = np.flatnonzero(program.rates.terms[:, 0] >= 0).tolist()
        graphs = graphs + [(jump, program.rates.expression(jump)) for jump in tabled]
        count, size, variables = program.n_jumps, len(slots) + timed, program.n_variables
        quantity = np.full(program.storage.size, -1)
        quantity[slots] = np.arange(len(slots))

        def range_of(leaf: Expr) -> Interval | None:
            if leaf is TIME:
                k = len(slots)
            elif leaf.op != "load" or np.max(k := quantity[leaf.payload]) < 0:
                return None
            ends = (argument(first_end(side, size) + np.maximum(k, 0)) for side in (0, 1))
            return Interval(*(end if np.min(k) >= 0 else where(k >= 0, end, leaf) for end in ends))

        def bracket(rate: Expr) -> Body:
            found, doubt = enclose(rate, range_of)
            return Body(found.high, [(LOW, where(doubt, -1.0, found.low))])

        def is_sum(leaf: Expr) -> bool:
            return bool(np.any((quantity[leaf.payload] >= 0) & (leaf.payload >= variables)))

        reads, watches, solitary = Pairs(2), Pairs(2), np.zeros(count, bool)
        for numbers, graph in graphs:
            for needed, slot, _ in slots_read([graph]):
                reads.add(np.where(needed, slot, program.storage.scrap), numbers)
            if has_own_clock(graph, program) and np.all(quantity[slots_named([graph])] < 0):
                solitary[numbers] = True
            elif any(x is TIME for x in walk([graph])):
                watches.add(len(slots), numbers)
        read, jumps = reads.columns().astype(np.int64)
        ranged, plain = quantity[read] >= 0, (quantity[read] < 0) & (read < variables)
        watches.add(quantity[read[ranged]], jumps[ranged])
        return cls(
            slots=slots,
            rates=emit([(numbers, Body(graph)) for numbers, graph in graphs], count),
            bounds=emit([(numbers, bracket(graph)) for numbers, graph in graphs], count),
            readers=Rows.from_pairs(variables, read[plain], jumps[plain]),
            watchers=watches.rows(size),
            watched=Rows.from_pairs(count, *watches.columns()[::-1]),
            solitary=solitary,
            sharp=jumps_with([graph for _, graph in graphs], is_sum),
        )


def has_own_clock(rate: Expr, program: Program) -> bool:
    """Whether a rate reads the time from some moment in the state, such as its last event."""
    timed = [x for x in walk([rate]) if x.op == "subtract" and any(arg is TIME for arg in x.args)]
    return reads_any(timed, np.ones(program.n_variables, bool))


def first_end(side: int, quantities: int) -> int:
    """Where the lower or the upper ends of the ranges start in the box. A block may overhang."""
    return RANGES + side * (quantities + BLOCK)
