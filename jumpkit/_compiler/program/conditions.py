"""Conditions, compiled so that the moment at which one changes can be found."""

from collections.abc import Sequence

import numpy as np

from jumpkit._compiler.codegen.emit import Body, Routines, emit
from jumpkit._compiler.expr.graph import OPERATIONS, TIME, Expr, walk
from jumpkit._compiler.program.bounds import Enclosures, enclosures
from jumpkit._native.struct import Flags, Struct

_COMPARISONS = ("less", "less_equal")
_MOST_EDGES = 1000


class Conditions(Struct):
    """`moving` ones can change between events. `sampled` ones have no bounds."""

    routines: Routines
    enclosures: Enclosures
    moving: Flags
    sampled: Flags


def conditions(graphs: Sequence[Expr], continuous: Flags) -> Conditions:
    """Compile boolean graphs."""
    moving, sampled = np.zeros((2, len(graphs)), bool)
    for k, graph in enumerate(graphs):
        for node in walk([graph]):
            variable = node.op == "load" and node.payload < len(continuous)
            moving[k] |= node is TIME or (variable and continuous[node.payload])
            sampled[k] |= node.op == "call"
    bounded = [(k, graph) for k, graph in enumerate(graphs) if moving[k] and not sampled[k]]
    return Conditions(
        routines=emit(enumerate(map(Body, graphs)), len(graphs)),
        enclosures=enclosures(bounded, len(graphs), continuous),
        moving=moving,
        sampled=sampled,
    )


def edges_in_time(equations: Sequence[Expr], continuous: Flags) -> Conditions:
    """The comparisons in `equations` that read only the time and the parameters.

    An ODE solver sees a pulse only if a step happens to land on it, so it is stopped at these.
    """
    timed: dict[int, bool] = {}  # Of each node that reads no state: whether it reads the time.
    edges = []
    for node in walk(equations):
        if node.op in OPERATIONS and all(arg.key in timed for arg in node.args):
            timed[node.key] = any(timed[arg.key] for arg in node.args)
            edges += [node] if timed[node.key] and node.op in _COMPARISONS else []
        elif node.op in ("const", "time") or (
            node.op == "load" and node.payload >= len(continuous)
        ):
            timed[node.key] = node is TIME
    return conditions(edges[:_MOST_EDGES], continuous)
