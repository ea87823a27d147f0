"""Laws that survive an ODE solver's trying an amount just below zero.

It does so whenever an amount starts at zero or decays to it, and a Hill term such as X^2.5 would
then be NaN at any step size. An amount that is truly negative is left as it is, to be reported.
"""

import operator

from jumpkit_formats._terms import ZERO, Term, number, operation, substitute, variable

_SOLVER_ERROR = number(-1e-6)


def lifted(name: str) -> Term:
    """A variable, or zero if it is only just below that."""
    x = variable(name)
    nearly_positive = operation("greater", x, _SOLVER_ERROR)
    return operation("where", nearly_positive, operation("maximum", x, ZERO), x)


def with_safe_roots(term: Term) -> Term:
    """The same term wherever that is a number. A root that would be NaN is of `lifted` amounts."""
    if term.constant or not term.args:
        return term
    args = [with_safe_roots(arg) for arg in term.args]
    if term.op in ("sqrt", "power") and not args[0].constant:
        exponent = term.args[1] if term.op == "power" else number(0.5)
        fractional = operation("not_equal", exponent, operation("floor", exponent))
        if fractional != ZERO:
            undefined = operation("logical_and", operation("less", term.args[0], ZERO), fractional)
            safe = substitute(term.args[0], lifted, kind="variable")
            args[0] = operation("where", undefined, safe, args[0])
    if all(map(operator.is_, args, term.args)):
        return term
    return term._replace(args=tuple(args))  # What is added does not count against the limits.
