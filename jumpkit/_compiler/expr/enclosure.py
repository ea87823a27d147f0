"""Bounds on a graph over a box of times and states."""

import math
from collections.abc import Callable
from functools import reduce

from jumpkit._compiler.expr.facts import extent
from jumpkit._compiler.expr.graph import OPERATIONS, Expr, apply, constant, walk, where
from jumpkit._compiler.expr.interval_rules import Interval
from jumpkit._compiler.expr.tables import Lookup, Region, Table, region_read

UNKNOWN = Interval(constant(-math.inf), constant(math.inf))
_NO = constant(False)

# For the operations that pass over a NaN: in which arguments, and the number that it acts as.
_SKIPPING = {
    "fmin": ((0, 1), math.inf),
    "fmax": ((0, 1), -math.inf),
    "smaller": ((1,), math.inf),
    "larger": ((1,), -math.inf),
}

Ranges = Callable[[Expr], Interval | tuple[Region, Region] | None]


def enclose(expression: Expr, leaf_range: Ranges) -> tuple[Interval, Expr]:
    """Bounds on `expression` while each leaf stays in its range; None means that it stays put.

    For a lookup in slots that move, `leaf_range` may give where their lower and upper ends lie.
    The bounds hold wherever the expression is not NaN. The second result says that it may be.
    """
    ranges: dict[int, Interval] = {}
    doubts: dict[int, Expr] = {}
    for x in walk([expression]):
        args, unsure = [ranges[a.key] for a in x.args], [doubts[a.key] for a in x.args]
        given = None if x.op in OPERATIONS or x.op == "check" else _given(x, leaf_range)
        fixed = all(r.low is a and r.high is a for r, a in zip(args, x.args, strict=True))
        if isinstance(given, Interval):
            found = given, _any(unsure)
        elif x.op == "check":  # The run ends where it fails, but only if it gets there.
            found = args[0], unsure[0]
        elif given is None and (fixed or x.op not in (*OPERATIONS, "lookup")):
            found = Interval(x, x), _NO
        elif x.op == "lookup":
            found = _of_lookup(x.payload, given, args, unsure, _step(x.args[0], ranges))
        else:
            found = _of_operation(x.op, args, unsure)
        ranges[x.key], doubts[x.key] = found
    return ranges[expression.key], doubts[expression.key]


def _given(x: Expr, leaf_range: Ranges) -> Interval | tuple[Region, Region] | None:
    return None if x.op == "lookup" and not region_read(x) else leaf_range(x)


def _any(conditions: list[Expr]) -> Expr:
    return reduce(lambda a, b: a if a is b else a | b, conditions, _NO)


def _of_lookup(
    lookup: Lookup,
    ends: tuple[Region, Region] | None,
    args: list[Interval],
    unsure: list[Expr],
    step: int,
) -> tuple[Interval, Expr]:
    if lookup.count:  # A search. It puts NaN last.
        x, first = args
        if ends is not None or first.low is not first.high:
            return Interval(constant(0.0), constant(lookup.count)), _NO
        low = where(x.low == x.low, lookup(x.low, first.low), 0.0)
        return Interval(low, where(unsure[0], lookup.count, lookup(x.high, first.low))), _NO
    source, position = lookup.source, args[0]
    lows, highs = ends or (source, source)
    low, high = Lookup(lows, "least", 0, step)(*position), Lookup(highs, "most", 0, step)(*position)
    if isinstance(source, Table) and source.gaps:
        least, most = source.limits
        known = Interval(apply("fmin", low, most), apply("fmax", high, least))
        return known, Lookup(source.gaps, "most", 0, step)(*position) > 0.0
    return Interval(low, high), _NO


def _step(position: Expr, ranges: dict[int, Interval]) -> int:
    """By how much a position moves at a time, as when it picks the row of a matrix."""
    while position.op == "add":
        moving = [x for x in position.args if ranges[x.key].low is not ranges[x.key].high]
        if len(moving) != 1:
            return 1
        position = moving[0]
    if position.op == "multiply" and position.args[1].is_number:
        row, stride = position.args[0], position.args[1].payload
        bounded_by_whole = all(extent(end).whole for end in ranges[row.key])
        return int(stride) if stride > 1 and stride % 1 == 0 and bounded_by_whole else 1
    return 1


def _of_operation(name: str, args: list[Interval], unsure: list[Expr]) -> tuple[Interval, Expr]:
    operation, doubt = OPERATIONS[name], _any(unsure)
    if operation.domain:
        least, most = operation.domain
        doubt = doubt | (args[0].low < least) | (args[0].high > most)
        args = [Interval(*(apply("minimum", apply("maximum", x, least), most) for x in args[0]))]
    elif name in _SKIPPING:
        positions, instead = _SKIPPING[name]
        for k in positions:
            args[k] = _with_nan_as(args[k], unsure[k], instead)
        doubt = unsure[0] & unsure[1] if len(positions) == 2 else unsure[0]
    elif name == "where":
        doubt = (args[0].high & unsure[1]) | (~args[0].low & unsure[2])
    elif name == "unless":
        doubt = unsure[0] | args[1].high
    elif name == "divide":
        doubt = doubt | (_may_be_zero(args[0]) & _may_be_zero(args[1]))
    elif name == "power":
        whole = (args[1].low == args[1].high) & (apply("floor", args[1].low) == args[1].low)
        doubt = doubt | ((args[0].low < 0.0) & ~whole)
    bounds = operation.interval(*args)
    if name == "not_equal":
        return Interval(bounds.low, bounds.high | doubt), _NO
    if operation.boolean:  # Every other comparison with NaN is false.
        return Interval(bounds.low & ~doubt, bounds.high), _NO
    return bounds, doubt


def _may_be_zero(x: Interval) -> Expr:
    return (x.low <= 0.0) & (x.high >= 0.0)


def _with_nan_as(x: Interval, doubt: Expr, instead: float) -> Interval:
    """A range that holds `instead` where `x` may be NaN, and whose ends are numbers."""
    if x.low is x.high and doubt is _NO:
        return x
    low, high = apply("larger", -math.inf, x.low), apply("smaller", math.inf, x.high)
    if instead < 0:
        return Interval(where(doubt, instead, low), high)
    return Interval(low, where(doubt, instead, high))
