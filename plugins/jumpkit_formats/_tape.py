"""Many terms evaluated together, so that what they share, such as a rule, is computed once."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jumpkit_formats._terms import Term, function_named

_PAIRWISE = {"add": operator.add, "multiply": operator.mul}


class Tape(NamedTuple):
    """Terms as flat lists, which are copied and pickled without deep recursion.

    Each leaf and then each step adds one value to a list. A step is a function and the positions
    of its operands in that list, and `results` are the positions of the terms.
    """

    leaves: tuple[tuple[str, Any], ...]
    steps: tuple[tuple[Callable[..., Any], tuple[int, ...]], ...]
    results: tuple[int, ...]


def tape_of(terms: Sequence[Term]) -> Tape:
    leaves: dict[tuple[str, Any], int] = {}
    steps: dict[tuple[Callable[..., Any], tuple[int, ...]], int] = {}
    seen: dict[int, int] = {}

    def step(function: Callable[..., Any], *operands: int) -> int:
        return ~steps.setdefault((function, operands), len(steps))  # Negative, unlike a leaf.

    def place(term: Term) -> int:
        if id(term) not in seen:
            operands = list(map(place, term.args))
            if not operands:
                seen[id(term)] = leaves.setdefault((term.op, term.value), len(leaves))
            elif term.op in _PAIRWISE:
                seen[id(term)] = reduce(lambda a, b: step(_PAIRWISE[term.op], a, b), operands)
            else:
                seen[id(term)] = step(function_named(term.op), *operands)
        return seen[id(term)]

    def positions(places: Sequence[int]) -> tuple[int, ...]:
        return tuple(k if k >= 0 else len(leaves) + ~k for k in places)

    results = list(map(place, terms))
    return Tape(tuple(leaves), tuple((f, positions(x)) for f, x in steps), positions(results))


def play(tape: Tape, u: Any, p: Any, t: Any) -> list[Any]:
    """The values of the terms: from numbers, from arrays of them, or from the tracer's symbols."""
    values: list[Any] = []
    for op, leaf in tape.leaves:
        if op in ("variable", "parameter"):
            values.append(np.float64((u if op == "variable" else p)[leaf]))
        else:
            values.append(t if op == "time" else leaf)
    with np.errstate(all="ignore"):
        for function, operands in tape.steps:
            if len(operands) == 2:  # Nearly all are, and the tracer is slow to read the other form.
                a, b = operands
                values.append(function(values[a], values[b]))
            else:
                values.append(function(*[values[k] for k in operands]))
    return [values[k] for k in tape.results]
