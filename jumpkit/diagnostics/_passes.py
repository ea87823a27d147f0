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
        width: If every node has an edge to every node, how many with the padding; or else 0.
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
    width: int
    numbers: Floats
    per_event: Floats
    levels: Floats
    moments: Floats
    slopes: Floats
    ramp: float
    derivatives: Floats
    units: Floats = np.eye(BLOCK).ravel()


@kernel
def _rescale(levels: Floats, decay: float, shift: float) -> None:
    kept = math.exp(-decay * shift)
    for i in range(len(levels)):
        levels[i] = 0.0 if shift == _NEW_TRIAL else levels[i] * kept


@inline_kernel
def _add_row(
    totals: Floats, start: int, amount: float, row: Floats, first: int, width: int
) -> None:
    k = 0
    while k < width:
        block_add(totals, start + k, amount, row, first + k)
        k += BLOCK


@kernel
def excite(work: Pass) -> float:
    """Add each event's input to `per_event`. The edges are by source, and `numbers` are weights."""
    stream, levels, moments, inputs = work.stream, work.levels, work.moments, work.per_event
    nodes, asks, amounts = stream.nodes, stream.asks, stream.amounts
    ages, shifts, growths = stream.ages, stream.shifts, stream.growths
    starts, targets, weights, width = work.starts, work.others, work.numbers, work.width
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
            amount = amounts[n] * growths[n]
            if width:
                _add_row(levels, 0, amount, weights, node * width, width)
                if ramp != 0.0:
                    _add_row(moments, 0, amount * ages[n], weights, node * width, width)
            elif amount != 0.0:
                for edge in range(starts[node], starts[node + 1]):
                    levels[targets[edge]] += amount * weights[edge]
                    if ramp != 0.0:
                        moments[targets[edge]] += amount * ages[n] * weights[edge]
    return 0.0


@kernel
def pull_back(work: Pass) -> float:
    """The transpose of `excite`: add to `numbers` the derivatives of the inputs, each of them
    weighted by its entry of `per_event`."""
    stream, levels, factors = work.stream, work.levels, work.per_event
    nodes, asks, amounts = stream.nodes, stream.asks, stream.amounts
    shifts, growths, units = stream.shifts, stream.growths, work.units
    starts, targets, numbers, width = work.starts, work.others, work.numbers, work.width
    for part in range(len(work.decays)):
        decay, height = work.decays[part], work.heights[part]
        stream.grow(decay)
        for n in range(len(nodes) - 1, -1, -1):
            node, amount = nodes[n], amounts[n] * growths[n]
            asked = height * factors[asks[n]] / growths[n] if asks[n] >= 0 else 0.0
            if width:
                _add_row(numbers, node * width, amount, levels, 0, width)
                # A block cannot be read soon after one of its numbers was written, so all are.
                lane = node & (BLOCK - 1)
                block_add(levels, node - lane, asked, units, lane * BLOCK)
            else:
                for edge in range(starts[node], starts[node + 1]):
                    numbers[edge] += amount * levels[targets[edge]]
                levels[node] += asked
            if shifts[n] != 0.0:
                _rescale(levels, decay, shifts[n])
    return 0.0


class Totals(Struct):
    """By event, its input and the inverse of its rate; by node, the sum of those inverses."""

    nodes: Ints
    baseline: Floats
    inputs: Floats
    shares: Floats
    by_node: Floats


@kernel
def add_baseline(totals: Totals) -> float:
    """Fill in the rest, and return the sum of the logarithms. The inputs are left at 0."""
    nodes, baseline, inputs = totals.nodes, totals.baseline, totals.inputs
    shares, by_node = totals.shares, totals.by_node
    logs, product = 0.0, 1.0
    for event in range(len(nodes)):
        total = inputs[event] + baseline[nodes[event]]
        inputs[event], shares[event] = 0.0, 1.0 / total
        by_node[nodes[event]] += 1.0 / total
        if 1e-100 < total < 1e100 and 1e-100 < product < 1e100:  # A product is cheaper than a log.
            product *= total
        else:
            logs, product = logs + math.log(product) + math.log(total), 1.0
    return logs + math.log(product)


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
