"""Many like expressions as one, in which each member of a family has the one that it needs."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from jumpkit._compiler.expr.facts import may_be_nonzero
from jumpkit._compiler.expr.graph import (
    Expr,
    constant,
    for_members,
    load,
    node,
    rebuild,
    rewrite,
    walk,
    where,
)
from jumpkit._model.types import Array
from jumpkit._native.struct import Flags, Ints

_LEVEL = 20  # What an argument counts for. The earlier terms of a sum count for 1.
_DEPTH = 8 * _LEVEL  # Expressions are alike if they differ only in their leaves, down to here.
_EXACT_UP_TO, _PADDING = 12, 1.25
_SHORTEST_SUM = 12
_SPARSE_BELOW = 0.6  # The share of the terms that are not zero.

Stores = list[tuple[Any, Expr]]


def size_classes(lengths: Array) -> Array:
    """Labels that gather members whose rows are about as long, and so can share one body."""
    steps = np.log(np.maximum(lengths, _EXACT_UP_TO) / _EXACT_UP_TO) / np.log(_PADDING)
    return np.minimum(lengths, _EXACT_UP_TO) + np.ceil(steps)


def groups_of(labels: Array) -> list[Ints]:
    """The positions that have each label, in order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


class Alternatives:
    """Expressions among which each member picks one."""

    def __init__(self, options: Sequence[Expr]) -> None:
        self._options, forms, memo = options, dict[Any, int](), dict[Any, Any]()
        self._forms = np.array(
            [forms.setdefault(_form(each, _DEPTH, memo), len(forms)) for each in options]
        )

    def pick(self, choices: Ints, lanes: Ints) -> Expr:
        """For each of `lanes`, the option that it chooses."""
        forms, picked = self._forms[choices], None
        for form in np.unique(forms):
            mine = forms == form
            taken = np.where(mine, choices, choices[mine][0])
            rows = groups_of(taken)
            alike = _zipped([self._options[taken[each[0]]] for each in rows], rows, lanes)
            picked = alike if picked is None else where(constant(mine), alike, picked)
        assert picked is not None
        return picked


def _form(x: Expr, depth: int, memo: dict[Hashable, int]) -> int:
    if (x.key, depth) not in memo:
        if x.op in ("const", "load"):
            parts: Hashable = (x.op, x.boolean, None)
        elif depth > 0:
            steps = (1, _LEVEL) if x.op == "add" else [_LEVEL] * len(x.args)
            below = zip(x.args, steps, strict=True)
            parts = (x.op, x.payload, *[_form(arg, depth - step, memo) for arg, step in below])
        else:
            parts = x.key
        memo[x.key, depth] = memo.setdefault(parts, len(memo))
    return memo[x.key, depth]  # type: ignore[no-any-return]


def _zipped(alike: list[Expr], rows: list[Ints], lanes: Ints) -> Expr:
    first = alike[0]
    if all(each is first for each in alike):
        return for_members([first], lanes)[0]
    if first.args:
        columns = zip(*(each.args for each in alike), strict=True)
        return rebuild(first, [_zipped(list(column), rows, lanes) for column in columns])
    payload = np.empty(len(lanes), np.int64 if first.op == "load" else float)
    for leaf, own in zip(alike, rows, strict=True):
        payload[own] = leaf.payload[lanes[own]] if np.ndim(leaf.payload) else leaf.payload
    return node(first.op, (), payload, first.boolean)


def without_zero_terms(
    roots: list[Expr], count: int, known: Callable[[Expr], object], rely: Callable[[], None]
) -> Iterator[tuple[Ints | None, list[Expr]]]:
    """Groups of the `count` lanes, and their `roots`, in which long sums have lost their zeros.

    So the row of a dense matrix costs what its neighbours do. `known` is as for `may_be_nonzero`,
    and `rely` is called if what it said is acted on.
    """
    sparse: dict[int, tuple[list[Expr], Flags]] = {}
    for total, terms in long_sums(roots):
        live = np.array([np.broadcast_to(may_be_nonzero(x, known), count) for x in terms])
        if live.mean() < _SPARSE_BELOW:
            sparse[total.key] = terms, live.T
    if not sparse:
        yield None, roots
        return
    rely()
    hollow = _hollowed(roots, sparse)
    options = {key: Alternatives(terms) for key, (terms, _) in sparse.items()}
    lengths = np.sum([live.sum(axis=1) for _, live in sparse.values()], axis=0)
    for lanes in groups_of(size_classes(lengths)):

        def filled(x: Expr, lanes: Ints = lanes) -> Expr:
            if x.op != "sum":
                return x
            return _compact(options[x.payload], sparse[x.payload][1][lanes], lanes)

        yield lanes, rewrite(for_members(hollow, lanes), filled)


def long_sums(roots: list[Expr]) -> Iterator[tuple[Expr, list[Expr]]]:
    """Each chain of additions that is long, with its terms."""
    inner: set[int] = set()
    for x in reversed(walk(roots)):
        if x.op == "add" and x.key not in inner:
            terms, rest = [], x
            while rest.op == "add":
                inner.add(rest.key)
                rest, term = rest.args
                terms.append(term)
            if len(terms) >= _SHORTEST_SUM:
                yield x, [rest, *reversed(terms)]


def _hollowed(roots: list[Expr], sums: dict[int, tuple[list[Expr], Flags]]) -> list[Expr]:
    new: dict[int, Expr] = {}
    for x in walk(roots):
        inside = (new[arg.key] for arg in x.args)
        new[x.key] = node("sum", payload=x.key) if x.key in sums else rebuild(x, inside)
    return [new[root.key] for root in roots]


def _columns(live: Flags) -> Iterator[tuple[Ints, Flags]]:
    """The first, second and later `live` place of each lane, and whether it has one."""
    lengths = live.sum(axis=1)
    places, starts = live.nonzero()[1], np.cumsum(lengths) - lengths
    for k in range(lengths.max()):
        has = k < lengths
        yield places[np.where(has, starts + k, starts[has][0] + k)], has


def _compact(terms: Alternatives, live: Flags, lanes: Ints) -> Expr:
    kept = []
    for places, has in _columns(live):
        term = terms.pick(places, lanes)
        kept.append(term if has.all() else where(constant(has), term, 0.0))
    return reduce(Expr.__add__, kept[1:], kept[0] * 1.0) if kept else constant(0.0)


def without_idle_stores(
    stores: Stores,
    count: int,
    scrap: int,
    known: Callable[[Expr], object],
    rely: Callable[[], None],
) -> Iterator[tuple[object, Stores]]:
    """Groups of the `count` lanes, and those of their `stores` that may change something.

    So adding the column of a dense matrix costs, and disturbs, only what the neighbours do.
    """
    varied = [slot for slot, _ in stores if isinstance(slot, Expr) or np.ndim(slot)]
    few = len(varied) <= _SHORTEST_SUM <= len(stores) - len(varied)
    if not few or any(isinstance(slot, Expr) for slot in varied):
        yield None, stores
        return
    live, earlier = np.ones((len(stores), count), bool), dict[int, Any]()
    for k, (slot, value) in enumerate(stores):
        if not np.ndim(slot):  # A store of the old value is not idle if it undoes another.
            live[k] = _may_differ(value, slot, known) | earlier.get(slot, False)
            for other in varied:
                live[k] |= other == slot
            earlier[slot] = live[k]
    if live.mean() >= _SPARSE_BELOW:
        yield None, stores
        return
    rely()
    slots = Alternatives([load(slot) for slot, _ in stores])
    values = Alternatives([value for _, value in stores])
    for lanes in groups_of(size_classes(live.sum(axis=0))):
        kept = [
            (np.where(has, slots.pick(places, lanes).payload, scrap), values.pick(places, lanes))
            for places, has in _columns(live.T[lanes])
        ]
        yield lanes, kept


def _may_differ(
    x: Expr, slot: int, known: Callable[[Expr], object], depth: int = _DEPTH
) -> Flags | np.bool_:
    """For which lanes an expression may be something else than the value in `slot`."""
    if x.op == "load":
        return np.not_equal(x.payload, slot)
    if depth and x.op in ("add", "subtract"):
        return _may_differ(x.args[0], slot, known, depth - 1) | may_be_nonzero(x.args[1], known)
    if depth and x.op == "where":
        taken = may_be_nonzero(x.args[0], known)
        a, b = (_may_differ(arg, slot, known, depth - 1) for arg in x.args[1:])
        return (taken & a) | ((~taken if x.args[0].op == "const" else True) & b)
    return np.True_
