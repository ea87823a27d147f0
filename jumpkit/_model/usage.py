"""Read from a function's bytecode which names around it it uses, and how."""

import dis
import functools
import itertools
from types import CodeType
from typing import NamedTuple

_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_CELL_LOADS = ("LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")
_DOTS = ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR")


class Usage(NamedTuple):
    """How a piece of code, and the code nested in it, uses the names around it."""

    attributes: dict[str, set[str | None]]  # None stands for any use of the bare name.
    globals: set[str]
    assigns_outside: bool
    catches: bool
    imports: set[str]
    in_super: set[str]  # The classes that `super` is given, by name or unasked.


@functools.lru_cache(maxsize=4096)
def usage_of(code: CodeType) -> Usage:
    """Read the usage from the bytecode."""
    attributes: dict[str, set[str | None]] = {}
    names: set[str] = set()
    imports: set[str] = set()
    in_super = {"__class__"}
    assigns = catches = False
    pending = [(code, set(code.co_freevars))]
    while pending:
        part, outer = pending.pop()
        nested = [each for each in part.co_consts if isinstance(each, CodeType)]
        pending += [(each, outer & set(each.co_freevars)) for each in nested]
        steps = [s for s in dis.get_instructions(part) if s.opname not in ("EXTENDED_ARG", "COPY")]
        for position, (step, following) in enumerate(itertools.pairwise(steps)):
            if step.opname in _GLOBAL_LOADS + _CELL_LOADS:
                attribute = following.argval if following.opname in _DOTS else None
                attributes.setdefault(step.argval, set()).add(attribute)
            if step.opname in _GLOBAL_LOADS:
                names.add(step.argval)
                if step.argval == "super":  # From 3.13, a null may be pushed in between.
                    after = steps[position + 1 : position + 3]
                    first = after[-1] if following.opname == "PUSH_NULL" else following
                    if first.opname in _GLOBAL_LOADS + _CELL_LOADS:
                        in_super.add(first.argval)
            if step.opname == "IMPORT_NAME":  # Its level and its list of names are loaded first.
                imports.add("." * steps[position - 2].argval + step.argval)
            assigns |= step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL")
            assigns |= step.opname in ("STORE_DEREF", "DELETE_DEREF") and step.argval in outer
            catches |= step.opname in ("CHECK_EXC_MATCH", "CHECK_EG_MATCH")
            catches |= (step.opname, following.opname) == ("PUSH_EXC_INFO", "POP_TOP")  # `except:`
    return Usage(attributes, names, assigns, catches, imports, in_super)
