"""Graphs derived from graphs: bounds over a box of states, and derivatives."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jumpkit._compiler.expr.graph import OPERATIONS, Expr, apply, constant, walk, where
from jumpkit._compiler.expr.interval_rules import Interval


def enclose(
    expression: Expr, leaf_range: Callable[[Expr], Interval | None]
) -> tuple[Interval, Expr]:
    """Bounds on `expression` while each leaf stays in its range; None means that it stays put.

    The bounds hold wherever the expression is defined. The second result is a condition: that
    some function may have been given an argument outside its domain.
    """
    ranges: dict[int, Interval] = {}
    doubt = constant(False)
    for node in walk([expression]):
        args = [ranges[arg.key] for arg in node.args]
        if node.op not in OPERATIONS:
            ranges[node.key] = leaf_range(node) or Interval(node, node)
        elif all(x.low is arg and x.high is arg for x, arg in zip(args, node.args, strict=True)):
            ranges[node.key] = Interval(node, node)
        else:
            operation = OPERATIONS[node.op]
            if operation.domain:
                least, most = operation.domain
                doubt = doubt | (args[0].low < least) | (args[0].high > most)
                args = [
                    Interval(*(apply("minimum", apply("maximum", x, least), most) for x in args[0]))
                ]
            ranges[node.key] = operation.interval(*args)
    return ranges[expression.key], doubt


UNKNOWN = Interval(constant(-math.inf), constant(math.inf))


def jacobian(expressions: Sequence[Expr], variables: Sequence[Expr]) -> list[dict[int, Expr]]:
    """For each expression, its derivatives that are not zero, by position in `variables`.

    A variable is a leaf, such as `load(slot)` or `TIME`. Every node must have been traced.
    """
    tangents: dict[int, Mapping[int, Expr]] = {
        leaf.key: {position: constant(1.0)} for position, leaf in enumerate(variables)
    }
    for node in walk(expressions):
        if node.op in ("call", "fetch", "draw"):
            raise ValueError("a function that was not traced has no derivative")
        if node.key not in tangents:
            tangents[node.key] = _chain(node, [tangents[arg.key] for arg in node.args])
    return [dict(tangents[each.key]) for each in expressions]


def _chain(node: Expr, inner: list[Mapping[int, Expr]]) -> Mapping[int, Expr]:
    if not any(inner):
        return {}
    if node.op == "where":  # Not a product with 0 and 1: the side not taken may be NaN.
        _, a, b = inner
        return {k: where(node.args[0], a.get(k, 0.0), b.get(k, 0.0)) for k in sorted({*a, *b})}
    partials = OPERATIONS[node.op].partials
    total: dict[int, Expr] = {}
    for partial, tangent in zip(
        partials(node, *node.args) if partials else (), inner, strict=False
    ):
        for position, slope in tangent.items():
            term = _times(partial, slope)
            total[position] = total[position] + term if position in total else term
    return total


def _times(a: Any, b: Any) -> Expr:
    a, b = constant(a), constant(b)
    if a.is_number and a.payload == 1:
        return b  # type: ignore[no-any-return]
    return a if b.is_number and b.payload == 1 else a * b  # type: ignore[no-any-return]
