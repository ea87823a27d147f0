"""Recognise a flow of small linear blocks, in each of which no variable feeds back on an earlier.

Alpha synapses, a transcript and its protein, and a dose that passes through compartments are such
cascades. With the constant 1 as its variable 0, a block is `y' = A y`, and `A` is lower triangular.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jumpkit._compiler.expr.facts import reads_any
from jumpkit._compiler.expr.graph import Expr, Places
from jumpkit._compiler.program.blocks import BlockGraphs, blocks_of
from jumpkit._compiler.program.effects import Pairs
from jumpkit._compiler.program.leaks import leaks_of
from jumpkit._compiler.program.linearity import Forms
from jumpkit._compiler.program.slopes import slopes_of
from jumpkit._native.struct import Ints

if TYPE_CHECKING:
    from jumpkit._compiler.program.program import Program

LONGEST_CASCADE = 6


class CascadeGraphs(NamedTuple):
    """Components are numbered as in the program's `system`.

    Attributes:
        slots: A row for each block, with each variable after those that it reads, and filled up
            with the scrap slot.
        places: Where each component lies among them.
        rows: For some components, the entries of their row of `A`, each after its column.
        fixed: Whether they read only parameters.
    """

    slots: Ints
    places: Ints
    rows: list[tuple[Places, list[tuple[Places, Expr]]]]
    fixed: bool

    def pattern(self) -> list[tuple[int, int]]:
        """The entries that some block has."""
        size, used = self.slots.shape[1], Pairs(2)
        for components, entries in self.rows:
            for column, _ in entries:
                used.add(1 + self.places[components] % size, column)
        return [(int(i), int(j)) for i, j in np.unique(used.columns(), axis=1).T]


def cascades_of(program: "Program") -> CascadeGraphs | None:
    """The flow in that form; or None if it has another, or is one of leaks."""

    def find() -> CascadeGraphs | None:
        blocks = None if leaks_of(program) else blocks_of(program)
        short = blocks and blocks.slots.shape[1] <= LONGEST_CASCADE
        return _recognise(program, blocks) if blocks and short else None

    return program.once(cascades_of, find)


def _recognise(program: "Program", blocks: BlockGraphs) -> CascadeGraphs | None:
    finder, slots, size = Forms(program.continuous), program.system.slots, blocks.slots.shape[1]
    forms, edges = [], Pairs(2)
    for components, slope in slopes_of(program) or ():
        if (form := finder.of(slope)) is None:
            return None
        forms.append((components, form))
        for slot in form.slots.values():
            edges.add(components, np.searchsorted(slots, slot))
    readers, read = edges.columns().astype(np.int64)
    if (depths := _depths(len(slots), readers[readers != read], read[readers != read])) is None:
        return None
    places = np.empty(len(slots), np.int64)
    places[np.lexsort((depths, blocks.places // size))] = np.sort(blocks.places)
    table = np.full(blocks.slots.size, program.storage.scrap)
    table[places] = slots
    columns, rows = 1 + places % size, []
    for components, form in forms:
        entries: list[tuple[Places, Expr]] = [
            (columns[np.searchsorted(slots, slot)], form.weights[key])
            for key, slot in form.slots.items()
        ]
        if not (form.offset.is_number and form.offset.payload == 0):
            entries.append((0, form.offset))
        rows.append((components, entries))
    weights = [x for _, entries in rows for _, x in entries]
    fixed = not reads_any(weights, np.ones(program.n_variables, bool))
    return CascadeGraphs(table.reshape(-1, size), places, rows, fixed)


def _depths(count: int, readers: Ints, read: Ints) -> Ints | None:
    """The longest chain of others that each variable reads; None if a chain is a loop."""
    depths = np.zeros(count, np.int64)
    for _ in range(LONGEST_CASCADE):
        np.maximum.at(depths, readers, depths[read] + 1)
    return depths if (depths[readers] > depths[read]).all() else None
