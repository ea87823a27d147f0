"""The branching sampler."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from jumpkit import Hawkes, JumpProblem
from jumpkit.plugin import (
    PLUGIN_FAILURE,
    RENEWED,
    Floats,
    IntList,
    Ints,
    Program,
    Run,
    Scheduler,
    baseline_envelope,
    count_events,
    give_mark,
    inline_kernel,
    kernel,
    once,
    prefetch,
)
from jumpkit_hawkes._agenda import FIELDS
from jumpkit_hawkes._graphs import Wiring
from jumpkit_hawkes._offspring import (
    CUSTOM,
    Choices,
    Delays,
    Immigration,
    edge_choices,
    kernel_envelopes,
)
from jumpkit_hawkes._pool import (
    BRED,
    LEFT,
    MARK,
    MEAN,
    NODE,
    ORIGIN,
    PARENT,
    PLACED,
    ROW,
    TIME,
    Pool,
)
from jumpkit_hawkes._sampler import (
    ABOVE_BOUND,
    BAD_INTENSITY,
    BAD_KERNEL,
    TOO_DENSE,
    TOO_MANY,
    HawkesAggregator,
    HawkesScheduler,
    wiring_of,
)

_SLAB = 1024  # Events. A slab of this size stays in the cache.
_CHUNK = 256


@dataclass(frozen=True)
class Cluster(HawkesAggregator):
    """Draw immigrants, then each event's children, and never compute an intensity.

    It is the fastest way to run a linear model, whatever the kernel, and the only one that gives
    `events.parent`. With inhibition, a link or a refractory period, there is no branching
    structure: use `LocalGraph` or `Coevolve`.

    Cost per event: O(K) for K terms, whatever the number of nodes and edges.

    Paper: Hawkes & Oakes (1974), "A cluster process representation of a self-exciting process".
    """

    name = "cluster"

    def cost(self, problem: JumpProblem) -> float:
        return 30 + 2 * len(problem.given_terms) if isinstance(problem, Hawkes) else math.inf

    def _unsuited(self, model: Hawkes) -> str | None:
        if not model.linear:
            return "it needs a linear model, with no link and no refractory period"
        if None in once(model, kernel_envelopes):
            return "it needs bounds on a custom kernel, and none can be derived"
        if callable(model.baseline) and once(model, baseline_envelope) is None:
            return "it needs bounds on the baseline, and none can be derived"
        return None

    def prepare(self, program: Program) -> Scheduler:
        return Branching.unloaded()


def _first_width(model: Hawkes) -> float:
    """A time so short that a cluster is unlikely to run away within it."""
    totals = once(model, edge_choices).rows[1::2].reshape(-1, model.n_nodes)
    delays, most = once(model, Delays.of), totals.max(axis=1) * model.mean_productivity
    if most @ delays.masses < 1:
        return math.inf
    return float(1 / (most @ [delays.peak(term) for term in range(len(most))]))


class Branching(HawkesScheduler):
    """Reveals the process one slab of time after another, so the earliest events come first.

    An event's children by one term are the points of a unit Poisson process along the kernel's
    mass. Only the next of them is drawn, so no brood, however large, is ever held whole.
    """

    wiring: Wiring
    edges: Choices
    delays: Delays
    immigration: Immigration
    past: Floats  # For each brood of a past event: its row, origin, mean size and mass left.
    pool: Pool
    chunk: Ints  # Room for the stages of `_immigrate` and `_breed`, as are the next five.
    chosen: Ints
    items: Ints
    coins: Ints
    totals: Floats
    lefts: Floats
    parents: IntList  # Of every path since the last report.
    firsts: IntList  # Where each path starts in `parents`.
    first_width: float
    span: float = 0.0
    until: float = 0.0  # The end of the slab: every event before it is known.
    width: float = 0.0
    arrival: float = 0.0  # The next candidate for an immigrant, and its piece of the profile.
    piece: int = 0
    next: int = 0

    def _fields(self, model: Hawkes) -> dict[str, Any]:
        edges, delays = once(model, edge_choices), once(model, Delays.of)
        time, node, factor = model.past_events
        broods = [np.empty((0, 4))]
        for term in range(len(model.given_terms) if len(time) else 0):
            row, origin = term * model.n_nodes + node, time - model.tspan[0]
            mean = factor * edges.rows[2 * row + 1] * delays.masses[term]
            left = mean * delays.tail(term, -origin)
            broods.append(np.column_stack([row, origin, mean, left])[left > 0])
        return {
            "first_width": once(model, _first_width),
            "wiring": wiring_of(model),
            "edges": edges,
            "delays": delays,
            "immigration": once(model, Immigration.of),
            "past": np.vstack(broods),
            "pool": Pool.empty(),
            **{name: np.zeros(_CHUNK, int) for name in ("chunk", "chosen", "items", "coins")},
            **{name: np.zeros(_CHUNK) for name in ("totals", "lefts")},
            "parents": IntList(),
            "firsts": IntList(),
        }

    def report(self) -> dict[str, Any]:
        firsts, parents = self.firsts.take().tolist(), self.parents.take()
        paths = pairwise([*firsts, len(parents)])
        return {"parent": [parents[first:stop] for first, stop in paths]} if firsts else {}

    @kernel
    def _begin(self, run: Run) -> None:
        self.pool.clear()
        self.span, self.width = run.end - run.start, self.first_width
        self.until, self.next = 0.0, 0
        self.arrival, self.piece = self.immigration.after(0.0, 0, run.rng)
        if run.journal.kept:
            self.firsts.append(self.parents.size)
        for k in range(len(self.past) // 4):
            row, origin, mean, left = (
                self.past[4 * k],
                self.past[4 * k + 1],
                self.past[4 * k + 2],
                self.past[4 * k + 3],
            )
            self._sibling(run, int(row), origin, mean, left, -1.0, 0.0)

    @inline_kernel
    def propose(self, run: Run) -> float:
        if self.next < self.pool.ready:
            return self.pool.times.items[self.next] - self.offset  # type: ignore[no-any-return]
        return self.until - self.offset if self.until < self.span else math.inf

    @inline_kernel
    def accept(self, run: Run) -> int:
        pool, first = self.pool, self.next
        if first == pool.ready:
            self._next_slab(run)
            return RENEWED
        times, nodes, last = pool.times.items, pool.nodes.items, first
        if self.functions.marked:
            give_mark(run, pool.marks.items[first])
        else:
            last += count_events(run, times[first : pool.ready], nodes[first:], self.offset)
        self.next = last + 1
        return nodes[last]  # type: ignore[no-any-return]

    @kernel
    def _next_slab(self, run: Run) -> None:
        """A slab that holds too much is cut short. What was drawn beyond it waits in the pool."""
        pool, begin = self.pool, self.until
        # The whole pool is scanned for each slab, so a slab should be about as large.
        size = max(_SLAB, min(pool.size, pool.released + len(self.past)))
        shortest = max(2.0**-51 * begin, 1e-300)
        self.until = min(begin + max(self.width, shortest), self.span)
        self._immigrate(run, size)
        pool.recall(self.until)
        scanned, budget = 0, 6 * size
        while scanned < pool.size and not pool.full(run.memory_limit):
            stop = min(scanned + _CHUNK, pool.size)
            budget -= self._breed(run, scanned, stop)
            scanned = stop
            if budget < 0:
                if self.until - begin <= 2.0 * shortest:
                    return run.fail(PLUGIN_FAILURE, 0, 0.0, TOO_DENSE)
                self.until, budget = begin + max(0.25 * (self.until - begin), shortest), size
        self.next = 0
        if pool.full(run.memory_limit) or not pool.release(begin, self.until):
            return run.fail(PLUGIN_FAILURE, 0, 0.0, TOO_MANY)
        if run.journal.kept:
            for parent in pool.parents.items[: pool.ready]:
                self.parents.append(parent)
        if self.parents.exhausted:
            return run.fail(PLUGIN_FAILURE, 0, 0.0, TOO_MANY)
        self.width = (self.until - begin) * min(2.0 * size / (pool.ready + 1.0), 2.0)
        return None

    @kernel
    def _immigrate(self, run: Run, most: int) -> None:
        """Add the slab's immigrants. If there are more than `most`, end the slab early."""
        source, time, piece = self.immigration, self.arrival, self.piece
        times, pieces, nodes = self.totals, self.chunk, self.items
        while time < self.until and most > 0:
            count = 0
            while time < self.until and count < _CHUNK:
                times[count], pieces[count], nodes[count], count = time, piece, 0, count + 1
                time, piece = source.after(time, piece, run.rng)
            source.choices.pick(nodes[:count], self.coins, run.rng)
            for k in range(count):
                if not source.thinned or self._arrives(run, nodes[k], times[k], pieces[k]):
                    self.pool.add(times[k], float(nodes[k]), -1.0, PLACED)
            most -= count
        self.arrival, self.piece, self.until = time, piece, min(self.until, time)

    @kernel
    def _arrives(self, run: Run, node: int, time: float, piece: int) -> bool:
        source, rate = self.immigration, self.functions.baseline(run, node, run.start + time)
        if not rate >= 0.0:
            run.fail(PLUGIN_FAILURE, node, rate, BAD_INTENSITY)
        return bool(run.rng.random() * source.peaks[node] * source.profile[piece] < rate)

    @kernel
    def _breed(self, run: Run, first: int, stop: int) -> int:
        """Give each of these events, if it is in the slab, its next sibling and first children.

        Each stage first lists the events that it concerns, since a branch could not be predicted.
        """
        events, count = self.pool.events.items, 0
        for event in range(first * FIELDS, stop * FIELDS, FIELDS):
            prefetch(events, event + _CHUNK * FIELDS)
            self.chunk[count] = event
            count += (events[event + TIME] < self.until) & (events[event + ROW] != BRED)
        chunk = self.chunk[:count]
        self._place(run, chunk)
        for event in chunk:
            own = self.pool.fields_at(event)
            own[ROW], own[MEAN] = BRED, 1.0  # From here on, `MEAN` is the event's productivity.
            if self.functions.marked:
                own[MARK], own[MEAN] = self.functions.mark(run, int(own[NODE]))
        for term in range(len(self.delays.masses)):
            self._start_broods(run, chunk, term)
        return count

    @kernel
    def _place(self, run: Run, chunk: Ints) -> None:
        """Give a node, and its next sibling, to each of these events that is a child."""
        events, items, count = self.pool.events.items, self.items, 0
        for event in chunk:
            self.chosen[count], items[count] = event, int(events[event + ROW])
            self.edges.expect(items[count] if items[count] >= 0 else int(events[event + NODE]))
            count += items[count] >= 0
        if len(self.wiring.blocks):
            for k in range(count):
                items[k] = self.edges.pick_regenerated(self.wiring, items[k], run.rng)
        else:
            self.edges.pick(items[:count], self.coins, run.rng)
        for k in range(count):
            own = self.pool.fields_at(self.chosen[k])
            own[NODE], row = items[k], int(own[ROW])
            self.edges.expect(items[k])
            self._sibling(run, row, own[ORIGIN], own[MEAN], own[LEFT], own[PARENT], own[TIME])

    @kernel
    def _start_broods(self, run: Run, chunk: Ints, term: int) -> None:
        """Give each of these events its first child by one term, if it has any."""
        events, means, lefts, count = self.pool.events.items, self.totals, self.lefts, 0
        first_row, mass = term * self.wiring.nodes, self.delays.masses[term]
        for k in range(len(chunk)):  # A loop of its own, so that cache misses overlap.
            total = self.edges.total(first_row + int(events[chunk[k] + NODE]))
            means[k] = total * mass * events[chunk[k] + MEAN]
        for k in range(len(chunk)):
            self.chosen[count], lefts[k] = k, means[k] - run.rng.standard_exponential()
            count += lefts[k] > 0.0
        for k in self.chosen[:count]:
            own, parent = self.pool.fields_at(chunk[k]), self.pool.reference(chunk[k])
            row = first_row + int(own[NODE])
            self._child(run, term, row, own[TIME], means[k], lefts[k], parent, own[TIME])

    @inline_kernel
    def _sibling(
        self,
        run: Run,
        row: int,
        origin: float,
        mean: float,
        left: float,
        parent: float,
        floor: float,
    ) -> None:
        left -= run.rng.standard_exponential()
        if left > 0.0:
            self._child(run, row // self.wiring.nodes, row, origin, mean, left, parent, floor)

    @kernel
    def _child(
        self,
        run: Run,
        term: int,
        row: int,
        origin: float,
        mean: float,
        left: float,
        parent: float,
        floor: float,
    ) -> None:
        """Add the child after which `left` of a brood's `mean` is to come, not before `floor`."""
        if mean > 2.0**50:  # Subtracting a draw would not move along the mass.
            return run.fail(PLUGIN_FAILURE, 0, 0.0, TOO_DENSE)
        while left > 0.0:
            delay, height = self.delays.invert(term, left / mean)
            time = max(origin + (self.delays.lags[term] + delay), floor)
            if not time < self.span:
                break
            if self.delays.kinds[term] != CUSTOM or self._passes(run, term, delay, height):
                own = self.pool.add(time, 0.0, parent, float(row))
                own[ORIGIN], own[MEAN], own[LEFT] = origin, mean, left
                break
            left -= run.rng.standard_exponential()
        return None

    @kernel
    def _passes(self, run: Run, term: int, delay: float, height: float) -> bool:
        value = self.functions.influence(run, term, delay)
        if not 0.0 <= value <= height * (1.0 + 1e-9):
            run.fail(PLUGIN_FAILURE, 0, value, ABOVE_BOUND if value > 0.0 else BAD_KERNEL)
        return run.rng.random() * height < value
