"""Passes over the events of a linear Hawkes process, for a kernel that is a sum of exponentials.

Nothing fades between events. An event instead counts `exp(decay * age)` times, where the age runs
from a recent anchor, and a sum is divided by that growth when it is read. So an event costs one
exponential, and one product for each of its node's children.
"""

import math
from typing import Self

import numpy as np

from jumpkit._native.primitives import BLOCK, block_add
from jumpkit._native.struct import Floats, Ints, Struct, inline_kernel, kernel

_OLDEST = 100.0  # Decay times, after which the anchor moves up.
_NEW_TRIAL = -1.0


class Stream(Struct):
    """The moments at which a rate is asked for, or an event begins to act, trial after trial.

    Attributes:
        asks: The event whose rate is asked for, or -1. An item asks before it acts.
        amounts: How much the item excites, which may be 0.
        shifts: How far the anchor moves up before the item.
        grown: The decay for which `ages`, `shifts` and `growths` hold.
    """

    times: Floats
    nodes: Ints
    trials: Ints
    asks: Ints
    amounts: Floats
    ages: Floats
    shifts: Floats
    growths: Floats
    grown: float = -1.0

    @classmethod
    def of(cls, times: Floats, nodes: Ints, trials: Ints, asks: Ints) -> Self:
        amounts, ages, shifts, growths = np.empty((4, len(times)))
        return cls(
            times=times,
            nodes=nodes,
            trials=trials,
            asks=asks,
            amounts=amounts,
            ages=ages,
            shifts=shifts,
            growths=growths,
        )

    @kernel
    def grow(self, decay: float) -> None:
        if decay == self.grown:
            return
        times, trials, ages, shifts, growths = (
            self.times,
            self.trials,
            self.ages,
            self.shifts,
            self.growths,
        )
        anchor, trial, self.grown = 0.0, -1, decay
        for n in range(len(times)):
            shift = 0.0
            if trials[n] != trial:
                anchor, trial, shift = times[n], trials[n], _NEW_TRIAL
            elif decay * (times[n] - anchor) > _OLDEST:
                anchor, shift = times[n], times[n] - anchor
            ages[n], shifts[n] = times[n] - anchor, shift
            growths[n] = math.exp(decay * (times[n] - anchor))


class Pass(Struct):
    """The kernel is the sum of `heights * exp(-decays * s)`.

    Attributes:
        starts, others: The edges of each node, and the nodes at their far ends.
        dense: Whether every node has an edge to every node, in order and in whole blocks.
        numbers: A number for each edge.
        per_event: A number for each event that is asked about.
        slopes: Heights for two derivatives of the kernel, one after the other; or nothing.
        ramp: What the first of those has of `s * exp(-decays * s)` as well.
        derivatives: For each event, what those two kernels give.
    """

    stream: Stream
    decays: Floats
    heights: Floats
    starts: Ints
    others: Ints
    dense: bool
    numbers: Floats
    per_event: Floats
    levels: Floats
    moments: Floats
    slopes: Floats
    ramp: float
    derivatives: Floats


@kernel
def _rescale(levels: Floats, decay: float, shift: float) -> None:
    kept = math.exp(-decay * shift)
    for i in range(len(levels)):
        levels[i] = 0.0 if shift == _NEW_TRIAL else levels[i] * kept


@inline_kernel
def _add(levels: Floats, amount: float, weights: Floats, targets: Ints, dense: bool) -> None:
    if dense:
        for block in range(len(weights) // BLOCK):
            block_add(levels, block * BLOCK, amount, weights, block * BLOCK)
    else:
        for k in range(len(weights)):
            levels[targets[k]] += amount * weights[k]


@kernel
def excite(work: Pass) -> float:
    """Add each event's input to `per_event`. The edges are by source, and `numbers` are weights."""
    stream, levels, moments, inputs = work.stream, work.levels, work.moments, work.per_event
    nodes, asks, amounts = stream.nodes, stream.asks, stream.amounts
    ages, shifts, growths = stream.ages, stream.shifts, stream.growths
    starts, targets, weights, dense = work.starts, work.others, work.numbers, work.dense
    derivatives, ramp, count = work.derivatives, work.ramp, len(work.decays)
    for part in range(count):
        decay, height, sloped = work.decays[part], work.heights[part], len(work.slopes) > 0
        first, second = (work.slopes[part], work.slopes[count + part]) if sloped else (0.0, 0.0)
        stream.grow(decay)
        for n in range(len(nodes)):
            node, event = nodes[n], asks[n]
            if shifts[n] != 0.0:
                if ramp != 0.0:
                    for i in range(len(levels)):
                        moments[i] -= shifts[n] * levels[i]
                    _rescale(moments, decay, shifts[n])
                _rescale(levels, decay, shifts[n])
            if event >= 0:
                fade = 1.0 / growths[n]
                level = levels[node] * fade
                inputs[event] += height * level
                if sloped:
                    waited = ages[n] * level - moments[node] * fade
                    derivatives[event] += first * level + ramp * waited
                    derivatives[len(inputs) + event] += second * level
            if amounts[n] != 0.0:
                low, high, amount = starts[node], starts[node + 1], amounts[n] * growths[n]
                _add(levels, amount, weights[low:high], targets[low:high], dense)
                if ramp != 0.0:
                    _add(moments, amount * ages[n], weights[low:high], targets[low:high], dense)
    return 0.0


@kernel
def pull_back(work: Pass) -> float:
    """The transpose of `excite`: add to `numbers` the derivatives of the inputs, each of them
    weighted by its entry of `per_event`."""
    stream, levels, factors = work.stream, work.levels, work.per_event
    nodes, asks, amounts = stream.nodes, stream.asks, stream.amounts
    shifts, growths = stream.shifts, stream.growths
    starts, targets, numbers, dense = work.starts, work.others, work.numbers, work.dense
    for part in range(len(work.decays)):
        decay, height = work.decays[part], work.heights[part]
        stream.grow(decay)
        for n in range(len(nodes) - 1, -1, -1):
            node, amount = nodes[n], amounts[n] * growths[n]
            if amount != 0.0:
                low = starts[node]
                totals = numbers[low : starts[node + 1]]
                if dense:
                    _add(totals, amount, levels, targets, True)
                else:
                    for k in range(len(totals)):
                        totals[k] += amount * levels[targets[low + k]]
            if asks[n] >= 0:
                levels[node] += height * factors[asks[n]] / growths[n]
            if shifts[n] != 0.0:
                _rescale(levels, decay, shifts[n])
    return 0.0


class Totals(Struct):
    """For each event, its input and the inverse of that; for each node, the sum of the inverses."""

    nodes: Ints
    baseline: Floats
    inputs: Floats
    shares: Floats
    by_node: Floats


@kernel
def add_baseline(totals: Totals) -> float:
    """Complete the inputs, and fill in what follows from them."""
    nodes, baseline, inputs = totals.nodes, totals.baseline, totals.inputs
    shares, by_node = totals.shares, totals.by_node
    for event in range(len(nodes)):
        total = inputs[event] + baseline[nodes[event]]
        inputs[event], shares[event] = total, 1.0 / total
        by_node[nodes[event]] += shares[event]
    return 0.0


class Table(Struct):
    """A row for some of the events: `rows` has where each starts in `cells`, or -1."""

    rows: Ints
    columns: Ints  # Of each edge.
    cells: Floats


@kernel
def tabulate(work: Pass, table: Table) -> float:
    """Add what each edge brings at a weight of 1, times `per_event`. The edges are by target."""
    stream, levels, starts, sources = work.stream, work.levels, work.starts, work.others
    nodes, asks, amounts = stream.nodes, stream.asks, stream.amounts
    shifts, growths, columns = stream.shifts, stream.growths, table.columns
    for part in range(len(work.decays)):
        decay = work.decays[part]
        stream.grow(decay)
        for n in range(len(nodes)):
            node, event = nodes[n], asks[n]
            if shifts[n] != 0.0:
                _rescale(levels, decay, shifts[n])
            if event >= 0 and table.rows[event] >= 0:
                row = table.cells[table.rows[event] :]
                factor = work.heights[part] * work.per_event[event] / growths[n]
                for edge in range(starts[node], starts[node + 1]):
                    row[columns[edge]] += factor * levels[sources[edge]]
            levels[node] += amounts[n] * growths[n]
    return 0.0
