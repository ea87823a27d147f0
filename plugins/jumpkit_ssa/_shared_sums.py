"""Rates that read something in common: a sum such as `u.x.mean()`, a resource, or the time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jumpkit import JumpProblem
from jumpkit.plugin import (
    Aggregator,
    Body,
    Enclosures,
    Expr,
    Pairs,
    Program,
    Scheduler,
    compile_problem,
    emit,
    enclosures,
    reads_any,
    slots_read,
    walk,
    without_shared_sums,
)
from jumpkit_ssa._bracket_tables import Brackets, Graphs
from jumpkit_ssa._brackets import parts_for
from jumpkit_ssa._summing import Summing, SummingInTime, Terms
from jumpkit_ssa._windows import moves, reads_known_places, suits_brackets, window_parts

_FEWEST_READERS = 32


class _Found(NamedTuple):
    """The rates, with a slot in place of each long sum; and by slot, the terms of the sums.

    Attributes:
        reads: How many variables outside the flow a rate still reads, on average.
        terms: How many terms there are for each variable.
    """

    rates: Graphs
    sums: dict[int, list[Expr]]
    reads: float
    terms: float


def _found(program: Program) -> _Found | None:
    def find() -> _Found | None:
        rates = program.rates
        if program.n_jumps < _FEWEST_READERS or not suits_brackets(program):
            return None
        graphs, sums = without_shared_sums([piece.rate for piece in rates.pieces], program.storage)
        changed = zip(rates.pieces, graphs, strict=True)
        readers = sum(np.size(piece.numbers) for piece, x in changed if x is not piece.rate)
        if len(program.system.slots):
            readers = max(readers, int(rates.varying.sum()))
        if readers < _FEWEST_READERS or not reads_known_places(program):
            return None
        pieces = [(piece.numbers, x) for piece, x in zip(rates.pieces, graphs, strict=True)]
        reads = sum(np.size(numbers) * _plain_reads(x, program) for numbers, x in pieces)
        terms = sum(map(len, sums.values()))
        return _Found(pieces, sums, reads / program.n_jumps, terms / program.n_variables)

    return program.once(_found, find)


def _plain_reads(rate: Expr, program: Program) -> int:
    slots = (np.max(x.payload) for x in walk([rate]) if x.op == "load")
    return sum(slot < program.n_variables and not program.continuous[slot] for slot in slots)


def _tables(program: Program) -> tuple[Brackets, Terms, Enclosures]:
    found = _found(program)
    assert found is not None
    flowing = {k: terms for k, terms in found.sums.items() if reads_any(terms, program.continuous)}
    kept = {k: terms for k, terms in found.sums.items() if k not in flowing}
    terms, readers = [term for each in kept.values() for term in each], Pairs(2)
    for number, term in enumerate(terms):
        for _, slot, _ in slots_read([term]):
            if slot < program.n_variables:
                readers.add(slot, number)
    slots = np.array([*kept, *flowing, *program.system.slots], np.int64)
    wholes = [sum(each[1:], each[0]) for each in flowing.values()]
    return (
        Brackets.of(program, found.rates, slots, timed=moves(program)),
        Terms(
            owners=np.repeat(np.arange(len(kept), dtype=np.int32), list(map(len, kept.values()))),
            routines=emit(enumerate(map(Body, terms)), len(terms)),
            readers=readers.rows(program.n_variables),
        ),
        enclosures(enumerate(wholes), len(wholes), program.continuous),
    )


@dataclass(frozen=True)
class SharedSums(Aggregator):
    """The composition-rejection method, with RSSA's brackets for what many rates read.

    Choose it for a population whose members compete through a total or a mean, or through a
    variable of the flow. Their rates may vary in time.

    Cost per event: O(d + n) for n equations, and the d jumps that read a changed variable other
    than through a sum or the flow.

    Paper: for the brackets, Thanh, Priami & Zunino (2014), doi:10.1063/1.4896985.

    Example:
        >>> deaths = jk.JumpFamily(50, lambda i, u, p, t: u.x[i] * u.x.sum(), {"x": -1})
        >>> jk.solve(jk.JumpProblem(deaths, {"x": np.full(50, 3)}, (0, 1))).aggregator
        'shared_sums'
    """

    name = "shared_sums"
    needs_bounds = True

    def objection(self, problem: JumpProblem) -> str | None:
        if _found(compile_problem(problem)) is None:
            return (
                "it needs traced rates, of which many read one long sum or the flow; and if they "
                "vary, no noise and no bounds of your own"
            )
        return super().objection(problem)

    def cost(self, problem: JumpProblem) -> float:
        program = compile_problem(problem)
        if program.mean_degree < _FEWEST_READERS / 2 or (found := _found(program)) is None:
            return math.inf
        return 20.0 + 0.5 * found.reads**2 + 5 * found.terms

    def prepare(self, program: Program) -> Scheduler:
        brackets, terms, flowing = program.once(_tables, lambda: _tables(program))
        held, turnover = np.zeros(len(terms.owners)), np.zeros(terms.owners.max(initial=-1) + 1)
        parts = parts_for(program, brackets, len(turnover))
        if not moves(program):
            return Summing(**parts, terms=terms, held=held, turnover=turnover)
        window = window_parts(program, brackets, flowing)
        return SummingInTime(**parts, **window, terms=terms, held=held, turnover=turnover)
