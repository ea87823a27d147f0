"""The derivative of a term with respect to time."""

import math
from collections.abc import Callable

from jumpkit import ModelError
from jumpkit_formats._terms import (
    ONE,
    TIME,
    ZERO,
    Term,
    negated,
    number,
    operation,
    product,
    ratio,
    total,
)

STEPWISE = (
    *("floor", "ceil", "trunc", "rint", "sign", "factorial"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
    *("logical_and", "logical_or", "logical_not"),
)

_SLOPES: dict[str, Callable[[Term], Term]] = {
    "negative": lambda x: number(-1),
    "absolute": lambda x: operation("sign", x),
    "exp": lambda x: operation("exp", x),
    "log": lambda x: ratio(ONE, x),
    "log2": lambda x: ratio(number(1 / math.log(2)), x),
    "log10": lambda x: ratio(number(1 / math.log(10)), x),
    "sqrt": lambda x: ratio(number(0.5), operation("sqrt", x)),
    "sin": lambda x: operation("cos", x),
    "cos": lambda x: negated(operation("sin", x)),
    "tan": lambda x: operation("power", operation("cos", x), number(-2)),
    "sinh": lambda x: operation("cosh", x),
    "cosh": lambda x: operation("sinh", x),
    "tanh": lambda x: operation("power", operation("cosh", x), number(-2)),
    "arctan": lambda x: ratio(ONE, total([ONE, product(x, x)])),
}


def derivative(term: Term, slope_of: Callable[[Term], Term]) -> Term:
    """How fast a term changes between its steps, given the same for a symbol or a variable."""
    if term.constant or term.op in STEPWISE:
        return ZERO
    if not term.args:
        return ONE if term == TIME else slope_of(term)
    op, args = term.op, term.args
    if op in ("minimum", "maximum"):
        first_wins = operation("equal", term, args[0])
        return derivative(
            operation("where", first_wins, args[0], operation(op, *args[1:])), slope_of
        )
    if op == "where":
        sides = [derivative(arg, slope_of) for arg in args[1:]]
        return ZERO if sides == [ZERO, ZERO] else operation("where", args[0], *sides)
    slopes = [derivative(arg, slope_of) for arg in args]
    return total(product(_partial(term, k), x) for k, x in enumerate(slopes) if x != ZERO)


def _partial(term: Term, k: int) -> Term:
    """The derivative of an operation with respect to its operand `k`."""
    op, args = term.op, term.args
    if op == "add":
        return ONE
    if op == "multiply":
        return product(*args[:k], *args[k + 1 :])
    if op == "divide":
        return ratio(negated(term) if k else ONE, args[1])
    if op == "power":
        base, exponent = args
        if k:
            return product(term, operation("log", base))
        return product(exponent, operation("power", base, total([exponent, number(-1)])))
    if op not in _SLOPES:
        raise ModelError(f"it needs the rate of change of {op!r}, which is not supported.")
    return _SLOPES[op](args[0])
