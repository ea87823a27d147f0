"""Which aggregator runs a problem."""

import functools
import math
import operator

from jumpkit._base.errors import ModelError, unknown_name
from jumpkit._base.migration import aggregator_meant
from jumpkit._compiler.program.program import compile_problem
from jumpkit._driver.options import AggregatorChoice
from jumpkit._driver.registry import aggregators
from jumpkit._engine.aggregator import Aggregator
from jumpkit._model.problem import JumpProblem
from jumpkit._model.types import Value

_Kinds = tuple[type[Aggregator], ...]


def accepting(problem: JumpProblem, stepped: bool = False) -> list[str]:
    """The names of the aggregators that can run `problem`, or step through it."""
    kinds = aggregators().items()
    return [name for name, kind in kinds if _objection(kind(), problem, stepped) is None]


def _objection(aggregator: Aggregator, problem: JumpProblem, stepped: bool) -> str | None:
    if stepped and not aggregator.steps:
        return "it cannot be stepped, since it keeps the memory of the process to itself"
    if stepped and aggregator.solves_leaks and problem.flow is not None:
        return "it cannot be stepped, since the variables of the flow keep their own times"
    return aggregator.objection(problem)


@functools.lru_cache(maxsize=64)
def _eligible(
    kinds: _Kinds, problem_type: type, bounds: bool, stepped: bool
) -> tuple[_Kinds, _Kinds]:
    """Of the kinds that `auto` may pick, those made for such a problem, and the general ones."""
    usable = [
        kind
        for kind in kinds
        if kind.exact and (bounds or not kind.needs_bounds) and (kind.steps or not stepped)
    ]
    special = (k for k in usable if k.specialises and issubclass(problem_type, k.specialises))
    return tuple(special), tuple(kind for kind in usable if kind.specialises is None)


def _ranking(problem: JumpProblem, kinds: _Kinds, many: bool) -> list[Aggregator]:
    """Those that offer to run `problem`, cheapest first."""
    bidders = [kind() for kind in kinds]
    offers = sorted((_cost(each, problem, many), each.name, each) for each in bidders)
    return [each for cost, _, each in offers if cost < math.inf]


def _cost(aggregator: Aggregator, problem: JumpProblem, many: bool) -> float:
    """Its own estimate; and unless it moves the flow in parts, what stepping it whole adds."""
    cost = aggregator.ensemble_cost(problem) if many else aggregator.cost(problem)
    if problem.flow is None or aggregator.solves_leaks or aggregator.specialises:
        return cost
    program = compile_problem(problem)
    moving = int(program.triggers.conditions.moving.sum())
    return cost + 3.0 * len(program.system.slots) + 10.0 * moving


class _LastRanking:
    """Costs do not go by the parameters, so after `replace(params=...)` the last ranking stands.

    Objections may go by them, so what was chosen from it is not kept.
    """

    _last: tuple[list[Value], list[Aggregator]] | None = None

    def of(self, problem: JumpProblem, kinds: _Kinds, many: bool) -> list[Aggregator]:
        state, last = list(problem._values["u"].values()), self._last
        if last is None or not all(map(operator.is_, state, last[0])):
            self._last = last = state, _ranking(problem, kinds, many)
        return last[1]


def _first_willing(
    problem: JumpProblem, ranking: list[Aggregator], stepped: bool
) -> Aggregator | None:
    for aggregator in ranking:
        if _objection(aggregator, problem, stepped) is None:
            return aggregator
    return None


def cheapest(
    problem: JumpProblem, *, many: bool = False, bounds: bool = True, stepped: bool = False
) -> Aggregator | None:
    """The exact aggregator that expects to be fastest; without `bounds`, one that needs none."""
    key = (cheapest, many, bounds, stepped)
    if key not in problem._cached:
        installed: tuple[type, ...] = tuple(aggregators().values())
        problem_type: type = type(problem)
        special, general = _eligible(installed, problem_type, bounds, stepped)
        best = (
            _first_willing(problem, _ranking(problem, special, many), stepped) if special else None
        )
        if best is None:
            last = compile_problem(problem).once((_LastRanking, many, *general), _LastRanking)
            best = _first_willing(problem, last.of(problem, general, many), stepped)
        problem._cached[key] = best
    return problem._cached[key]


def is_auto(choice: AggregatorChoice) -> bool:
    """Whether the choice is left to jumpkit."""
    return isinstance(choice, str) and choice.lower() == "auto"


def choose(
    problem: JumpProblem, choice: AggregatorChoice, many: bool = False, stepped: bool = False
) -> Aggregator:
    """The aggregator that the user's `aggregator=` stands for, if it accepts `problem`."""
    if not isinstance(problem, JumpProblem):
        raise ModelError(f"expected a JumpProblem; got {problem!r}.")
    if is_auto(choice):
        if (best := cheapest(problem, many=many, stepped=stepped)) is not None:
            return best
        exact = [kind() for kind in aggregators().values() if kind.exact]
        reasons = {_objection(each, problem, stepped): each.name for each in exact}
        listed = "; ".join(f"{name}: {reason}" for reason, name in reasons.items() if reason)
        raise ModelError(
            f"no aggregator offers to run this problem. {listed or 'None is installed'}."
        )
    if isinstance(choice, str):
        if choice.lower() not in aggregators():
            if meant := aggregator_meant(choice, aggregators()):
                raise ModelError(
                    f"there is no aggregator {choice!r}: jumpkit calls it {meant!r}. Leave it out "
                    "for the fastest exact one."
                )
            raise ModelError(unknown_name("aggregator", choice, ["auto", *aggregators()]))
        choice = aggregators()[choice.lower()]
    aggregator = choice() if isinstance(choice, type) else choice
    if not isinstance(aggregator, Aggregator):
        raise ModelError(f"`aggregator` must be a name or an Aggregator; got {choice!r}.")
    if (objection := _objection(aggregator, problem, stepped)) is not None:
        others = ", ".join(accepting(problem, stepped)) or "none that is installed"
        raise ModelError(
            f"{aggregator.name!r} cannot run this problem: {objection}. These can: {others}."
        )
    return aggregator
