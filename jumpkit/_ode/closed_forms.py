"""A small flow that has a closed form, as graphs: to the same bits as `Leaks` moves it."""

from collections.abc import Iterator

from jumpkit._compiler.expr.graph import Expr, constant, load, where
from jumpkit._compiler.expr.interval_rules import Interval
from jumpkit._compiler.program.cascades import cascades_of
from jumpkit._compiler.program.leaks import leaks_of
from jumpkit._compiler.program.program import Program
from jumpkit._ode.decay import farthest, leak_after
from jumpkit._ode.triangular import Matrix, courses, state_after


def has_closed_form(program: Program) -> bool:
    """Whether the flow is one of leaks, or of cascades."""
    return bool(leaks_of(program) or cascades_of(program))


def flow_after(program: Program, elapsed: Expr) -> dict[int, Expr]:
    """By slot, each variable some time later."""
    later = {slot: leak_after(load(slot), a, b, elapsed) for slot, a, b in _leaks(program)}
    for slots, matrix in _cascades(program):
        later |= zip(slots, state_after(matrix, list(map(load, slots)), elapsed), strict=True)
    return later


def flow_courses(program: Program, duration: Expr) -> dict[int, Interval]:
    """By slot, where each variable may go within some time."""
    found = {}
    for slot, a, b in _leaks(program):
        x, far = load(slot), farthest(load(slot), a, b, duration)
        found[slot] = Interval(where(far >= x, x, far), where(far <= x, x, far))
    for slots, matrix in _cascades(program):
        found |= zip(slots, courses(matrix, list(map(load, slots)), duration), strict=True)
    return found


def _leaks(program: Program) -> Iterator[tuple[int, Expr, Expr]]:
    graphs = leaks_of(program)
    for k, a, b in graphs.lines if graphs else ():
        yield int(program.system.slots[k]), a, b


def _cascades(program: Program) -> Iterator[tuple[list[int], Matrix]]:
    if (graphs := cascades_of(program)) is None:
        return
    blank = dict.fromkeys(graphs.pattern(), constant(0.0))
    matrices = [dict(blank) for _ in graphs.slots]
    for k, entries in graphs.rows:
        block, position = divmod(int(graphs.places[k]), graphs.slots.shape[1])
        matrices[block] |= {(position + 1, int(j)): x for j, x in entries}
    for row, matrix in zip(graphs.slots.tolist(), matrices, strict=True):
        slots = [slot for slot in row if slot != program.storage.scrap]
        yield slots, {place: x for place, x in matrix.items() if place[0] <= len(slots)}
