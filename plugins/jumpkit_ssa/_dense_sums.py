"""`NeighbourSums` for a dense matrix, or rates that vary in time.

An event adds a column to the sums, eight at a time. Only the rates whose sums leave their ranges
are bracketed anew.
"""

from typing import Any, Self

import numpy as np

from jumpkit.plugin import (
    BLOCK,
    Floats,
    Indices,
    Ints,
    Program,
    Rows,
    Run,
    Struct,
    block_add,
    block_is_within,
    enclosures,
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit_ssa._bracket_tables import Brackets, Graphs
from jumpkit_ssa._brackets import Bracketed, parts_for
from jumpkit_ssa._signals import MOST_TURNOVER, Signals, is_small_and_whole
from jumpkit_ssa._windows import InTime, moves, window_parts


class Columns(Struct):
    """The weights of each signal, in blocks of consecutive sums, with zeros in the gaps.

    Attributes:
        blocks: By signal, the first sum of each.
        places: By term, where its weight lies among those of all the blocks.
    """

    blocks: Rows
    places: Ints

    @classmethod
    def of(cls, signals: Signals) -> Self:
        count, (sources, sums) = len(signals.targets.starts) - 1, signals.targets.pairs()
        keys, block = np.unique(sources << 32 | sums - sums % BLOCK, return_inverse=True)
        blocks = Rows.from_pairs(count, keys >> 32, keys & 0xFFFFFFFF)
        return cls(blocks=blocks, places=block * BLOCK + sums % BLOCK)


class DenseSums(Bracketed):
    """A sum is added up afresh if, when it is needed, rounding may have come to show in it.

    Attributes:
        levels: The value of each signal, as the sums hold it.
        weights: By term. `matrix` has them by their places in the `columns`.
        sizes: By sum, the total size of its weights.
        turnover: The sum, over the changes so far, of the `largest` level that there had been.
        added: By sum, that turnover when it was last added up.
        escaped: Room for the blocks in which a sum has left its range.
    """

    signals: Signals
    columns: Columns
    levels: Floats
    weights: Floats
    matrix: Floats
    sizes: Floats
    added: Floats
    escaped: Indices
    largest: float = 0.0
    turnover: float = 0.0

    @kernel
    def add_up_all(self, run: Run) -> None:
        signals, self.whole, self.largest, self.turnover = self.signals, True, 0.0, 0.0
        for signal in range(len(self.levels)):
            self.levels[signal] = self._level(run, signal)
        for place in range(len(self.matrix)):
            self.matrix[place] = 0.0
        sums = run.values[signals.first :]
        for k in range(len(self.sizes)):
            sums[k] = self.sizes[k] = self.added[k] = 0.0
        for term in range(len(self.weights)):
            weight = self.weights[term] = signals.weight(term, run.values)
            self.whole &= is_small_and_whole(weight)
            self.matrix[self.columns.places[term]] += weight
            self.sizes[signals.targets.items[term]] += abs(weight)
            sums[signals.targets.items[term]] += weight * self.levels[signals.sources[term]]

    @inline_kernel
    def sum(self, run: Run, k: int) -> float:
        slot = self.signals.first + k
        worn = self.sizes[k] * (self.turnover - self.added[k])
        if not (self.whole or worn <= MOST_TURNOVER * abs(run.values[slot])):
            run.values[slot] = self.signals.added_up(k, self.weights, self.levels)
            self.added[k] = self.turnover
        value: float = run.values[slot]
        return value

    @inline_kernel
    def refresh_sums(self, run: Run, jump: int) -> None:
        for k in self.brackets.watched[jump]:
            if k < self.kept:
                self.sum(run, k)

    @inline_kernel
    def _level(self, run: Run, signal: int) -> float:
        level = self.signals.routines.run(signal, run.values, run.t, run.box, run.frame)
        self.whole &= is_small_and_whole(level)
        self.largest = max(self.largest, abs(level))
        return level

    @inline_kernel
    def follow_variable(self, run: Run, slot: int) -> None:
        sums, blocks = run.values[self.signals.first :], self.columns.blocks
        matrix, lows, highs = self.matrix, self.ranges.lows, self.ranges.highs
        for signal in self.signals.of_variable[slot]:
            new = self._level(run, signal)
            change, self.levels[signal] = new - self.levels[signal], new
            if change == 0.0:
                continue
            self.turnover += self.largest
            place, count, escaped = BLOCK * blocks.starts[signal], 0, self.escaped
            for first in blocks[signal]:
                block_add(sums, first, change, matrix, place)
                escaped[count] = first
                count += not block_is_within(sums, lows, highs, first)
                place += BLOCK
            for first in escaped[:count]:
                self._check_block(run, first)

    @rare_kernel
    def _check_block(self, run: Run, first: int) -> None:
        sums, ranges = run.values[self.signals.first :], self.ranges
        for k in range(first, min(first + BLOCK, self.kept)):
            if not ranges.lows[k] <= sums[k] <= ranges.highs[k]:
                self.check(run, k)


class DenseSumsInTime(InTime, DenseSums):
    """The same, for rates that vary between events."""


def scheduler_for(program: Program, rates: Graphs, signals: Signals, columns: Columns) -> DenseSums:
    """A work space. The `rates` read the sums from their slots."""
    count = len(signals.terms_of.starts) - 1
    slots = np.append(signals.first + np.arange(count), program.system.slots)
    brackets = program.once(DenseSums, lambda: Brackets.of(program, rates, slots, moves(program)))
    fields: dict[str, Any] = {
        **parts_for(program, brackets, count),
        "signals": signals,
        "columns": columns,
        "levels": np.zeros(len(signals.routines.addresses)),
        "weights": np.zeros(len(signals.factors)),
        "matrix": np.zeros(BLOCK * len(columns.blocks.items)),
        "sizes": np.zeros(count),
        "added": np.zeros(count),
        "escaped": np.zeros(count // BLOCK + 2, np.int32),
    }
    if not moves(program):
        return DenseSums(**fields)
    no_sums = enclosures([], 0, program.continuous)
    return DenseSumsInTime(**fields, **window_parts(program, brackets, no_sums))
