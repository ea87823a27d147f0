"""Recognise a flow in which each variable follows `x' = a x + b` on its own.

`a` and `b` may read the parameters and the other variables, as long as the flow does not move them.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jumpkit._compiler.expr.evaluation import evaluate
from jumpkit._compiler.expr.facts import slots_read
from jumpkit._compiler.expr.graph import OPERATIONS, TIME, Expr, Untraceable, constant, walk, where
from jumpkit._compiler.expr.tables import region_read
from jumpkit._compiler.frontend import python
from jumpkit._compiler.frontend.source import Role, Source
from jumpkit._compiler.frontend.storage import Storage
from jumpkit._compiler.frontend.views import view
from jumpkit._compiler.program.dependencies import Dependencies, dependencies, joined
from jumpkit._compiler.program.effects import Pairs
from jumpkit._compiler.tracing.context import NO
from jumpkit._compiler.tracing.trace import trace
from jumpkit._native.containers import Rows
from jumpkit._native.struct import Flags

if TYPE_CHECKING:
    from jumpkit._compiler.program.program import Program

_ZERO, _ONE = constant(0.0), constant(1.0)
_Line = tuple[Expr, Expr]


class LeakGraphs(NamedTuple):
    """Components are numbered as in the program's `system`.

    Attributes:
        lines: For some components, `a` and `b`.
        read: By jump and then by condition, the components that it reads.
        touched: By effect, those that it reads or changes, or whose `a` or `b` it changes.
        retuned: By effect, the last of these.
        sweeping: By effect: whether it may touch any.
        alerted: By effect, the conditions that it may change, at once or through the flow.
        harmless: By effect: whether it changes no parameter, and no rate.
        dependencies: The jumps that each jump disturbs, at once or through the flow.
    """

    lines: list[tuple[Any, Expr, Expr]]
    read: Rows
    touched: Rows
    retuned: Rows
    sweeping: Flags
    alerted: Rows
    harmless: Flags
    dependencies: Dependencies


def leaks_of(program: "Program") -> LeakGraphs | None:
    """The flow in that form; or None if it has another, or something needs all of it at once."""

    def build() -> LeakGraphs | None:
        system, rates = program.system, program.rates
        if not len(system.slots) or system.noise is not None or rates.opaque.any():
            return None
        if program.triggers.conditions.sampled.any() or program.triggers.momentary.any():
            return None
        slopes = enumerate(system.drift) if system.traced else _by_members(program)
        lines, forms = [], dict[int, _Line | None]()
        for components, slope in slopes:
            if (line := _line(slope, system.slots[components], program, forms)) is None:
                return None
            lines.append((components, *line))
        complete = sum(np.size(components) for components, *_ in lines) == len(system.slots)
        return _linked(program, lines) if complete else None

    return program.once(leaks_of, build)


def _line(slope: Expr, slots: Any, program: "Program", forms: Any) -> _Line | None:
    """`a` and `b`. In `forms`, a node that is constant between events has an `a` of zero."""
    continuous, nodes = program.continuous, walk([slope])
    for x in nodes:
        if x.op == "load" and np.min(x.payload) < len(continuous) and continuous[x.payload].any():
            if not np.array_equal(x.payload, slots):
                return None
            forms[x.key] = _ONE, _ZERO
        elif x.key not in forms:
            forms[x.key] = _combined(x, [forms[arg.key] for arg in x.args], continuous)
        if forms[x.key] is None:
            return None
    return forms[slope.key]  # type: ignore[no-any-return]


def _combined(x: Expr, args: list[Any], continuous: Flags) -> _Line | None:
    region = region_read(x)
    if x is TIME or (region and continuous[region.start : region.start + region.size].any()):
        return None
    if x.op not in (*OPERATIONS, "const", "load", "lookup"):
        return None
    still = [a is _ZERO for a, _ in args]
    if all(still):
        return _ZERO, x
    (a, b), (c, d) = args[0], args[-1]
    if x.op in ("add", "subtract"):
        return (a + c, b + d) if x.op == "add" else (a - c, b - d)
    if x.op == "negative":
        return -a, -b
    if x.op == "multiply" and any(still):
        return (a * d, b * d) if still[1] else (b * c, b * d)
    if x.op == "divide" and still[1]:
        return a / d, b / d
    if x.op == "where" and still[0]:
        return where(b, args[1][0], c), where(b, args[1][1], d)
    return None


def _by_members(program: "Program") -> Iterator[tuple[Any, Expr]]:
    """A flow whose arrays are too long to trace whole, traced for all their elements at once.

    That is right only if it treats them element by element, so it is held against Python.
    """
    problem, system = program.problem, program.system
    names = {problem._state.name_at(slot) for slot in system.slots.tolist()}
    shapes = {problem._state.fields[name].shape for name in names}
    if problem._state.sequence or len(shapes) > 1 or len(shape := shapes.pop()) != 1:
        return
    storage, found = Storage(problem, program.storage.changing), []
    try:
        for name in names:
            source = Source(problem, "the flow", _element(problem, name, shape), members=shape[0])
            [whole] = trace(source, storage.assumptions, storage.scrap)
            slope, slots = whole.results[0], problem._state.slots(name)
            branches = any(x.boolean or x.op == "lookup" for x in walk([slope]))
            if branches or whole.fails is not NO or storage.assumptions.pinned:
                return
            found.append((slots, slope))
        values = np.random.default_rng(0).uniform(0.5, 2.0, storage.size)
        values[: problem._state.stop : 3] = 0.0
        flow = Source(problem, "the flow", problem.flow, Role.FLOW)  # type: ignore[arg-type]
        expected, _ = python.evaluate(flow, 0, values.copy(), problem.tspan[0], None, None)
        for slots, slope in found:
            traced = evaluate(walk([slope]), values, problem.tspan[0])[slope.key]
            if not np.allclose(traced, [expected[slot] for slot in slots.tolist()], 1e-12, 0.0):
                return
    except (Untraceable, Exception):
        return
    for slots, slope in found:
        yield np.searchsorted(system.slots, slots), slope


def _element(problem: Any, name: str, shape: tuple[int, ...]) -> Any:
    def narrowed(layout: Any, whole: Any, i: Any) -> Any:
        def get(key: str, field: Any) -> Any:
            return whole[key][i] if field.shape == shape else whole[key]

        return view(layout, get, lambda *_: None)

    flow, state, parameters = problem.flow, problem._state, problem._parameters
    return lambda i, u, p, t: flow(narrowed(state, u, i), narrowed(parameters, p, i), t)[name]


def _linked(program: "Program", lines: list[tuple[Any, Expr, Expr]]) -> LeakGraphs | None:
    effects, count, slots = program.effects, program.actions.count, program.system.slots
    component = np.full(program.storage.size, -1)
    component[slots] = np.arange(len(slots))

    def of_flow(size: int, owners: Any, read: Any) -> Rows:
        kept = component[read] >= 0
        return Rows.from_pairs(size, owners[kept], component[read[kept]])

    inputs, seen = Pairs(2), Pairs(2)
    for components, a, b in lines:
        for _, first, last in slots_read([a, b]):
            if np.min(first) < program.n_variables and np.any(first < last):
                return None
            inputs.add(first, components)
    writers, written = effects.writes.pairs()
    sweeping = effects.opaque.copy()
    sweeping[writers[written >= program.n_variables]] = True
    for numbers, graphs in (*program.actions.builder.computed(), *program.actions.delays()):
        for _, first, last in slots_read(graphs):
            if np.any(first < last):
                sweeping[numbers] |= program.continuous[np.min(first) : np.max(last) + 1].any()
            else:
                seen.add(numbers, first)
    tuned_by = inputs.rows(program.storage.size)
    tuners, retuned = joined(effects.writes, tuned_by)
    seen.add(writers, written)
    seen.add(tuners, slots[retuned])
    moves = Rows.from_pairs(count, np.append(writers, tuners), np.append(written, slots[retuned]))
    reaches, (movers, moved) = Pairs(2), moves.pairs()
    owned = program.owners[movers] >= 0
    reaches.add(program.owners[movers[owned]], moved[owned])
    reads = Pairs(2)
    for numbers, graph in program.actions.conditions:
        for _, first, last in slots_read([graph]):
            if np.min(first) < program.n_variables and np.any(first < last):
                return None
            reads.add(numbers, first)
    conditions, watched = reads.columns().astype(np.int64)
    jumps, read = program.rates.reads.pairs()
    harmless = ~sweeping & (not program.rates.user_bounded.any())
    harmless[movers[np.isin(moved, read)]] = False
    opaque, none = np.zeros((2, program.n_jumps), bool)
    opaque[program.owners[effects.opaque & (program.owners >= 0)]] = True
    parts = program.problem, program.rates, reaches.rows(program.n_jumps), opaque
    return LeakGraphs(
        lines,
        read=of_flow(
            program.n_jumps + len(program.triggers.conditional),
            np.append(jumps, program.n_jumps + conditions),
            np.append(read, watched),
        ),
        touched=of_flow(count, *seen.columns().astype(np.int64)),
        retuned=Rows.from_pairs(count, tuners, retuned),
        sweeping=sweeping,
        alerted=Rows.from_pairs(
            count, *joined(moves, Rows.from_pairs(program.storage.size, watched, conditions))
        ),
        harmless=harmless,
        dependencies=dependencies(*parts, none, program.continuous, none),
    )
