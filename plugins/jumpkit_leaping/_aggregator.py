"""Tau-leaping's settings."""

import math
from dataclasses import dataclass
from numbers import Real

from jumpkit import JumpProblem, ModelError
from jumpkit.plugin import Aggregator, Program, Scheduler, compile_problem
from jumpkit_leaping._leaper import Leaper


@dataclass(frozen=True)
class TauLeaping(Aggregator):
    """Fire a Poisson number of each jump per step, with the rates held still. Approximate.

    Choose it when counts run to many thousands and single events do not matter. A jump that is
    close to using something up fires one event at a time, so counts never go negative. With small
    counts it takes exact steps, more slowly than an exact aggregator; so it does on stiff systems.

    Cost per leap: O(M) for M jumps, plus one call for each event whose affect is not a constant.

    Paper: Cao, Gillespie & Petzold (2006), doi:10.1063/1.2159468.

    Args:
        dt: A fixed step, which `solve(dt=...)` can give too. Without one, the step adapts.
        epsilon: The fraction by which a variable or a rate may change in an adaptive step.
        critical: A jump is kept exact if fewer firings than this would use up a variable.
    """

    dt: float | None = None
    epsilon: float = 0.01
    critical: float = 10

    name = "tau_leaping"
    exact = False
    samples_rates = True

    def __post_init__(self) -> None:
        if self.dt is not None and not (isinstance(self.dt, Real) and 0 < self.dt < math.inf):
            raise ModelError(
                f"`dt` must be a positive number; got {self.dt!r}. Leave it out to adapt the step."
            )
        if not (isinstance(self.epsilon, Real) and 0 < self.epsilon < 1):
            raise ModelError(f"`epsilon` must lie between 0 and 1; got {self.epsilon!r}.")
        if not (isinstance(self.critical, Real) and self.critical >= 1):
            raise ModelError(f"`critical` must be 1 or more; got {self.critical!r}.")

    def objection(self, problem: JumpProblem) -> str | None:
        if compile_problem(problem).uses_history:
            return "a function reads `history`, and the events in a leap have no times"
        return None

    def prepare(self, program: Program) -> Scheduler:
        return Leaper.of(program, self.dt or 0.0, self.epsilon, self.critical)
