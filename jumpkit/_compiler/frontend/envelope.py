"""Bounds, piece by piece, on plain functions of time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jumpkit._compiler.expr.calculus import enclose
from jumpkit._compiler.expr.graph import TIME, Untraceable, constant, for_member
from jumpkit._compiler.expr.interval_rules import Interval
from jumpkit._compiler.frontend.shims import Symbolic
from jumpkit._compiler.frontend.source import Source
from jumpkit._compiler.frontend.trace import trace
from jumpkit._model.problem import JumpProblem
from jumpkit._native.llvm import COMPILING
from jumpkit._native.struct import Floats


def envelope(
    function: Callable[[int, float], Any], members: int, knots: Floats
) -> tuple[Floats, Floats] | None:
    """Lower and upper bounds on `function(i, t)`, with a row for each `i` and a column for each
    stretch between two knots. If the function does not depend on `i`, there is one row.

    None if the function cannot be traced, or interval arithmetic finds no finite bound.
    """

    def rate(i: int, u: Any, p: Any, t: float) -> Any:
        return function(i, t)

    source = Source(JumpProblem([], {}, (0, 1)), "a function of time", rate, members=members)
    try:
        with COMPILING:  # The tracer's state is shared by all threads.
            graphs = [each.results[0] for each in trace(source, Symbolic().root(rate))]
    except (Untraceable, Exception):
        return None
    if len(graphs) == 1 and for_member(graphs[0], 0) is not graphs[0]:
        graphs = [for_member(graphs[0], i) for i in range(members)]
    times = Interval(constant(knots[:-1]), constant(knots[1:]))
    low, high = np.empty((2, len(graphs), len(knots) - 1))
    for row, graph in enumerate(graphs):
        bounds, _ = enclose(graph, lambda leaf: times if leaf is TIME else None)
        low[row], high[row] = bounds.low.payload, bounds.high.payload
    return (low, high) if np.isfinite(low).all() and np.isfinite(high).all() else None
