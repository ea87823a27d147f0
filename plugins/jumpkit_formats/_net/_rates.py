"""The rate laws that BioNetGen knows by name."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jumpkit import ModelError
from jumpkit_formats._net._blocks import fields_of
from jumpkit_formats._net._infix import NAME
from jumpkit_formats._terms import ONE, Term, negated, number, operation, product, ratio, total

NAMED_LAW = re.compile(rf"(?:(\S+)\*)?({NAME.pattern})((?: [\w.][\w.+-]*)+)")


class Reactant(NamedTuple):
    """One molecule that a reaction takes, in the file's units.

    `left` is the `amount` of its species, less the molecules of it that were picked before.
    """

    amount: Term
    left: Term


def named_law(text: str, reactants: Sequence[Reactant], parse: Callable[[str], Term]) -> Term:
    """The rate under a named law, such as `0.5*Sat k K`."""
    factor, name, constants = fields_of(NAMED_LAW, text, "law constants")
    if name not in _LAWS:
        raise ModelError(f"the rate law {name!r} is not supported. Write it as a function.")
    law = _LAWS[name]([parse(each) for each in constants.split()], reactants)
    return product(parse(factor) if factor else ONE, law)


def _saturation(constants: list[Term], reactants: Sequence[Reactant]) -> Term:
    rate, *halves = constants
    if len(halves) > len(reactants):
        raise ModelError("'Sat' takes a rate constant, and at most one more for each reactant.")
    if not halves:  # It is saturated in everything.
        return rate
    below = [total([half, x.amount]) for half, x in zip(halves, reactants, strict=False)]
    return ratio(product(rate, *(x.left for x in reactants)), product(*below))


def _michaelis_menten(constants: list[Term], reactants: Sequence[Reactant]) -> Term:
    """The free substrate is the total less what the enzyme binds, the root of a quadratic."""
    if len(constants) != 2 or len(reactants) != 2:
        raise ModelError("'MM' takes two constants, and a substrate and an enzyme as reactants.")
    (rate, half), (substrate, enzyme) = constants, (x.amount for x in reactants)
    excess = total([substrate, negated(half), negated(enzyme)])
    root = operation("sqrt", total([product(excess, excess), product(number(4), substrate, half)]))
    free = product(number(0.5), total([excess, root]))
    return ratio(product(rate, enzyme, free), total([half, free]))


def _hill(constants: list[Term], reactants: Sequence[Reactant]) -> Term:
    if len(constants) != 3 or not reactants:
        raise ModelError("'Hill' takes three constants, and at least one reactant.")
    rate, half, exponent = constants
    power, threshold = (operation("power", x, exponent) for x in (reactants[0].amount, half))
    return ratio(product(rate, power, *(x.left for x in reactants[1:])), total([threshold, power]))


_LAWS = {"Sat": _saturation, "MM": _michaelis_menten, "Hill": _hill}
