"""An equality between things that move holds only for an instant, which no search would find.

So in a condition it is made to hold for a moment, from the crossing on.
"""

import operator
import warnings

import numpy as np

from jumpkit._base.errors import JumpkitWarning, ModelError
from jumpkit._compiler.expr.calculus import jacobian
from jumpkit._compiler.expr.facts import reads_any
from jumpkit._compiler.expr.graph import TIME, Expr, load, rewrite, walk, where
from jumpkit._compiler.expr.tables import region_read
from jumpkit._compiler.frontend.translate import Translation
from jumpkit._compiler.program.system import System
from jumpkit._compiler.tracing.bytecode import steps_of
from jumpkit._native.struct import Flags

_ADVICE = "Use an inequality, such as `u.v >= 1`; or `At`, for given times."
_EARLY = (
    0.01  # Of the moment. A bounce then leaves the state short of the crossing, and not past it.
)


def with_crossings(
    graph: Expr, label: str, system: System, continuous: Flags, moment: Expr
) -> Expr:
    """A condition whose equalities hold for a `moment` of time."""

    def widened(x: Expr) -> Expr:
        if x.op not in ("equal", "not_equal") or x.args[0] is x.args[1]:
            return x
        gap = x.args[0] - x.args[1]
        if (slope := _slope(gap, label, system, continuous)) is None:
            return x
        on_time = not (reads_any([gap], continuous) or any(y.op == "lookup" for y in walk([gap])))
        width, passed = moment * abs(slope), where(slope > 0.0, gap, -gap)
        holds = (abs(gap) <= width) & (passed >= (0.0 if on_time else -_EARLY * width))
        return holds if x.op == "equal" else ~holds

    return rewrite([graph], widened)[0]


def _slope(gap: Expr, label: str, system: System, continuous: Flags) -> Expr | None:
    """Its derivative along the flow; or None if it changes only in steps."""
    nodes = walk([gap])
    if any(x.op == "call" for x in nodes):
        return None
    leaves = [x for x in nodes if x.op == "load" and reads_any([x], continuous)]
    for region in filter(None, map(region_read, nodes)):
        slots = region.start + np.flatnonzero(continuous[region.start : region.start + region.size])
        leaves += [x for x in map(load, slots.tolist()) if not any(x is y for y in leaves)]
    slope, noisy = None, {kick.component for kick in system.kicks}
    for position, partial in jacobian([gap], [*leaves, TIME])[0].items():
        if position < len(leaves):
            k = np.searchsorted(system.slots, leaves[position].payload)
            if np.ndim(k) or k in noisy or not system.traced:
                raise ModelError(
                    f"{label} tests a continuous variable for equality, which holds only for an "
                    f"instant. {_ADVICE}"
                )
            partial = partial * system.drift[k]
        slope = partial if slope is None else slope + partial
    return slope


def warn_of_equality(translation: Translation) -> None:
    """For a condition that is not traced, and that reads the time or the flow."""
    source = translation.source
    code = getattr(source.function, "__code__", None)
    steps = steps_of(code) if code else []
    if any(x.name == "apply" and x.arguments[0] is operator.eq for x in steps):
        warnings.warn(
            f"{source.label} cannot be traced, and holds an `==`. If that compares the time or a "
            f"continuous variable, it will not be seen to come true. {_ADVICE}",
            JumpkitWarning,
            stacklevel=2,
        )
