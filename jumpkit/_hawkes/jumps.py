"""A Hawkes process as a family of jumps, for the general aggregators.

With a few exponential kernels, the state holds each node's decaying input, and the rates are
traced. Any other model sums over `history`, and comes with its own bounds.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from jumpkit._hawkes.history import summing_jumps
from jumpkit._hawkes.kernels import Exponential
from jumpkit._model.jumps import JumpFamily
from jumpkit._model.problem import JumpProblem

if TYPE_CHECKING:
    from jumpkit._hawkes.process import Hawkes

_MOST_DECAYS = 8


def general_problem(model: "Hawkes") -> JumpProblem:
    """The same process, with none of its structure left but the graph."""
    kernels = {kernel for _, kernel in model.terms}
    recursive = all(isinstance(kernel, Exponential) and not kernel.lag for kernel in kernels)
    edges: Any = sum(abs(weights) for weights, _ in model.terms)
    graph = sparse.csr_array(edges.T)
    levels = model.baseline
    baseline = levels if callable(levels) else lambda i, t: levels[i]
    state = {"N": np.zeros(model.n_nodes)}
    if recursive and len(kernels) <= _MOST_DECAYS:
        jumps = _recursive_jumps(model, baseline, graph, state)
    else:
        jumps = summing_jumps(model, baseline, graph)
    vars(jumps)["_max_step"] = model.max_step  # It goes with them into a larger problem.
    return JumpProblem(jumps, state, model.tspan, counts="N")


def _recursive_jumps(model: "Hawkes", baseline: Any, graph: Any, state: Any) -> JumpFamily:
    """`input[k, i]` is what node `i` had from the `k`th decay at the time `updated[i]`."""
    by_decay: dict[float, Any] = {}
    for weights, kernel in model.terms:
        decay = float(kernel(0.0))
        by_decay[decay] = by_decay.get(decay, 0) + weights * decay
    decays, parts, size = np.array(list(by_decay)), len(by_decay), model.n_nodes
    starts, targets = graph.indptr, graph.indices
    sources = np.repeat(np.arange(size), np.diff(starts))
    kicks = np.zeros((parts, len(targets)))
    if len(targets):
        kicks[:] = [matrix[targets, sources] for matrix in by_decay.values()]
    link, scale, refractory = model.link_function, model.scale, model.refractory
    draw = model.marks or (lambda rng: math.nan)
    productivity = model.productivity or (lambda mark: 1.0)

    time, node, factor = model.past_events
    start = model.tspan[0] if not len(time) else time.max()
    state["updated"] = np.full(size, start)
    state["input"] = [
        matrix @ np.bincount(node, factor * np.exp(decay * (time - start)), size)
        for decay, matrix in by_decay.items()
    ]

    def intensity(i: Any, u: Any, p: Any, t: Any) -> Any:
        total, elapsed = baseline(i, t), max(t - u.updated[i], 0.0)
        for k in range(parts):
            total = total + u.input[k, i] * math.exp(-decays[k] * elapsed)
        return scale[i] * link(total)

    def excite(j: Any, u: Any, p: Any, t: Any, rng: Any) -> Any:
        mark = draw(rng)
        strength = productivity(mark)
        for edge in range(starts[j], starts[j + 1]):
            i = targets[edge]
            elapsed = max(t - u.updated[i], 0.0)
            for k in range(parts):
                faded = u.input[k, i] * math.exp(-decays[k] * elapsed)
                u.input[k, i] = faded + strength * kicks[k, edge]
            u.updated[i] = t
        u.N[j] += 1
        return mark

    if not refractory.any():
        return JumpFamily(size, intensity, excite, dependencies=graph, name="node")

    state["ready"] = np.full(size, -math.inf)
    np.maximum.at(state["ready"], node, time + refractory[node])

    def intensity_if_ready(i: Any, u: Any, p: Any, t: Any) -> Any:
        return intensity(i, u, p, t) if t >= u.ready[i] else 0.0

    def excite_and_rest(j: Any, u: Any, p: Any, t: Any, rng: Any) -> Any:
        u.ready[j] = t + refractory[j]
        return excite(j, u, p, t, rng)

    return JumpFamily(size, intensity_if_ready, excite_and_rest, dependencies=graph, name="node")
