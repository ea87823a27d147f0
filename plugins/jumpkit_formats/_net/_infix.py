"""Parse BioNetGen's infix expressions, with the precedence of the program that writes them.

That is BNG2.pl. Its simulators read `a^b^c`, `-a^2` and `a || b && c` as Python would, and it does
not, so those forms are reported as doubtful.
"""

import math
import re
from collections.abc import Callable

from jumpkit import ModelError
from jumpkit_formats._terms import (
    MAX_DEPTH,
    MAX_SIZE,
    TIME,
    TOO_DEEP,
    TOO_LONG,
    TRIGONOMETRY,
    Term,
    number,
    operation,
)

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|&&|\|\||[<>=!~]=|\S")

Lookup = Callable[[str, list[Term] | None], Term | None]
"""The term for a name with its arguments, if it has brackets; or None if it is not the file's."""

_CONSTANTS = {"_pi": number(math.pi), "_e": number(math.e), "time": TIME}
_POWER = 6
_BINARY = {  # How tightly each binds, and its operation.
    "||": (1, "logical_or"),
    "&&": (1, "logical_and"),
    "<": (3, "less"),
    "<=": (3, "less_equal"),
    ">": (3, "greater"),
    ">=": (3, "greater_equal"),
    "==": (3, "equal"),
    "!=": (3, "not_equal"),
    "~=": (3, "not_equal"),
    "+": (4, "add"),
    "-": (4, "subtract"),
    "*": (5, "multiply"),
    "/": (5, "divide"),
    "^": (_POWER, "power"),
    "**": (_POWER, "power"),
}
_FUNCTIONS = {  # The operation, and how many arguments it takes if that is fixed.
    **{name: (name, 1) for name in ("exp", "log10", "log2", "sqrt", "floor", "ceil")},
    **{name: (name, 1) for name in TRIGONOMETRY},
    **{f"a{name}": (f"arc{name}", 1) for name in TRIGONOMETRY},
    "ln": ("log", 1),
    "abs": ("absolute", 1),
    "rint": ("floor", 1),
    "if": ("where", 3),
    "min": ("minimum", None),
    "max": ("maximum", None),
    "sum": ("add", None),
    "avg": ("add", None),
}


def parse(text: str, lookup: Lookup, unknown: Callable[[str], str]) -> tuple[Term, bool]:
    """The term for an expression, and whether its precedence is in doubt.

    `unknown(name)` words the complaint about a name that means nothing.
    """
    parser = _Parser(text, lookup, unknown)
    term = parser.expression(0, 0)
    parser.expect("")
    return term, parser.doubtful


class _Parser:
    """Precedence climbing. Every operator groups from the left, and a sign binds tightest."""

    def __init__(self, text: str, lookup: Lookup, unknown: Callable[[str], str]) -> None:
        self._text, self._tokens, self._count = text, _TOKEN.finditer(text), 0
        self._lookup, self._unknown = lookup, unknown
        self._next, self.doubtful = "", False
        self._take()

    def _take(self) -> str:
        self._count += 1
        if self._count > 2 * MAX_SIZE:
            raise ModelError(TOO_LONG)
        match = next(self._tokens, None)
        token, self._next = self._next, match[0] if match else ""
        return token

    def _unexpected(self, token: str) -> ModelError:
        cause = f"{token!r:.40} is out of place" if token else "it ends too soon"
        hint = " Write decimals with a point, and no separators." if token == "," else ""
        return ModelError(f"cannot read the expression {self._text!r:.80}: {cause}.{hint}")

    def expect(self, token: str) -> None:
        if self._next != token:
            raise self._unexpected(self._next)
        self._take()

    def expression(self, loosest: int, depth: int) -> Term:
        if depth > MAX_DEPTH:
            raise ModelError(TOO_DEEP)
        op, operands = "add", [self._operand(depth)]
        while self._next in _BINARY and _BINARY[self._next][0] >= loosest:
            binding, following = _BINARY[self._take()]
            right = self.expression(binding + 1, depth + 1)
            self.doubtful |= (op, following) in (("power", "power"), ("logical_or", "logical_and"))
            if following == "subtract":
                following, right = "add", operation("negative", right)
            if following != op or op not in ("add", "multiply"):  # A long sum stays shallow.
                op, operands = following, [operation(op, *operands)]
            operands.append(right)
        return operation(op, *operands)

    def _operand(self, depth: int) -> Term:
        token = self._take()
        if token in ("+", "-", "!"):
            term = self.expression(_POWER + 1, depth + 1)
            self.doubtful |= token != "+" and self._next in ("^", "**")
            return operation({"+": "add", "-": "negative", "!": "logical_not"}[token], term)
        if token == "(":
            term = self.expression(0, depth + 1)
            self.expect(")")
            return term
        if _NUMBER.fullmatch(token):
            return number(float(token))
        if not NAME.fullmatch(token):
            raise self._unexpected(token)
        if token.lower() == "tfun" and self._next == "(":  # Its arguments are no expressions.
            raise ModelError("the function 'tfun' is not supported. Write its table with `if`.")
        arguments = self._arguments(depth) if self._next == "(" else None
        if (own := self._lookup(token, arguments)) is not None:
            return own
        if token in _CONSTANTS and not arguments:
            return _CONSTANTS[token]
        if arguments is None:
            raise ModelError(self._unknown(token))
        return _call(token, arguments)

    def _arguments(self, depth: int) -> list[Term]:
        self.expect("(")
        arguments = [] if self._next == ")" else [self.expression(0, depth + 1)]
        while self._next == ",":
            self._take()
            arguments.append(self.expression(0, depth + 1))
        self.expect(")")
        return arguments


def _call(name: str, arguments: list[Term]) -> Term:
    if name not in _FUNCTIONS:
        hint = " Write ln or log10." if name == "log" else ""
        raise ModelError(f"the function {name!r} is not supported.{hint}")
    op, count = _FUNCTIONS[name]
    if not arguments or count not in (None, len(arguments)):
        raise ModelError(f"the function {name!r} cannot take {len(arguments)} arguments.")
    if name == "rint":  # BioNetGen rounds halves up, and NumPy to even.
        arguments = [operation("add", *arguments, number(0.5))]
    term = operation(op, *arguments)
    return operation("divide", term, number(len(arguments))) if name == "avg" else term
