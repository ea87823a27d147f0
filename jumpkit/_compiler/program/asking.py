"""Affects that ask for each slot at a computed position before they use it.

Where the variables of the flow keep their own times, only those slots are then brought up.
"""

import numpy as np

from jumpkit._compiler.codegen.emit import Body
from jumpkit._compiler.expr.facts import extent
from jumpkit._compiler.expr.graph import Expr, apply, node, rebuild, rewrite, walk
from jumpkit._compiler.expr.tables import Region, region_read
from jumpkit._native.struct import Flags


def asking(affect: Body, continuous: Flags) -> Body | None:
    """The same affect; or None if it searches the flow, and so may use any slot."""

    def flow_read(x: Expr) -> Region | None:
        region = region_read(x)
        return region if region and continuous[region.start :][: region.size].any() else None

    def asks_first(x: Expr) -> Expr:
        if (region := flow_read(x)) is None:
            return x
        position = x.args[0]
        low, high, whole = extent(position)
        if np.min(low) < 0 or np.max(high) >= region.size:
            position = apply("fmin", apply("fmax", position, 0.0), region.size - 1)
        slot = region.start + (position if whole else apply("floor", position))
        return rebuild(x, [_asked(slot) - region.start])

    if any(flow_read(x) and x.payload.way != "read" for x in walk(affect.graphs())):
        return None
    graphs = affect.graphs()
    new = dict(zip((x.key for x in graphs), rewrite(graphs, asks_first), strict=True))
    return Body(
        new[affect.result.key],
        [(place, new[x.key]) for place, x in affect.outputs],
        [(_asked(new[k.key]) if isinstance(k, Expr) else k, new[x.key]) for k, x in affect.stores],
    )


def _asked(slot: Expr) -> Expr:
    return node("ask", (slot,))
