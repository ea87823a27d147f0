"""The rejection-based methods of Thanh, Priami and Zunino."""

import math
from dataclasses import dataclass

from jumpkit import JumpProblem
from jumpkit.plugin import Aggregator, Groups, Program, Scheduler
from jumpkit_ssa._brackets import Bracketing
from jumpkit_ssa._shape import Shape, shape_of
from jumpkit_ssa._sums import SumTree


@dataclass(frozen=True)
class RSSA(Aggregator):
    """Pick candidates by upper brackets on the rates, which hold while the state stays in a box.

    Choose it when counts are large, or when one species takes part in many reactions: most events
    then update nothing. With a few jumps among counts of 0 and 1, `Direct` is faster. The brackets
    come from interval arithmetic, so rates need not be monotone; a rate that was not traced has
    none, and gains nothing. Exact if rates stay constant between events.

    Cost per event: O(log M) for M jumps, by the paper's tree search, plus O(log M) for each rate
    that reads a variable which has left its range.

    Paper: Thanh, Priami & Zunino (2014), doi:10.1063/1.4896985.
    """

    name = "rssa"
    needs_constant_rates = True

    def cost(self, problem: JumpProblem) -> float:
        shape = shape_of(problem)
        if not shape.traced:
            return math.inf
        renewal = 55 + (2 + 0.9 * shape.depth) * _brackets_renewed(shape)
        return 21 + shape.depth + shape.churn(problem) * renewal

    def prepare(self, program: Program) -> Scheduler:
        return TreeBracketing.over(program, SumTree.of(program.n_jumps))


@dataclass(frozen=True)
class RSSACR(Aggregator):
    """`RSSA`, with the candidate picked by composition and rejection.

    Choose it over `RSSA` only for very large networks: it rejects more candidates, and gains only
    where the tree is deep. Exact if rates stay constant between events.

    Cost per event: O(1) in the number of jumps, plus O(1) for each rate that reads a variable which
    has left its range.

    Paper: Thanh, Zunino & Priami (2015), doi:10.1063/1.4922923.
    """

    name = "rssa_cr"
    needs_constant_rates = True

    def cost(self, problem: JumpProblem) -> float:
        shape = shape_of(problem)
        if not shape.traced:
            return math.inf
        return 40 + shape.churn(problem) * (75 + 14 * _brackets_renewed(shape))

    def prepare(self, program: Program) -> Scheduler:
        return GroupBracketing.over(program, Groups.of(program.n_jumps))


def _brackets_renewed(shape: Shape) -> float:
    """Fewer than the degree, since a variable with many readers learns a wide range. A function's
    bracket counts as three."""
    return math.pow(shape.degree, 0.6) * (1 + 2 * shape.functions)


class TreeBracketing(Bracketing):
    table: SumTree


class GroupBracketing(Bracketing):
    table: Groups
