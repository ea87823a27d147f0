"""The rates of a problem's jumps: a table for mass action, and graphs for the rest."""

import math
from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np

from jumpkit._base.errors import ModelError
from jumpkit._compiler.expr.graph import TIME, Expr, constant, for_member, load, walk
from jumpkit._compiler.frontend.source import Role, Source
from jumpkit._compiler.frontend.translate import Translator
from jumpkit._compiler.program.effects import Pairs
from jumpkit._model.jumps import AnyJump, JumpFamily, MassActionJump
from jumpkit._model.problem import JumpProblem, definition_name
from jumpkit._native.struct import Flags


class Piece(NamedTuple):
    """The rate of one jump, or with lanes of a whole family, and the user's bounds if any."""

    numbers: Any
    rate: Expr
    bounds: tuple[Expr, ...]  # Upper, lower and window; or nothing.


def quantity(
    translator: Translator,
    problem: JumpProblem,
    given: Any,
    label: str,
    members: int | None,
    role: Role = Role.NUMBER,
) -> list[Expr]:
    """A number, a parameter's name or a function: as one graph, or as one for each member."""
    if callable(given):
        traces = translator.translate(Source(problem, label, given, role, members)).traces
        return [trace.results[0] for trace in traces]
    if isinstance(given, str):
        return [load(_parameter_slot(problem, given, label, members))]
    return [constant(float(given))]


def _parameter_slot(problem: JumpProblem, name: str, label: str, members: int | None) -> Any:
    try:
        slots = problem._parameters.slots(name)
    except ModelError as error:
        raise ModelError(f"{label}: {error}") from None
    if np.shape(slots) not in ((), (members,)):
        raise ModelError(
            f"{label}: the parameter {name!r} has shape {np.shape(slots)}; pick one element."
        )
    return slots[0] if members == 1 and np.ndim(slots) else slots


def numbers_of(problem: JumpProblem, position: int) -> tuple[Any, int | None]:
    """The index, or indices, of a definition's jumps; and its size if it is a family."""
    first, stop = problem._offsets[position : position + 2]
    members = stop - first if isinstance(problem.jumps[position], JumpFamily) else None
    return (first if stop == first + 1 else np.arange(first, stop)), members


class Rates:
    """Analyses the rates.

    Attributes:
        terms: For each jump `c, a, b, d`: its rate is `values[c] * values[a] * (values[b] - d)`,
            halved if `d` is 1. If `c` is negative, the rate is in `pieces` instead.
        reads: For each jump, the variables that its rate and bounds read.
        opaque: Whether they may read anything.
        varying: Whether the rate may change between events.
    """

    def __init__(self, problem: JumpProblem, translator: Translator, continuous: Flags) -> None:
        self._problem, self._translator, self._continuous = problem, translator, continuous
        count = problem.n_jumps
        self.terms = np.full((count, 4), -1, np.int32)
        self.pieces: list[Piece] = []
        self.opaque, self.varying, self.user_bounded, self.declared = np.zeros((4, count), bool)
        self._reads = Pairs(2)
        for position, jump in enumerate(problem.jumps):
            numbers, members = numbers_of(problem, position)
            if members != 0:
                self._add(jump, repr(definition_name(jump, position)), numbers, members)
        self.reads = self._reads.rows(count)
        self._firsts = [int(np.ravel(piece.numbers)[0]) for piece in self.pieces]

    def expression(self, jump: int) -> Expr:
        """The rate of one jump, as a graph."""
        c, a, b, d = self.terms[jump].tolist()
        if c < 0:
            position = bisect_right(self._firsts, jump) - 1
            return for_member(self.pieces[position].rate, jump - self._firsts[position])
        rate, one = load(c), self._translator.storage.one
        rate = rate * 0.5 if d else rate
        rate = rate if a == one else rate * load(a)
        return rate if b == one else rate * (load(b) - 1.0 if d else load(b))

    def _add(self, jump: AnyJump, name: str, numbers: Any, members: int | None) -> None:
        problem, label = self._problem, f"the rate of {name}"
        factors = self._factors(jump, name)
        tabled = isinstance(jump, MassActionJump) and len(factors) <= 2 and not callable(jump.rate)
        if tabled and jump.upper is None:
            return self._add_term(jump, label, numbers, factors)
        given = {"rate": jump.rate}
        if jump.upper is not None:
            given |= {
                "upper": jump.upper,
                "lower": jump.lower or 0.0,
                "window": jump.window or math.inf,
            }
        graphs = [
            quantity(self._translator, problem, value, f"the {role} of {name}", members)
            for role, value in given.items()
        ]
        for slot, taken in factors:
            graphs[0] = [
                graphs[0][0] * ((load(slot) - taken) / (taken + 1) if taken else load(slot))
            ]
        if all(len(each) == 1 for each in graphs):
            pieces = [Piece(numbers, graphs[0][0], tuple(each[0] for each in graphs[1:]))]
        else:
            rows = (
                [g[i] if len(g) > 1 else for_member(g[0], i) for g in graphs]
                for i in range(len(numbers))
            )
            pieces = [
                Piece(int(j), row[0], tuple(row[1:])) for j, row in zip(numbers, rows, strict=True)
            ]
        for piece in pieces:
            self._add_piece(piece, jump, label, members)

    def _factors(self, jump: AnyJump, name: str) -> list[tuple[int, int]]:
        """Each reactant molecule: its slot, and how many of its kind were picked before it."""
        factors: list[tuple[int, int]] = []
        for species, order in getattr(jump, "reactants", {}).items():
            try:
                slot = self._problem._state.slots(species)
            except ModelError as error:
                raise ModelError(f"the reaction {name}: {error}") from None
            if np.ndim(slot):
                raise ModelError(
                    f"the reaction {name}: {species!r} is an array; write '{species}[0]'."
                )
            before = sum(slot == other for other, _ in factors)
            factors += [(slot, before + k) for k in range(order)]
        return factors

    def _add_term(self, jump: Any, label: str, number: int, factors: list[tuple[int, int]]) -> None:
        storage = self._translator.storage
        if isinstance(jump.rate, str):
            slot = _parameter_slot(self._problem, jump.rate, label, None)
        else:
            slot = storage.number(float(jump.rate))
        (a, _), (b, d) = [*factors, (storage.one, 0), (storage.one, 0)][:2]
        self.terms[number] = slot, a, b, d
        for read, _ in factors:
            self._reads.add(number, read)
            self.varying[number] |= self._continuous[read]

    def _add_piece(self, piece: Piece, jump: AnyJump, label: str, members: int | None) -> None:
        self.pieces.append(piece)
        numbers, variables = piece.numbers, len(self._continuous)
        for node in walk([piece.rate, *piece.bounds]):
            if node.op == "load" and np.min(node.payload) < variables:
                self._reads.add(numbers, node.payload)
            elif node.op == "call":
                self.opaque[numbers] = True
        nodes = walk([piece.rate])
        untraced = any(node.op == "call" for node in nodes)
        varying: Any = any(node is TIME for node in nodes) and not (untraced and jump.constant)
        for node in nodes:
            if node.op == "load" and np.min(node.payload) < variables:
                varying = varying | self._continuous[node.payload]
        if jump.constant and (np.any(varying) or (untraced and self._moves(jump, label, members))):
            raise ModelError(
                f"{label} is declared constant between events, but it reads the time or a "
                "continuous variable. Use `Jump` or `VariableRateJump`."
            )
        self.varying[numbers] = varying | (jump.constant is False)
        self.declared[numbers] = bool(jump.constant)
        self.user_bounded[numbers] = bool(piece.bounds)

    def _moves(self, jump: Any, label: str, members: int | None) -> bool:
        """Whether a rate that cannot be analysed is seen to depend on the time."""
        source, (start, end) = (
            Source(self._problem, label, jump.rate, members=members),
            self._problem.tspan,
        )
        times = (start + part * (end - start) for part in (0.0, 0.37, 0.91))
        return len({repr(self._translator.trial(source, t)[0][0]) for t in times}) > 1
