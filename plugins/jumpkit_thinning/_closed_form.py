"""Synced thinning on a flow whose parts keep their own times: an event costs what it touches."""

import math
from dataclasses import dataclass

import numpy as np

from jumpkit import JumpProblem
from jumpkit.plugin import (
    TIME,
    Aggregator,
    Expr,
    Interval,
    Program,
    Scheduler,
    compile_problem,
    constant,
    enclose,
    evaluate,
    has_closed_form,
    leaks_of,
    parts_of,
    walk,
)
from jumpkit_thinning._lazy import FAR, LazyThinning

_FEWEST_PARTS, _MANY_DISTURBED = 32, 16


@dataclass(frozen=True)
class ClosedForm(Aggregator):
    """`coevolve`, for a flow in which each variable follows `x' = a x + b`.

    Leaks, ages and exponential growth have that form. `a` and `b` may read the parameters and the
    variables that only jumps change. `b` may also be linear in earlier variables, in a cascade of
    up to six, as in an alpha synapse. Each variable or cascade keeps its own time, and is moved,
    exactly, only when a rate or an affect needs it. There is no ODE step and no tolerance.

    Cost per candidate: O(d + log M) for M jumps, d of them updated, whatever the size of the flow.

    Paper: Zagatti et al. (2024), doi:10.21105/jcon.00133, Algorithm 5.

    Example:
        >>> spikes = jk.JumpFamily(50, lambda i, u, p, t: u.v[i] ** 2, {"v": -0.5})
        >>> flow = lambda u, p, t: {"v": 1 - u.v}
        >>> jk.solve(jk.JumpProblem(spikes, {"v": np.zeros(50)}, (0, 5), flow=flow)).aggregator
        'closed_form'
    """

    name = "closed_form"
    needs_bounds = True
    steps = False
    solves_leaks = True
    catches_up = True

    def objection(self, problem: JumpProblem) -> str | None:
        if problem.flow is None or not has_closed_form(compile_problem(problem)):
            return (
                "it needs a linear flow in short chains with no feedback, traced rates and "
                "conditions, and no equality in the time or the flow"
            )
        return super().objection(problem)

    def cost(self, problem: JumpProblem) -> float:
        if problem.flow is None or not problem.n_jumps:
            return math.inf
        return 10.0 + _cost_of_renewals(compile_problem(problem))

    def prepare(self, program: Program) -> Scheduler:
        return LazyThinning.of(program)


@dataclass(frozen=True)
class Blockwise(Aggregator):
    """`coevolve`, for a flow that falls into small blocks, such as one for each neuron or cell.

    Each block keeps its own time, and is stepped only when a rate, a condition or an affect needs
    it: by Tsit5, or by Rodas5P while it is stiff. A block may read the time, the parameters
    and the variables that only jumps change.

    Cost per candidate: O(d + log M) for M jumps, d of them updated, whatever the size of the flow.

    Paper: Zagatti et al. (2024), doi:10.21105/jcon.00133, Algorithm 5.

    Example:
        >>> spikes = jk.JumpFamily(50, lambda i, u, p, t: u.v[i] ** 2, {"v": -0.5})
        >>> flow = lambda u, p, t: {"v": 1 - u.v**3}
        >>> jk.solve(jk.JumpProblem(spikes, {"v": np.zeros(50)}, (0, 5), flow=flow)).aggregator
        'blockwise'
    """

    name = "blockwise"
    needs_bounds = True
    steps = False
    solves_leaks = True
    catches_up = True

    def objection(self, problem: JumpProblem) -> str | None:
        program = compile_problem(problem)
        if parts_of(program) is None:
            return (
                "it needs a flow of small blocks that do not read each other, traced rates and "
                "conditions, and no equality in the time or the flow"
            )
        return super().objection(problem)

    def cost(self, problem: JumpProblem) -> float:
        program = compile_problem(problem)
        return 11.0 + _cost_of_renewals(program) if is_local(program) else math.inf

    def prepare(self, program: Program) -> Scheduler:
        return LazyThinning.of(program)


def _cost_of_renewals(program: Program) -> float:
    """Nothing, unless an event disturbs many rates that no pool can take."""

    def estimate() -> float:
        if (graphs := parts_of(program)) is None:
            return 0.0
        degree = float(graphs.touches.dependencies.degrees().sum()) / max(program.n_jumps, 1)
        if degree < _MANY_DISTURBED or _has_ceiling(program):
            return 0.0
        return degree * (6.0 + flow_read(program) / 4)

    return program.once(_cost_of_renewals, estimate)


def flow_read(program: Program) -> float:
    """How many variables of the flow a rate reads, on average."""

    def count() -> float:
        return float(program.continuous[program.rates.reads.items].sum()) / max(program.n_jumps, 1)

    return program.once(flow_read, count)


def _has_ceiling(program: Program) -> bool:
    """Whether the rates that vary stay bounded, whatever the jumps do outside the flow.

    One ceiling must serve the whole span. That is worth it only if the flow is large.
    """
    rates, small = program.rates, len(program.system.slots) < _FEWEST_PARTS
    graphs = [x.rate for x in rates.pieces if np.ndim(x.numbers) and rates.varying[x.numbers].any()]
    if not graphs or (small and any(x is TIME for x in walk(graphs))):
        return False

    def anywhere(leaf: Expr) -> Interval | None:
        if leaf.op != "load" or np.min(leaf.payload) >= program.n_variables:
            return None
        if leaks_of(program) and program.continuous[leaf.payload].all():
            return Interval(leaf, leaf + 1.0)
        return Interval(constant(-FAR), constant(FAR))

    values, start = program.storage.initial_values(program.problem), program.problem.tspan[0]
    uppers = [enclose(graph, anywhere)[0].high for graph in graphs]
    found = evaluate(walk(uppers), values, start)
    return all(np.all(found[upper.key] < FAR**0.25) for upper in uppers)


def is_local(program: Program) -> bool:
    """Whether the flow has many parts, of which an event or a rate needs only a few."""
    size, count = len(program.system.slots), program.n_jumps
    if size < _FEWEST_PARTS or (graphs := parts_of(program)) is None:
        return False
    touches = graphs.touches
    if not has_closed_form(program) and 2 * touches.read.lengths()[count:].max(initial=0) > size:
        return False  # A condition that reads most blocks is looked at after each step of any.
    needed = np.where(touches.sweeping, size, touches.touched.lengths())[:count]
    return bool(_FEWEST_PARTS * (needed + touches.read.lengths()[:count]).sum() <= 2 * size * count)
