"""`NeighbourSums` for a dense matrix: an event adds a column to the sums, and brackets hold."""

from typing import Self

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
    inline_kernel,
    kernel,
    rare_kernel,
)
from jumpkit_ssa._brackets import Bracketed, Brackets, Graphs, parts_for
from jumpkit_ssa._signals import MOST_TURNOVER, Signals, is_small_and_whole

_FEWEST_TARGETS = 24  # Of a signal, on average.
_FEW_BLOCKS = 200_000  # So many may be mostly empty.


class Columns(Struct):
    """The weights of each signal, in blocks of consecutive sums, with zeros in the gaps.

    Attributes:
        blocks: By signal, the first sum of each.
        places: By term, where its weight lies among those of all the blocks.
    """

    blocks: Rows
    places: Ints

    @classmethod
    def of(cls, signals: Signals) -> Self | None:
        """None unless the columns are long, and fill their blocks well."""
        count, (sources, sums) = len(signals.targets.starts) - 1, signals.targets.pairs()
        if len(sums) < _FEWEST_TARGETS * count:
            return None
        keys, block = np.unique(sources << 32 | sums - sums % BLOCK, return_inverse=True)
        if len(keys) > max(len(sums) / 2, _FEW_BLOCKS):
            return None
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

    @classmethod
    def of(cls, program: Program, rates: Graphs, signals: Signals, columns: Columns) -> Self:
        count = len(signals.terms_of.starts) - 1
        slots = signals.first + np.arange(count)
        brackets = program.once(DenseSums, lambda: Brackets.of(program, rates, slots))
        return cls(
            **parts_for(program, brackets),
            signals=signals,
            columns=columns,
            levels=np.zeros(len(signals.routines.addresses)),
            weights=np.zeros(len(signals.factors)),
            matrix=np.zeros(BLOCK * len(columns.blocks.items)),
            sizes=np.zeros(count),
            added=np.zeros(count),
            escaped=np.zeros(count // BLOCK + 2, np.int32),
        )

    @kernel
    def start(self, run: Run) -> None:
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
        self.bracket_all(run)

    @inline_kernel
    def update(self, run: Run, jump: int) -> None:
        left = False
        for slot in self.written[jump]:
            left |= self._follow(run, slot)
        for slot in run.writes[: run.written]:
            left |= self._follow(run, slot)
        if left:
            self._check_all(run)
        self.bracket_readers(run, jump)

    @inline_kernel
    def span(self, run: Run, k: int) -> tuple[float, float]:
        slot = self.signals.first + k
        worn = self.sizes[k] * (self.turnover - self.added[k])
        if not (self.whole or worn <= MOST_TURNOVER * abs(run.values[slot])):
            run.values[slot] = self.signals.added_up(k, self.weights, self.levels)
            self.added[k] = self.turnover
        return run.values[slot], run.values[slot]

    @inline_kernel
    def rate(self, run: Run, jump: int) -> float:
        for k in self.brackets.watched[jump]:
            self.span(run, k)
        return self.rate_from_sums(run, jump)

    @inline_kernel
    def _level(self, run: Run, signal: int) -> float:
        level = self.signals.routines.run(signal, run.values, run.t, run.box, run.frame)
        self.whole &= is_small_and_whole(level)
        self.largest = max(self.largest, abs(level))
        return level

    @inline_kernel
    def _follow(self, run: Run, slot: int) -> bool:
        """Say whether a sum has left its range."""
        sums, blocks, within = run.values[self.signals.first :], self.columns.blocks, True
        matrix, lows, highs = self.matrix, self.ranges.lows, self.ranges.highs
        for signal in self.signals.of_variable[slot]:
            new = self._level(run, signal)
            change, self.levels[signal] = new - self.levels[signal], new
            self.turnover += self.largest
            place = BLOCK * blocks.starts[signal]
            for first in blocks[signal]:
                block_add(sums, first, change, matrix, place)
                within &= block_is_within(sums, lows, highs, first)
                place += BLOCK
        return not within

    @rare_kernel
    def _check_all(self, run: Run) -> None:
        sums, ranges, count = run.values[self.signals.first :], self.ranges, 0
        for first in range(0, len(self.sizes), BLOCK):
            self.escaped[count] = first
            count += not block_is_within(sums, ranges.lows, ranges.highs, first)
        for first in self.escaped[:count]:
            for k in range(first, min(first + BLOCK, len(self.sizes))):
                if not ranges.lows[k] <= sums[k] <= ranges.highs[k]:
                    self.check(run, k)
