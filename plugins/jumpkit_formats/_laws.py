"""Read the form of a kinetic law: a forward rate minus a backward one, or mass action."""

import math
from collections import Counter
from collections.abc import Iterator

from jumpkit_formats._network import Network, Reaction
from jumpkit_formats._terms import (
    ONE,
    Term,
    evaluate,
    leaves,
    number,
    operation,
    product,
    total,
    variable,
)

_HIGHEST_ORDER = 20  # Past this, a law is left as a function.


def halves_of(network: Network, reaction: Reaction) -> tuple[Term, Term] | None:
    """The forward and backward rates, if there is just one sound way to read the law as such."""
    if mass_action(network, reaction.law):
        return None
    gains = {x: evaluate(n, network.values, network.state) for x, n in reaction.changes.items()}
    used_up = gains.keys() - reaction.products.keys()

    def is_zero(rate: Term, without: str = "") -> bool:
        return rate_without(network, rate, without) == 0

    sound = [
        (forward, backward)
        for forward, backward in _differences(reaction.law)
        if all(is_zero(backward if n > 0 else forward, x) for x, n in gains.items() if n)
        # The minus in A (A - 1) is no backward rate, for that would not need A.
        and (is_zero(backward) or not any(is_zero(backward, x) for x in used_up))
    ]
    return sound[0] if len(sound) == 1 else None


def rate_without(network: Network, rate: Term, species: str) -> float:
    """A rate with none of a species, in a state that is otherwise nothing special."""
    names = sorted(leaves(rate, "variable"))
    state = {name: 10 * math.pi + k for k, name in enumerate(names)} | {species: 0.0}
    return evaluate(rate, network.values, state, math.e)


def vanishes_without(network: Network, law: Term, species: str) -> bool:
    """Whether a species is a factor of a law, which is then no 0 / 0 even with nothing there."""

    def is_factor(term: Term) -> bool:
        if term.op == "power":
            base, exponent = term.args
            return is_factor(base) and exponent.op == "number" and exponent.value > 0
        inner = {"multiply": term.args, "divide": term.args[:1]}.get(term.op, ())
        return term == variable(species) or any(map(is_factor, inner))

    nothing = dict.fromkeys(leaves(law, "variable"), 0.0)
    return is_factor(law) and evaluate(law, network.values, nothing) == 0


def _summands(term: Term, sign: int = 1) -> Iterator[tuple[int, Term]]:
    if term.op in ("add", "negative"):
        for arg in term.args:
            yield from _summands(arg, -sign if term.op == "negative" else sign)
    elif term.op == "number" and term.value < 0:
        yield -sign, number(-term.value)
    elif term.op in ("multiply", "divide") and len(first := [*_summands(term.args[0])]) == 1:
        yield sign * first[0][0], operation(term.op, first[0][1], *term.args[1:])
    else:
        yield sign, term


def _differences(term: Term) -> Iterator[tuple[Term, Term]]:
    """The ways to write a term as a - b: at its outermost sum, or within one of its factors."""
    summands = list(_summands(term))
    added, taken = ([x for sign, x in summands if sign == side] for side in (1, -1))
    if added and taken:
        yield total(added), total(taken)
    elif len(summands) > 1:  # Such as the sum of the net rates of two enzymes.
        options = [list(_differences(x)) or [(x, number(0))] for _, x in summands]
        if all(len(each) == 1 for each in options):
            a, b = (total(each[0][k] for each in options) for k in (0, 1))
            if b != number(0):
                yield (a, b) if added else (b, a)
    elif (term := summands[0][1]).op in ("multiply", "divide"):
        for k, factor in enumerate(term.args if term.op == "multiply" else term.args[:1]):
            for halves in () if factor.constant else _differences(factor):
                a, b = (operation(term.op, *term.args[:k], x, *term.args[k + 1 :]) for x in halves)
                yield (a, b) if added else (b, a)


def _factors(term: Term) -> Iterator[Term]:
    if term.constant:
        yield term
    elif term.op == "multiply":
        for arg in term.args:
            yield from _factors(arg)
    elif term.op == "divide" and term.args[1].constant:
        yield from _factors(term.args[0])
        yield operation("divide", ONE, term.args[1])
    elif term.op == "power" and term.args[1] == ONE:
        yield from _factors(term.args[0])
    else:
        yield term


def mass_action(network: Network, law: Term) -> tuple[Term, dict[str, int]] | None:
    """The constant and the orders, if a law is a constant times binomial coefficients.

    X (X - 1) is such a law. X X is not, and is simulated as it is written.
    """
    constants: list[Term] = []
    found: Counter[tuple[str, float]] = Counter()
    for factor in _factors(law):
        shifted = factor.op == "add" and [x.op for x in factor.args] == ["variable", "number"]
        if factor.constant:
            constants.append(factor)
        elif shifted and factor.args[0].value in network.counts:
            found[factor.args[0].value, -factor.args[1].value] += 1
        elif factor.op == "variable" and (
            factor.value in network.counts or factor.value in network.steady
        ):
            found[factor.value, 0] += 1
        else:
            return None
    orders = Counter(name for name, _ in found.elements())
    falling = Counter((name, k) for name, order in orders.items() for k in range(order))
    if found != falling or orders.total() > _HIGHEST_ORDER:
        return None
    numbers = [x for x in constants if x.op == "number"]
    numbers += [number(math.factorial(order)) for order in orders.values()]
    return product(product(*numbers), *(x for x in constants if x.op != "number")), dict(orders)


def powers_of(law: Term) -> Counter[str]:
    """The power of each variable that is a factor of a law."""
    powers: Counter[str] = Counter()
    for factor in _factors(law):
        base, exponent = factor.args if factor.op == "power" else (factor, ONE)
        names = [x for x in _factors(base) if not x.constant]
        if [x.op for x in names] == ["variable"] and exponent.op == "number":
            powers[names[0].value] += exponent.value
    return powers
