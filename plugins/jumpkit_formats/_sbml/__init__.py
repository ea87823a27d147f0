"""Read SBML Levels 2 and 3."""

from collections.abc import Collection
from pathlib import Path

from jumpkit import JumpProblem
from jumpkit_formats._files import located
from jumpkit_formats._jumps import jumps_of
from jumpkit_formats._network import flow_of, flow_of_rules
from jumpkit_formats._sbml._document import read_document
from jumpkit_formats._sbml._events import callbacks_of
from jumpkit_formats._sbml._model import Model
from jumpkit_formats._sbml._reactions import reaction_of
from jumpkit_formats._sbml._units import warn_of_units


def read_sbml(
    path: Path,
    tspan: tuple[float, float],
    scale: float | None = None,
    as_flow: bool | Collection[str] = False,
) -> JumpProblem:
    """The problem in an SBML file."""
    document = read_document(path)  # It owns the memory of every libSBML object.
    model = Model(path, document.getModel(), scale, as_flow)
    with located(path, document.getModel().getLine()):
        warn_of_units(model)
        reactions = [reaction_of(model, each) for each in model.sbml.getListOfReactions()]
        jumping = [each for each in reactions if each.name not in model.flowing]
        jumps = [jump for both in jumps_of(model, jumping, jumping).values() for jump in both]
        flowing, rules = [x for x in reactions if x.name in model.flowing], model.rate_rules()
        flow = flow_of(flowing, rules) if as_flow else flow_of_rules(rules)
        callbacks = callbacks_of(model)
    model.give_warnings()
    return JumpProblem(
        jumps,
        model.u0,
        tspan,
        model.params,
        flow=flow,
        callbacks=callbacks,
        observables=model.observables,
        counts=sorted(model.counts),
    )
