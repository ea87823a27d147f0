"""Which aggregator runs a problem."""

import math
import operator
from typing import Any

from jumpkit._base.errors import ModelError, unknown_name
from jumpkit._base.migration import aggregator_meant
from jumpkit._compiler.program.program import compile_problem
from jumpkit._driver.registry import aggregators
from jumpkit._engine.aggregator import Aggregator
from jumpkit._model.problem import JumpProblem


def accepting(problem: JumpProblem, stepped: bool = False) -> list[str]:
    """The names of the aggregators that can run `problem`, or step through it."""
    kinds = aggregators().items()
    return [name for name, kind in kinds if _objection(kind(), problem, stepped) is None]


def _objection(aggregator: Aggregator, problem: JumpProblem, stepped: bool) -> str | None:
    if stepped and not aggregator.steps:
        return "it cannot be stepped, since it keeps the memory of the process to itself"
    return aggregator.objection(problem)


def _best(problem: JumpProblem, kinds: list[type[Aggregator]], many: bool) -> Aggregator | None:
    bidders = [kind() for kind in kinds]
    offers = sorted(((b.ensemble_cost if many else b.cost)(problem), b.name, b) for b in bidders)
    willing = (each for cost, _, each in offers if cost < math.inf)
    return next((each for each in willing if each.objection(problem) is None), None)


def _best_again(problem: JumpProblem, kinds: list[type[Aggregator]], many: bool) -> Any:
    """Costs do not go by the parameters, so after `replace(params=...)` the last choice stands."""
    last = compile_problem(problem).once((_best_again, many, *kinds), list[Any])
    state = list(problem._values["u"].values())
    for earlier, chosen in last[:]:
        if all(map(operator.is_, state, earlier)) and chosen.objection(problem) is None:
            return chosen
    if (chosen := _best(problem, kinds, many)) is not None:
        last[:] = [(state, chosen)]
    return chosen


def cheapest(
    problem: JumpProblem, *, many: bool = False, bounds: bool = True, stepped: bool = False
) -> Aggregator | None:
    """The exact aggregator that expects to be fastest; without `bounds`, one that needs none."""
    key = (cheapest, many, bounds, stepped)
    if key not in problem._cached:
        kinds = [k for k in aggregators().values() if k.exact and (bounds or not k.needs_bounds)]
        kinds = [k for k in kinds if k.steps or not stepped]
        special = [k for k in kinds if k.specialises and isinstance(problem, k.specialises)]
        general = [k for k in kinds if k.specialises is None]
        problem._cached[key] = _best(problem, special, many) or _best_again(problem, general, many)
    return problem._cached[key]


def is_auto(choice: Any) -> bool:
    """Whether the choice is left to jumpkit."""
    return isinstance(choice, str) and choice.lower() == "auto"


def choose(
    problem: JumpProblem, choice: Any, many: bool = False, stepped: bool = False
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
