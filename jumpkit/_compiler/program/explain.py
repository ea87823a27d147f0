"""The report that `JumpProblem.explain` prints."""

from collections.abc import Iterable

import numpy as np

from jumpkit._compiler.program.program import Program, compile_problem
from jumpkit._model.problem import JumpProblem, definition_name

_MOST_LISTED = 8
_MOST_LINES = 200


class _Printed(str):
    """Text that has been printed already, so a prompt must not echo it."""

    def __repr__(self) -> str:
        return ""


def _listed(names: Iterable[str], total: int) -> str:
    return (", ".join(names) or "nothing") + (", ..." if total > _MOST_LISTED else "")


def _variables(problem: JumpProblem, slots: Iterable[int]) -> str:
    names = list(dict.fromkeys(map(problem._state.name_at, slots)))
    return _listed(names[:_MOST_LISTED], len(names))


def _describe(program: Program, position: int) -> str:
    problem, rates = program.problem, program.rates
    first, stop = problem._offsets[position : position + 2]
    jumps = slice(first, stop)
    kind = "varies between events" if rates.varying[jumps].any() else "is constant between events"
    if rates.user_bounded[jumps].any():
        kind += ", with given bounds"
    elif rates.varying[jumps].any():
        kind += ", with no bounds" if first in program.unbounded else ", with derived bounds"
    if (rates.terms[jumps, 0] >= 0).any():
        kind += " (mass action, from a table)"
    reads, writes = (
        "anything"
        if opaque[jumps].any()
        else _variables(problem, np.unique(rows.items[rows.starts[first] : rows.starts[stop]]))
        for rows, opaque in ((rates.reads, rates.opaque), (program.writes, program.effects.opaque))
    )
    name = definition_name(problem.jumps[position], position)
    disturbed = program.once("degrees", program.dependencies.degrees)[jumps].max(initial=0)
    reach = f"reads {reads}; changes {writes}; disturbs up to {disturbed:.0f} rates"
    return f"  {name}: the rate {kind}; {reach}"


def explain(problem: JumpProblem) -> str:
    """How each function will run, and what was inferred."""
    program = compile_problem(problem)
    lines = [repr(problem), "Jumps"]
    lines += [_describe(program, k) for k in range(min(len(problem.jumps), _MOST_LINES))]
    if len(problem.jumps) > _MOST_LINES:
        lines.append(f"  and {len(problem.jumps) - _MOST_LINES} more")
    if program.continuous.any():
        lines.append(f"Continuous variables: {_variables(problem, program.system.slots)}")
    translations = program.translator.translations
    lines += ["Functions"] if translations else []
    for k, each in enumerate(translations):
        if each.way != "traced":
            lines.append(f"  {each.source.label}: {each.way}, because {each.reason}")
        elif k < _MOST_LINES:
            lines.append(f"  {each.source.label}: traced")
    return _Printed("\n".join(lines))
