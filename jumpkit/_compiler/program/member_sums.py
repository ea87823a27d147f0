"""Find, in a family's rates, the sums in which each member has terms of its own.

A term is a weight times a signal. The weight is a number, or a number times a parameter. The signal
is a function of one variable, and is the same function for every member.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jumpkit._compiler.expr.graph import (
    OPERATIONS,
    Expr,
    argument,
    constant,
    load,
    rebuild,
    rewrite,
    walk,
    where,
)
from jumpkit._compiler.frontend.storage import Storage
from jumpkit._native.struct import Floats, Ints

_VARIABLE, _ONE = argument(0), constant(1.0)
_LARGEST_SIGNAL = 64  # Nodes.


class _Term(NamedTuple):
    """One term for every member. Each array may be one number."""

    signal: Expr  # As a function of `_VARIABLE`.
    variable: int | Ints
    factor: float | Floats
    parameter: int | Ints


class Terms(NamedTuple):
    """Every member's terms.

    Attributes:
        graphs: For some signals, their value.
        variables: By signal.
        sums, signals, factors, parameters: By term.
    """

    graphs: list[tuple[Ints, Expr]]
    variables: Ints
    sums: Ints
    signals: Ints
    factors: Floats
    parameters: Ints


class MemberSums(NamedTuple):
    """The `rates`, which read `size` sums from the slot `first` on."""

    rates: list[tuple[int | Ints, Expr]]
    first: int
    size: int
    found: list[tuple[Ints, list[_Term]]]

    @property
    def n_terms(self) -> int:
        return sum(len(sums) * len(terms) for sums, terms in self.found)

    def terms(self) -> Terms:
        """Those whose weight is not the number 0."""
        forms: dict[int, tuple[int, Expr]] = {}
        columns = []
        for sums, terms in self.found:
            for signal, variable, factor, parameter in terms:
                form, _ = forms.setdefault(signal.key, (len(forms), signal))
                spread = np.broadcast_arrays(sums, form << 32 | variable, factor, parameter)
                columns.append([each[spread[2] != 0] for each in spread])
        sums, keys, factors, parameters = map(np.concatenate, zip(*columns, strict=True))
        keys, signals = np.unique(keys, return_inverse=True)
        variables, graphs = keys & 0xFFFFFFFF, []
        for form, signal in forms.values():
            if len(numbers := np.flatnonzero(keys >> 32 == form)):
                graphs.append((numbers, _replaced(signal, _VARIABLE, load(variables[numbers]))))
        return Terms(graphs, variables, sums, signals, factors, parameters)


def member_sums(rates: Iterable[tuple[int | Ints, Expr]], storage: Storage) -> MemberSums:
    """Give each such sum a slot for each member."""
    first, changed, found = storage.size, [], []
    for numbers, rate in rates:
        new: dict[int, Expr] = {}
        sums = dict(_sums(rate, storage)) if np.ndim(numbers) else {}
        for x in walk([rate]):
            if x.key in sums:
                terms, others = sums[x.key]
                slots = storage.reserve(np.size(numbers)) + np.arange(np.size(numbers))
                found.append((slots - first, terms))
                new[x.key] = sum((new[other.key] for other in others), load(slots))
            else:
                new[x.key] = rebuild(x, (new[arg.key] for arg in x.args))
        changed.append((numbers, new[rate.key]))
    return MemberSums(changed, first, storage.size - first, found)


def _sums(rate: Expr, storage: Storage) -> Iterator[tuple[int, tuple[list[_Term], list[Expr]]]]:
    """The key of each sum, its terms, and its other summands."""
    pending, seen = [rate], {rate.key}
    while pending:
        x = pending.pop()
        below = list(x.args)
        if x.op == "add":
            summands = _summands(x)
            terms = [_term(each, storage) for each in summands]
            below = [each for each, term in zip(summands, terms, strict=True) if term is None]
            if len(kept := [term for term in terms if term]) > 1:
                yield x.key, (kept, below)
        fresh = {each.key: each for each in below if each.key not in seen}
        seen |= fresh.keys()
        pending += fresh.values()


def _summands(total: Expr) -> list[Expr]:
    summands = []
    while total.op == "add":
        total, last = total.args
        summands.append(last)
    return [total, *reversed(summands)]


def _term(x: Expr, storage: Storage) -> _Term | None:
    variables = storage.problem._state.stop
    factor: float | Floats = 1.0
    parameter: int | Ints | None = None
    gate = constant(True)
    while x.op in ("multiply", "divide", "where") or _is_weight(x, variables):
        if x.op == "where":
            has, value, filler = x.args
            if not (filler.is_number and filler.payload == 0):
                break
            if has.op == "const":  # A row that is shorter than others is filled up with zeros.
                x, factor = value, factor * has.payload
            else:
                x, gate = value, gate & has
            continue
        weight, value = _weight_and_rest(x, variables)
        if weight is _ONE and value is _ONE:
            break
        if weight.op == "const" and np.isfinite(weight.payload).all():
            x, factor = value, factor * weight.payload
        elif _is_weight(weight, variables) and weight.op == "load" and parameter is None:
            x, parameter = value, weight.payload
        else:
            break
    signal = where(gate, x, 0.0)
    if (variable := _only_variable(signal, variables)) is None:
        return None
    parameter = storage.one if parameter is None else parameter
    return _Term(_replaced(signal, variable, _VARIABLE), variable.payload, factor, parameter)


def _weight_and_rest(x: Expr, variables: int) -> tuple[Expr, Expr]:
    """Two factors of `x`, of which the first is a weight if either is."""
    if x.op == "divide":
        return (1.0 / x.args[1], x.args[0]) if x.args[1].op == "const" else (x, _ONE)
    if x.op != "multiply":
        return x, _ONE
    first, second = x.args
    return (first, second) if _is_weight(first, variables) else (second, first)


def _is_weight(x: Expr, variables: int) -> bool:
    return x.op == "const" or (x.op == "load" and np.min(x.payload) >= variables)


def _only_variable(signal: Expr, variables: int) -> Expr | None:
    """The one variable that a small graph reads, if nothing else in it differs among members."""
    found, pending = dict[int, Expr](), [signal]
    for _ in range(_LARGEST_SIGNAL):
        x = pending.pop()
        if x.op == "load" and np.max(x.payload) < variables:
            found[x.key] = x
        elif x.op not in (*OPERATIONS, "const", "load") or isinstance(x.payload, np.ndarray):
            return None
        if not (pending := pending + list(x.args)):
            return found.popitem()[1] if len(found) == 1 else None
    return None


def _replaced(graph: Expr, old: Expr, new: Expr) -> Expr:
    return rewrite([graph], lambda x: new if x is old else x)[0]
