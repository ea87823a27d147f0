"""The terms of the sums over neighbours: a weight times a signal, a function of one variable."""

from typing import Self

import numpy as np

from jumpkit.plugin import (
    Body,
    Floats,
    Indices,
    Ints,
    MemberSums,
    Routines,
    Rows,
    Struct,
    emit,
    inline_kernel,
    rare_kernel,
)

MOST_TURNOVER = 1e5  # In values of a sum of fractions. Past it, rounding may show.
_LARGEST_WHOLE = 2.0**16  # Products of two, and their sums, are then exact.


class Signals(Struct):
    """What every work space shares.

    Attributes:
        first: The slot of the first sum.
        targets: By signal, the sums that it enters. A term is a place among its `items`.
        terms_of: By sum.
        sources, factors, parameters: By term: its signal, and the number and slot that weigh it.
    """

    first: int
    routines: Routines
    of_variable: Rows
    targets: Rows
    terms_of: Rows
    sources: Indices
    factors: Floats
    parameters: Ints

    @classmethod
    def of(cls, sums: MemberSums, variables: int) -> Self:
        terms = sums.terms()
        order, count = np.argsort(terms.signals, kind="stable"), len(terms.variables)
        starts = np.searchsorted(terms.signals[order], np.arange(count + 1))
        owners = terms.sums[order]
        return cls(
            first=sums.first,
            routines=emit([(numbers, Body(graph)) for numbers, graph in terms.graphs], count),
            of_variable=Rows.from_pairs(variables, terms.variables, np.arange(count)),
            targets=Rows(starts=starts, items=owners.astype(np.int32)),
            terms_of=Rows.from_pairs(sums.size, owners, np.arange(len(order))),
            sources=terms.signals[order].astype(np.int32),
            factors=terms.factors[order],
            parameters=terms.parameters[order],
        )

    @inline_kernel
    def weight(self, term: int, values: Floats) -> float:
        weight: float = self.factors[term] * values[self.parameters[term]]
        return weight

    @rare_kernel
    def added_up(self, k: int, weights: Floats, levels: Floats) -> float:
        """Sum `k`, afresh."""
        total = 0.0
        for term in self.terms_of[k]:
            total += weights[term] * levels[self.sources[term]]
        return total


@inline_kernel
def is_small_and_whole(number: float) -> bool:
    return (number == np.floor(number)) & (abs(number) <= _LARGEST_WHOLE)
