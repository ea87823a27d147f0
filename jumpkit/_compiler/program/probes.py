"""Rehearsals of the affects that read or write the state at a computed position.

A probe makes the same draws as its affect, in the same order, and changes nothing. It tells which
slots the affect would use, so that only those need be brought up to the present.
"""

from jumpkit._compiler.codegen.emit import Body
from jumpkit._compiler.expr.graph import Expr, apply, constant, rewrite, walk
from jumpkit._compiler.expr.tables import region_read
from jumpkit._native.struct import Flags


def probe_of(affect: Body, continuous: Flags) -> Body | None:
    """It writes the slots and returns their number. None if the affect searches the flow."""
    nodes = walk(affect.graphs())
    scatters = any(isinstance(slot, Expr) for slot, _ in affect.stores)
    slots = [constant(slot) for slot, _ in affect.stores] if scatters else []
    for x in nodes:
        if (region := region_read(x)) and continuous[region.start :][: region.size].any():
            if x.payload.way != "read":
                return None
            position = apply("fmin", apply("fmax", x.args[0], 0.0), region.size - 1)
            slots.append(region.start + apply("floor", position))
    draws = [(len(slots), x) for x in nodes if x.op == "draw"]
    places, graphs = zip(*draws, *enumerate(slots), strict=True) if slots else ((), ())
    unchecked = rewrite(graphs, lambda x: x.args[0] if x.op == "check" else x)
    return Body(constant(len(slots)), list(zip(places, unchecked, strict=True)))
