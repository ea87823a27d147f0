"""A program's effects, changed to suit the way in which an aggregator moves the flow."""

from typing import Any

import numpy as np

from jumpkit._compiler.codegen.emit import Body, Routines, emit
from jumpkit._compiler.expr.facts import slots_named
from jumpkit._compiler.expr.graph import Places
from jumpkit._compiler.program.effects import Effects
from jumpkit._compiler.program.program import Program, System


def with_wider_restarts(program: Program, system: System) -> Effects:
    """The effects, with `restarts` widened to all that the varying rates and `system` read."""
    effects = program.effects
    rates, (numbers, slots) = program.rates, effects.writes.pairs()
    readers, read = rates.reads.pairs()
    inputs = np.append(read[rates.varying[readers]], slots_named(system.drift))
    unknown = (rates.opaque & rates.varying).any() or not system.traced
    restarts = effects.restarts | effects.opaque | unknown
    restarts[numbers[np.isin(slots, inputs)]] = True
    return _replaced(effects, restarts=restarts)


def with_askers(program: Program, effects: Effects, askers: list[tuple[Places, Body]]) -> Effects:
    """The effects, with these routines in place of their own."""
    own, new = (
        effects.routines,
        program.once(with_askers, lambda: emit(askers, program.actions.count)),
    )
    replaced = new.addresses != 0
    addresses = np.where(replaced, new.addresses, own.addresses)
    members = np.where(replaced, new.members, own.members)
    return _replaced(
        effects, routines=Routines(addresses=addresses, members=members, rows=own.rows)
    )


def _replaced(effects: Effects, **changes: object) -> Effects:
    fields: dict[str, Any] = {name: getattr(effects, name) for name in effects.fields} | changes
    return Effects(**fields)
