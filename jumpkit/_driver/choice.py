"""Which aggregator runs a problem."""

import math
from typing import Any

from jumpkit._base.errors import ModelError, unknown_name
from jumpkit._driver.registry import aggregators
from jumpkit._engine.aggregator import Aggregator
from jumpkit._model.problem import JumpProblem


def accepting(problem: JumpProblem) -> list[str]:
    """The names of the aggregators that can run `problem`."""
    return [name for name, kind in aggregators().items() if kind().objection(problem) is None]


def _best(problem: JumpProblem, kinds: list[type[Aggregator]], many: bool) -> Aggregator | None:
    bidders = [kind() for kind in kinds]
    offers = sorted(((b.ensemble_cost if many else b.cost)(problem), b.name, b) for b in bidders)
    willing = (each for cost, _, each in offers if cost < math.inf)
    return next((each for each in willing if each.objection(problem) is None), None)


def cheapest(problem: JumpProblem, *, many: bool = False, bounds: bool = True) -> Aggregator | None:
    """The exact aggregator that expects to be fastest; without `bounds`, one that needs none."""
    key = (cheapest, many, bounds)
    if key not in problem._cached:
        kinds = [k for k in aggregators().values() if k.exact and (bounds or not k.needs_bounds)]
        special = [k for k in kinds if k.specialises and isinstance(problem, k.specialises)]
        general = [k for k in kinds if k.specialises is None]
        problem._cached[key] = _best(problem, special, many) or _best(problem, general, many)
    return problem._cached[key]


def is_auto(choice: Any) -> bool:
    """Whether the choice is left to jumpkit."""
    return isinstance(choice, str) and choice.lower() == "auto"


def choose(problem: JumpProblem, choice: Any, many: bool = False) -> Aggregator:
    """The aggregator that the user's `aggregator=` stands for, if it accepts `problem`."""
    if not isinstance(problem, JumpProblem):
        raise ModelError(f"expected a JumpProblem; got {problem!r}.")
    if is_auto(choice):
        if (best := cheapest(problem, many=many)) is not None:
            return best
        exact = [kind() for kind in aggregators().values() if kind.exact]
        reasons = {each.objection(problem): each.name for each in exact}
        listed = "; ".join(f"{name}: {reason}" for reason, name in reasons.items() if reason)
        raise ModelError(
            f"no aggregator offers to run this problem. {listed or 'None is installed'}."
        )
    if isinstance(choice, str):
        if choice.lower() not in aggregators():
            raise ModelError(unknown_name("aggregator", choice, ["auto", *aggregators()]))
        choice = aggregators()[choice.lower()]
    aggregator = choice() if isinstance(choice, type) else choice
    if not isinstance(aggregator, Aggregator):
        raise ModelError(f"`aggregator` must be a name or an Aggregator; got {choice!r}.")
    if (objection := aggregator.objection(problem)) is not None:
        others = ", ".join(accepting(problem)) or "none that is installed"
        raise ModelError(
            f"{aggregator.name!r} cannot run this problem: {objection}. These can: {others}."
        )
    return aggregator
