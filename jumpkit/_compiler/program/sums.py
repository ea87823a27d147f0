"""Find the long sums over the state that are the same for every member of a family."""

from collections.abc import Sequence

import numpy as np

from jumpkit._compiler.expr.graph import TIME, Expr, load, rebuild, walk
from jumpkit._compiler.expr.lanes import long_sums
from jumpkit._compiler.expr.tables import region_read
from jumpkit._compiler.frontend.storage import Storage

_SHORTEST, _LARGEST_TERM = 32, 64  # In terms; and in the nodes of one.


def without_shared_sums(
    roots: Sequence[Expr], storage: Storage
) -> tuple[list[Expr], dict[int, list[Expr]]]:
    """`roots`, reading a new slot in place of each such sum; and by slot, the sum's terms."""
    slots: dict[tuple[int, ...], int] = {}
    sums: dict[int, list[Expr]] = {}
    found: dict[int, tuple[int, list[Expr]]] = {}
    for whole, terms in long_sums(list(roots)):
        alike = list(map(_is_shared, terms))
        shared = [term for term, is_so in zip(terms, alike, strict=True) if is_so]
        if len(shared) >= _SHORTEST:
            if (key := tuple(term.key for term in shared)) not in slots:
                slots[key] = storage.reserve(1)
                sums[slots[key]] = shared
            found[whole.key] = (
                slots[key],
                [x for x, is_so in zip(terms, alike, strict=True) if not is_so],
            )
    new: dict[int, Expr] = {}
    for x in walk(roots):
        if x.key in found:
            slot, others = found[x.key]
            new[x.key] = sum((new[other.key] for other in others), load(slot))
        else:
            new[x.key] = rebuild(x, (new[arg.key] for arg in x.args))
    return [new[root.key] for root in roots], sums


def _is_shared(term: Expr) -> bool:
    """Whether it is small, has no lanes, and reads the state only at places that are known."""
    left, budget = [term], _LARGEST_TERM
    while left and budget:
        x, budget = left.pop(), budget - 1
        if x is TIME or isinstance(x.payload, np.ndarray) or region_read(x):
            return False
        left += x.args
    return not left
