"""Turn the species, groups and reactions of a `.net` file into a problem."""

import math
import re
from collections import Counter
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import NamedTuple

from jumpkit import JumpProblem, MassActionJump, ModelError
from jumpkit_formats._files import located
from jumpkit_formats._jumps import jumps_of
from jumpkit_formats._net._blocks import Lines, fields_of
from jumpkit_formats._net._infix import NAME
from jumpkit_formats._net._names import Names
from jumpkit_formats._net._rates import NAMED_LAW, Reactant, named_law
from jumpkit_formats._network import Network, Reaction, flow_of, flowing
from jumpkit_formats._terms import (
    ZERO,
    Term,
    evaluate,
    function_of,
    number,
    operation,
    product,
    rate_constant,
    ratio,
    setting_of,
    total,
    variable,
)

_SPECIES = re.compile(r"([0-9]{1,18}) ([^\s\ufffd]+) (.+)")
_REACTION = re.compile(r"([0-9]{1,18}) ([0-9,]+) ([0-9,]+) (.+)")
_GROUP = re.compile(rf"\d+ ({NAME.pattern})(?: (.+))?")


class _Line(NamedTuple):
    """A reaction as it is written. `changes` leaves out the species that it does not change."""

    line: int
    reactants: list[str]
    products: list[str]
    changes: dict[str, int]
    rate: str


class Reader(Network):
    """Gathers a problem, line by line."""

    def __init__(
        self,
        path: Path,
        blocks: dict[str, Lines],
        scale: float | None,
        as_flow: bool | Collection[str],
    ) -> None:
        super().__init__(path, scale)
        self._names = Names(self, blocks.get("parameters", []), blocks.get("functions", []))
        self._formula = cache(self._names.formula)  # Thousands of reactions share a few rates.
        self._species: dict[str, str] = {}  # By index.
        self._fixed: set[str] = set()
        self._amounts: dict[str, tuple[int, Term]] = {}
        self._lines: dict[str, _Line] = {}
        self._constants: dict[tuple[str, int, int], float | str] = {}
        for block, add in (
            ("species", self._add_species),
            ("groups", self._add_group),
            ("reactions", self._add_reaction),
        ):
            for line, text in blocks.get(block, []):
                with located(path, line):
                    add(line, text)
        self._names.read_functions()
        self._flowing = flowing(path, as_flow, self._lines)
        self._classify(bool(as_flow))

    def problem(self, tspan: tuple[float, float]) -> JumpProblem:
        jumping = [name for name in self._lines if name not in self._flowing]
        tabled = {name: [jump] for name in jumping if (jump := self._mass_action(name))}
        general = {}
        if len(tabled) < len(jumping):
            reactions = [self._reaction(name) for name in jumping]
            general = jumps_of(self, reactions, [x for x in reactions if x.name not in tabled])
        flow = flow_of((self._reaction(x) for x in self._lines if x in self._flowing), {})
        groups = self._names.groups
        self._names.warn_of_precedence()
        self.give_warnings()
        return JumpProblem(
            [jump for name in jumping for jump in tabled.get(name) or general[name]],
            self.u0,
            tspan,
            self.params,
            flow=flow,
            observables={name: function_of(groups[name]) for name in groups if name not in self.u0},
            counts=[name for name in self.u0 if name in self.counts],
        )

    def _add_species(self, line: int, text: str) -> None:
        index, pattern, amount = fields_of(_SPECIES, text, "index pattern amount")
        name = pattern.replace("$", "")
        if index in self._species or name in self._amounts:
            raise ModelError(f"the species {index}, {name!r}, repeats an index or a pattern.")
        if int(index) == 0:
            raise ModelError("species are numbered from 1, since 0 stands for nothing.")
        self._species[index] = name
        self._amounts[name] = line, product(self.molecules, self._names.constant(amount))
        if "$" in pattern:
            self._fixed.add(name)

    def _add_group(self, line: int, text: str) -> None:
        name, members = fields_of(_GROUP, text, "index name members")
        terms = []
        for member in members.split(",") if members else ():
            weight, star, index = member.rpartition("*")
            count = variable(self._species_at(index.strip()))
            terms.append(product(self._names.constant(weight), count) if star else count)
        # A group may have the name of its only species, under which results already hold it.
        if name in self._names.groups or (name in self._amounts and terms != [variable(name)]):
            raise ModelError(f"the group {name!r} has the name of another group or a species.")
        self._names.groups[name] = total(terms)

    def _add_reaction(self, line: int, text: str) -> None:
        index, left, right, rate = fields_of(_REACTION, text, "index reactants products rate")
        if (name := f"R{index}") in self._lines:
            raise ModelError(f"there is a second reaction {index}.")
        reactants, products = (
            [self._species_at(each) for each in side.split(",") if each != "0"]
            for side in (left, right)
        )
        net = {
            x: products.count(x) - reactants.count(x) for x in dict.fromkeys(reactants + products)
        }
        changes = {species: n for species, n in net.items() if n and species not in self._fixed}
        self._lines[name] = _Line(line, reactants, products, changes, rate)

    def _species_at(self, index: str) -> str:
        if index not in self._species:
            raise ModelError(f"there is no species with the index {index!r:.40}.")
        return self._species[index]

    def _classify(self, hybrid: bool) -> None:
        """Settle which species are counts, and give all their initial values."""
        for name, each in self._lines.items():
            if name in self._flowing:
                self.fluid.update(each.changes)
            else:
                self.counts.update(each.changes, each.reactants)
        changed = {species for each in self._lines.values() for species in each.changes}
        self.steady = self._amounts.keys() - changed
        self.counts = self.counts - self.fluid if hybrid else set(self._amounts)
        for name, (line, amount) in self._amounts.items():
            with located(self.path, line):
                self.check_amount(name, evaluate(amount, self.values))
            start = operation("rint", amount) if name in self.counts else amount
            self.u0[name], self.state[name] = setting_of(start), evaluate(start, self.values)

    def _mass_action(self, name: str) -> MassActionJump | None:
        """The jump of a reaction among counts that has a constant rate, as most have."""
        line, reactants, products, changes, rate = self._lines[name]
        if NAMED_LAW.fullmatch(rate) or not self.fluid.isdisjoint([*reactants, *changes]):
            return None
        with located(self.path, line):
            if not self._formula(rate).constant:
                return None
            orders = Counter(reactants)
            # BioNetGen multiplies by falling factorials, and jumpkit by binomial coefficients.
            symmetry = math.prod(math.factorial(min(order, 100)) for order in orders.values())
            key = rate, symmetry, 1 if self.scale is None else len(reactants)
            if key not in self._constants:
                self._constants[key] = self._constant(*key)
            made = dict(Counter(products))
            made |= {x: orders[x] for x in (*orders, *made) if x in self._fixed}
            return MassActionJump((dict(orders), made), self._constants[key], name=name)

    def _constant(self, rate: str, symmetry: int, order: int) -> float | str:
        term = self._formula(rate)
        if not 0 <= (value := evaluate(term, self.values)) < math.inf:
            raise ModelError(f"the rate {rate!r} must be finite and not negative; got {value:g}.")
        factor = product(number(symmetry), operation("power", self.molecules, number(1 - order)))
        name = f"({rate})" if factor.value == 1 else f"{factor.value:.15g}*({rate})"
        return rate_constant(product(factor, term), name, self.params)

    def _law(self, written: _Line, discrete: Collection[str]) -> Term:
        """The events in a unit of time. No molecule of a `discrete` species is picked twice."""
        reactants = []
        for position, each in enumerate(written.reactants):
            left = amount = variable(each)
            if each in discrete and (picked := written.reactants[:position].count(each)):
                left = total([amount, number(-picked)])
                left = left if each in self.counts else operation("maximum", left, ZERO)
            reactants.append(Reactant(ratio(amount, self.molecules), ratio(left, self.molecules)))
        with located(self.path, written.line):
            if NAMED_LAW.fullmatch(written.rate):
                return product(self.molecules, named_law(written.rate, reactants, self._formula))
            rate = self._formula(written.rate)
            return product(self.molecules, rate, *(each.left for each in reactants))

    def _reaction(self, name: str) -> Reaction:
        written = self._lines[name]
        line, species, _, changes, _ = written
        law = self._law(written, self.counts if name in self._flowing else species)
        bulk_law = self._law(written, ()) if len(set(species)) < len(species) else None
        taken = Counter(each for each in species if each not in self._fixed)
        net = changes if name in self._flowing else dict.fromkeys(taken, 0) | changes
        given = {each: taken[each] + n for each, n in net.items() if taken[each] + n}
        sides = [{each: number(n) for each, n in side.items()} for side in (taken, given, net)]
        return Reaction(name, line, law, sides[0], sides[1], sides[2], bulk_law=bulk_law)
