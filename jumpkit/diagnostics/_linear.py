"""The log-likelihood of a linear Hawkes process and its derivatives, by recursion.

The cost is linear in the events and their nodes' children, and the memory in the events and edges.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jumpkit._hawkes.kernels import Exponential, Kernel, Power, SumOfExponentials
from jumpkit._hawkes.mixture import integral_slopes, mixture
from jumpkit._hawkes.process import Hawkes
from jumpkit._hawkes.productivity import Utsu
from jumpkit._hawkes.reading import Part, parts_of
from jumpkit._native.cache import compiled
from jumpkit._native.primitives import BLOCK
from jumpkit._native.struct import Floats, Ints, aligned
from jumpkit.diagnostics._hawkes import productivities
from jumpkit.diagnostics._influence import batches
from jumpkit.diagnostics._observation import Observation
from jumpkit.diagnostics._passes import (
    Pass,
    Stream,
    Table,
    Totals,
    add_baseline,
    excite,
    pull_back,
    tabulate,
)

_CELLS_AT_ONCE = 1 << 21
_NOTHING = np.empty(0)

Values = Mapping[str, Any]


def is_recursive(model: Any) -> bool:
    """Whether `LinearLikelihood` can take the model."""
    return (
        isinstance(model, Hawkes)
        and model.link is None
        and model.linear
        and not callable(model.baseline)
        and all(
            isinstance(each, Exponential | SumOfExponentials | Power) or not callable(each)
            for each in model._numbers.kernels.flat
        )
    )


class _Wiring(NamedTuple):
    """The edges of one kernel, by source and then by target.

    If it is dense, each source's are padded to whole blocks, by edges whose place is past the last.
    """

    starts: Ints
    targets: Ints
    sources: Ints
    places: Ints  # In `weights`.
    dense: bool


class _Shape(NamedTuple):
    """A part of a kernel, as a sum of exponentials with its derivatives by two arguments.

    Attributes:
        areas: For each node, the integral over the time observed of all that its events send.
    """

    decays: Floats
    heights: Floats
    slopes: Floats
    ramp: float
    areas: Floats


class LinearLikelihood:
    """That of some trials, which each begin with the model's `past`, as a function of `params`.

    Attributes:
        times, nodes: Of the events of all the trials, end to end.
    """

    def __init__(self, model: Hawkes, paths: Sequence[Observation]) -> None:
        self.model, past, size = model, model.past_events, model.n_nodes
        logs = [seen.events for seen in paths]
        self.times = np.concatenate([log.time for log in logs])
        self.nodes = np.concatenate([log.jump for log in logs]).astype(np.int64, copy=False)
        self.counts = np.bincount(self.nodes, minlength=size)
        self.duration = sum(seen.end - seen.start for seen in paths)
        order = np.argsort(past.time, kind="stable")

        def with_past(earlier: Any, rows: Any) -> Any:
            return np.concatenate([part for row in rows for part in (earlier[order], row)])

        self._sent = with_past(past.time, (log.time for log in logs))
        self._senders = with_past(past.node, (log.jump for log in logs)).astype(np.int64)
        self._observed = with_past(
            np.zeros(len(order), bool), (np.ones(len(x), bool) for x in logs)
        )
        self._trials = np.repeat(np.arange(len(logs)), [len(order) + len(log) for log in logs])
        self._left = np.array([seen.end for seen in paths])[self._trials] - self._sent
        self._past = np.flatnonzero(~self._observed)
        self._aged = paths[0].start - self._sent[self._past]
        self._factors = with_past(past.factor, (productivities(model, x.mark) for x in logs))
        self._sizes = _NOTHING
        if isinstance(model.productivity, Utsu):
            marks = with_past(model._past_marks, (log.mark for log in logs))
            self._sizes = marks - model.productivity.reference
        self._wirings = _wirings(model)
        self._streams: dict[float, tuple[Stream, Any]] = {}
        self._passes: dict[int, Pass] = {}
        self._key: list[bytes] | None = None
        self._shaped: tuple[list[tuple[Part, _Shape]], Floats] = [], _NOTHING
        self._inputs, self._shares = np.zeros((2, len(self.times)))
        self._settled: list[Any] = []  # The values for which those hold.

    def __call__(
        self, values: Values, wanted: Collection[str] = ()
    ) -> tuple[float, dict[str, Any]]:
        """The value, and its derivatives by the `wanted` parameters unless it is not finite."""
        model, weights, count = self.model, np.append(values["weights"], 0.0), len(self.times)
        baseline = np.broadcast_to(np.asarray(values["baseline"], float), model.n_nodes)
        parts, factors = self._parts(values)
        inputs, shares = self._inputs, self._shares
        if not self._settled:  # The last call may have been cut short.
            inputs[:] = 0.0
        self._settled = []
        expected, found = self.duration * (model.scale @ baseline), []
        for part, shape in parts:
            wiring = self._wirings[part.owner]
            own = weights.take(wiring.places, out=aligned(len(wiring.places)))
            sloped = any(name in wanted for name, _ in part.places.values())
            work = self._pass(part, shape, factors, own, inputs, sloped)
            compiled(excite, Pass)(work)
            reach = np.bincount(wiring.sources, own * model.scale[wiring.targets], model.n_nodes)
            expected += reach @ shape.areas
            found.append((own, reach, work.derivatives))
        sums = Totals(
            nodes=self.nodes,
            baseline=baseline,
            inputs=inputs,
            shares=shares,
            by_node=np.zeros(model.n_nodes),
        )
        logs = compiled(add_baseline, Totals)(sums)
        self._settled = list(map(np.array, values.values()))
        with np.errstate(all="ignore"):
            scaled = self.counts @ np.log(np.where(self.counts, model.scale, 1.0))
            value = float(logs + scaled - expected)
        if not (wanted and math.isfinite(value)):
            return value, {}
        slopes = {name: np.zeros(np.size(values[name])) for name in wanted}
        if "baseline" in wanted:
            each = sums.by_node - self.duration * model.scale
            slopes["baseline"] += each if np.size(values["baseline"]) > 1 else each.sum()
        for (part, shape), (own, reach, derivatives) in zip(parts, found, strict=True):
            if "weights" in wanted:
                wiring = self._wirings[part.owner]
                totals = aligned(len(own))
                totals -= model.scale[wiring.targets] * shape.areas[wiring.sources]
                compiled(pull_back, Pass)(self._pass(part, shape, factors, totals, shares))
                slopes["weights"] += np.bincount(wiring.places, totals, len(weights))[:-1]
            if len(derivatives):
                rows = derivatives.reshape(2, count)
                for row, (role, areas) in zip(rows, self._area_slopes(part, factors), strict=False):
                    name, place = part.places.get(role, (None, 0))
                    if name in slopes:
                        slopes[name][place] += row @ shares - reach @ areas
            if "alpha" in wanted:
                steeper, change = factors * self._sizes, np.zeros(count)
                compiled(excite, Pass)(self._pass(part, shape, steeper, own, change))
                slopes["alpha"] += change @ shares - reach @ self._areas(part, steeper)
        return value, {name: x.reshape(np.shape(values[name])) for name, x in slopes.items()}

    def exposures(self, values: Values) -> tuple[Floats, Floats]:
        """The events that are expected from a unit of each node's baseline, and of each weight."""
        scale, totals = self.model.scale, np.zeros(np.size(values["weights"]))
        for part, shape in self._parts(values)[0]:
            wiring = self._wirings[part.owner]
            each = scale[wiring.targets] * shape.areas[wiring.sources]
            totals += np.bincount(wiring.places, each, len(totals) + 1)[:-1]
        return self.duration * scale, totals

    def designs(
        self, values: Values, columns: Ints, widths: Ints, every: Any = 1
    ) -> Iterator[tuple[int, Floats]]:
        """For each node, the derivatives of the log rate at its events: a row for each event.

        Args:
            columns: The column of each weight, or -1 for none. Column 0 is the baseline's.
            widths: How many columns each node has.
            every: Only one in so many of a node's events is taken.
        """
        if not (self._settled and all(map(np.array_equal, self._settled, values.values()))):
            self(values)
        (parts, factors), size, shares = self._parts(values), self.model.n_nodes, self._shares
        events = [
            own[::k] for own, k in zip(self._by_node, np.broadcast_to(every, size), strict=True)
        ]
        lengths = np.array(list(map(len, events)))
        parents = [_by_target(wiring, columns, size) for wiring in self._wirings]
        for group in batches(lengths * widths, max(_CELLS_AT_ONCE, 4 * len(shares))):
            chosen, rows = np.concatenate(events[group]), np.full(len(shares), -1)
            ends = np.cumsum(np.repeat(widths[group], lengths[group]))
            rows[chosen] = ends - np.repeat(widths[group], lengths[group])
            cells = np.zeros(ends[-1] if len(ends) else 0)
            cells[rows[chosen]] = shares[chosen]
            for part, shape in parts:
                work = self._pass(part, shape, factors, _NOTHING, shares)
                work.starts, work.others, own = parents[part.owner]
                compiled(tabulate, Pass, Table)(work, Table(rows=rows, columns=own, cells=cells))
            blocks = np.split(cells, np.cumsum(lengths[group] * widths[group])[:-1])
            for node, block in zip(range(size)[group], blocks, strict=True):
                yield node, block.reshape(-1, widths[node])

    @cached_property
    def _by_node(self) -> list[Ints]:
        narrow = self.nodes.astype(np.min_scalar_type(len(self.counts)))  # So sorted by radix.
        return np.split(np.argsort(narrow, kind="stable"), np.cumsum(self.counts)[:-1])

    def _parts(self, values: Values) -> tuple[list[tuple[Part, _Shape]], Floats]:
        """The parts of the kernels, and the productivities. The last are remembered."""
        own = {name: x for name, x in values.items() if name not in ("baseline", "weights")}
        key = [np.asarray(x, float).tobytes() for x in own.values()]
        if key != self._key:
            factors = np.exp(own["alpha"] * self._sizes) if "alpha" in own else self._factors
            parts = parts_of(self.model._numbers, own, 1.0)
            self._shaped = [(part, self._shape(part, factors)) for part in parts], factors
            self._key = key
        return self._shaped

    def _shape(self, part: Part, factors: Floats) -> _Shape:
        kernel: Any = part.kernel
        areas = self._areas(part, factors)
        if isinstance(kernel, Power):
            decays, heights, by = mixture(kernel, self._left.max(initial=0.0))
            return _Shape(decays, heights, np.append(by["exponent"], by["cutoff"]), 0.0, areas)
        height, slopes = part.mass * kernel.decay, np.array([part.mass, kernel.decay])
        return _Shape(np.array([kernel.decay]), np.array([height]), slopes, -height, areas)

    def _by_sender(self, integral: Any, factors: Floats) -> Any:
        each = integral(self._left)
        each[self._past] -= integral(self._aged)
        return np.bincount(self._senders, each * factors, self.model.n_nodes)

    def _areas(self, part: Part, factors: Floats) -> Floats:
        return part.mass * self._by_sender(part.kernel.integral, factors)

    def _area_slopes(self, part: Part, factors: Floats) -> Iterator[tuple[str, Floats]]:
        """The derivatives of the areas, in the order of the shape's `slopes`."""
        kernel: Any = part.kernel
        if isinstance(kernel, Power):
            for role in ("exponent", "cutoff"):
                yield (
                    role,
                    self._by_sender(lambda s, x=role: integral_slopes(kernel, s)[x], factors),
                )
            return

        def by_decay(s: Floats) -> Any:
            s = np.clip(s - kernel.lag, 0.0, 100 / kernel.decay)  # exp is slow where it underflows.
            return part.mass * s * np.exp(-kernel.decay * s)

        yield "decay", self._by_sender(by_decay, factors)
        if "mass" in part.places:
            yield "mass", self._by_sender(kernel.integral, factors)

    def _pass(
        self,
        part: Part,
        shape: _Shape,
        factors: Floats,
        numbers: Floats,
        per_event: Floats,
        sloped: bool = False,
    ) -> Pass:
        """With no `numbers` it is a new one, whose edges may be changed."""
        wiring, (stream, senders) = self._wirings[part.owner], self._stream(part.kernel)
        stream.amounts = factors if senders is None else np.append(factors, 0.0)[senders]
        work, size = self._passes.get(part.owner), _padded(self.model.n_nodes)
        changing: dict[str, Any] = {
            "decays": shape.decays,
            "heights": shape.heights,
            "numbers": numbers,
            "per_event": per_event,
            "slopes": shape.slopes if sloped else _NOTHING,
            "ramp": shape.ramp * sloped,
            "derivatives": np.zeros(2 * len(per_event)) if sloped else _NOTHING,
        }
        if work is None or not len(numbers):
            levels, moments = aligned(2 * size).reshape(2, -1)
            work = Pass(
                stream=stream,
                starts=wiring.starts,
                others=wiring.targets,
                width=size * wiring.dense,
                levels=levels,
                moments=moments,
                **changing,
            )
            return self._passes.setdefault(part.owner, work) if len(numbers) else work
        for name, value in changing.items():
            if getattr(work, name) is not value:
                setattr(work, name, value)
        work.levels[:] = 0.0
        return work

    def _stream(self, kernel: Kernel) -> tuple[Stream, Any]:
        """The stream for a kernel's lag, and the sender of each item unless that is its place."""
        if kernel.lag not in self._streams:
            sent, seen, trials = self._sent, self._observed, self._trials
            asks = np.where(seen, np.cumsum(seen) - 1, -1)
            tied = (sent[1:] == sent[:-1]) & (trials[1:] == trials[:-1])
            if kernel.lag or tied.any():  # An event never counts at its own time.
                none = np.full(len(sent), -1)
                times = np.append(self.times, sent + kernel.lag)
                trials = np.append(trials[seen], trials)
                order = np.lexsort((times, trials))
                nodes, asks = np.append(self.nodes, self._senders), np.append(asks[seen], none)
                stream = Stream.of(times[order], nodes[order], trials[order], asks[order])
                senders = np.append(none[seen], np.arange(len(sent)))[order]
                self._streams[kernel.lag] = stream, senders
            else:
                self._streams[kernel.lag] = Stream.of(sent, self._senders, trials, asks), None
        return self._streams[kernel.lag]


def _wirings(model: Hawkes) -> list[_Wiring]:
    size, (targets, sources, places, owners) = model.n_nodes, model._numbers.edges()
    order = np.lexsort((targets, sources, owners))
    cuts = np.searchsorted(owners[order], np.arange(1, model._numbers.kernels.size))
    wirings, width, spare = [], _padded(size), np.size(model._numbers.values["weights"])
    for own in np.split(order, cuts):
        if len(own) == size**2:
            near, far = np.divmod(np.arange(size * width), width)
            slots = np.full(size * width, spare)
            slots[far < size] = places[own]
            wirings.append(_Wiring(np.arange(size + 1) * width, far % size, near, slots, True))
        else:
            starts = np.searchsorted(sources[own], np.arange(size + 1))
            wirings.append(_Wiring(starts, targets[own], sources[own], places[own], False))
    return wirings


def _padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def _by_target(wiring: _Wiring, columns: Ints, size: int) -> tuple[Ints, Ints, Ints]:
    """The edges that have a column: where each target's start, their sources, and the columns."""
    kept = np.flatnonzero(np.append(columns, -1)[wiring.places] >= 0)
    kept = kept[np.argsort(wiring.targets[kept], kind="stable")]
    starts = np.searchsorted(wiring.targets[kept], np.arange(size + 1))
    return starts, wiring.sources[kept], columns[wiring.places[kept]]
