"""What the names in a `.net` file's expressions stand for: parameters, groups and functions."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from jumpkit import ModelError
from jumpkit.plugin import unknown_name
from jumpkit_formats._files import fault, listed, located
from jumpkit_formats._net._blocks import Lines, fields_of
from jumpkit_formats._net._infix import NAME, Lookup, parse
from jumpkit_formats._network import Network
from jumpkit_formats._terms import (
    Term,
    evaluate,
    in_order,
    leaves,
    parameter,
    ratio,
    setting_of,
    substitute,
    symbol,
)

_PARAMETER = re.compile(rf"(?:\d+ )?({NAME.pattern})(?: ?= ?| )(.+)")
_FUNCTION = re.compile(rf"(?:\d+ )?({NAME.pattern})(?:\(([\w, ]*)\))?(?: ?= ?| )(.+)")


class _Function(NamedTuple):
    line: int
    arguments: list[str]
    text: str


class Names:
    """Reads the parameters into a network, and then any expression.

    Attributes:
        groups: The molecules in each group, once the reader has filled them in.
    """

    def __init__(self, network: Network, parameters: Lines, functions: Lines) -> None:
        self._network = network
        self.groups: dict[str, Term] = {}
        self._parameters: dict[str, tuple[int, str]] = {}
        self._functions: dict[str, _Function] = {}
        self._bodies: dict[str, Term | ModelError] = {}
        self._doubtful: list[str] = []
        for line, text in parameters:
            with located(network.path, line):
                name, expression = fields_of(_PARAMETER, text, "index name value")
                if self._parameters.setdefault(name, (line, expression))[0] != line:
                    raise ModelError(f"the parameter {name!r} is defined twice.")
        for line, text in functions:
            with located(network.path, line):
                name, arguments, body = fields_of(_FUNCTION, text, "index name() expression")
                if name in self._functions or name in self._parameters:
                    raise ModelError(f"the name {name!r} is defined twice.")
                self._functions[name] = _Function(line, NAME.findall(arguments or ""), body)
        self._read_parameters()

    def constant(self, text: str) -> Term:
        """An expression of numbers and parameters."""
        term = self._parse(text, self._parameter, self._parameters)
        if not term.constant:
            raise ModelError(f"{text!r:.60} must be a constant, so it cannot read the time.")
        return term

    def formula(self, text: str, arguments: Iterable[str] = ()) -> Term:
        """An expression that may also read groups, functions and the time."""

        def lookup(name: str, given: list[Term] | None) -> Term | None:
            if name in arguments and given is None:
                return symbol(name)
            if name in self._functions:
                return self._call(name, given or [])
            if name in self.groups and name not in self._parameters and not given:
                return ratio(self.groups[name], self._network.molecules)
            return self._parameter(name, given)

        return self._parse(text, lookup, (*self._parameters, *self._functions, *self.groups))

    def read_functions(self) -> None:
        """Write the functions out. One that cannot be read is a fault only if a rate needs it."""
        path, functions = self._network.path, self._functions
        needs = {name: {*NAME.findall(f.text)} - {*f.arguments} for name, f in functions.items()}
        for name in in_order(needs, lambda name, cause: fault(path, functions[name].line, cause)):
            try:
                with located(path, functions[name].line, f"function {name!r}"):
                    self._bodies[name] = self.formula(
                        functions[name].text, functions[name].arguments
                    )
            except ModelError as error:
                self._bodies[name] = error

    def warn_of_precedence(self) -> None:
        if self._doubtful:
            self._network.warnings.append(
                f"BioNetGen and its simulators disagree on {listed(self._doubtful)}. As in "
                "BioNetGen itself, a^b^c is read as (a^b)^c, -a^2 as (-a)^2, and a||b&&c as "
                "(a||b)&&c. Add brackets to say what is meant."
            )

    def _parse(self, text: str, lookup: Lookup, known: Iterable[str]) -> Term:
        term, doubtful = parse(text, lookup, lambda name: unknown_name("parameter", name, known))
        if doubtful:
            self._doubtful.append(f"{text!r:.60}")
        return term

    def _parameter(self, name: str, given: list[Term] | None) -> Term | None:
        return parameter(name) if name in self._parameters and not given else None

    def _call(self, name: str, given: list[Term]) -> Term:
        body, arguments = self._bodies[name], self._functions[name].arguments
        if isinstance(body, ModelError):
            raise body
        if len(given) != len(arguments):
            raise ModelError(
                f"the function {name!r} takes {len(arguments)} arguments, not {len(given)}."
            )
        return substitute(body, dict(zip(arguments, given, strict=True)).__getitem__)

    def _read_parameters(self) -> None:
        network, terms = self._network, {}
        lines = {name: line for name, (line, _) in self._parameters.items()}
        for name, (line, text) in self._parameters.items():
            with located(network.path, line):
                terms[name] = self.constant(text)
        needs = {name: sorted(leaves(term, "parameter")) for name, term in terms.items()}
        for name in in_order(needs, lambda name, cause: fault(network.path, lines[name], cause)):
            value = network.values[name] = evaluate(terms[name], network.values)
            if not math.isfinite(value):
                raise fault(network.path, lines[name], f"the parameter {name!r} comes to {value}.")
            network.params[name] = setting_of(terms[name])
