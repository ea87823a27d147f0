"""Inversion of the integrated rate."""

from dataclasses import dataclass

import numpy as np

from jumpkit import JumpProblem, ModelError
from jumpkit.plugin import Aggregator, Program, Scheduler, System, compile_problem, constant
from jumpkit_inverse._clocks import (
    Clocks,
    integrands,
    too_many_rates,
    total,
    varying_jumps,
    without_poles,
)


@dataclass(frozen=True)
class Inverse(Aggregator):
    """Integrate the rates beside the flow; fire where the integral meets an exponential draw.

    Choose it for rates that can be neither analysed nor bounded, or to check `Coevolve`, which is
    faster. Event times are as accurate as the ODE. It sees a rate only where the solver evaluates
    it, so give the edges of a narrow pulse as `stops`, or set `max_step`.

    Cost per event: about one ODE step over the V rates that vary, O(V).

    Paper: Zagatti et al. (2023), section 4.1 and Algorithm 1, arXiv:2306.06992.

    Attributes:
        clocks: "total" integrates the sum of the rates and then draws the jump, as `VR_Direct` of
            JumpProcesses.jl does. "each" integrates every rate apart, as `VR_FRM` does.
    """

    name = "inverse"
    default_solver = "diffrax"

    clocks: str = "total"

    def __post_init__(self) -> None:
        if self.clocks not in ("total", "each"):
            raise ModelError(f"`clocks` must be 'total' or 'each'; got {self.clocks!r}.")

    def objection(self, problem: JumpProblem) -> str | None:
        return super().objection(problem) or too_many_rates(compile_problem(problem))

    def cost(self, problem: JumpProblem) -> float:
        return 400 + 60 * problem.n_jumps + 12 * compile_problem(problem).mean_degree

    def system(self, program: Program) -> System:
        flow, rates = program.system, integrands(program)
        if not rates:
            return flow
        rates = list(map(without_poles, rates if self.clocks == "each" else [total(rates)]))
        slots = program.storage.reserve(len(rates)) + np.arange(len(rates))
        noise = None if flow.noise is None else flow.noise + [constant(0.0)] * len(rates)
        return System(np.concatenate([flow.slots, slots]), flow.drift + rates, noise)

    def prepare(self, program: Program) -> Scheduler:
        return Clocks.of(program, len(varying_jumps(program)) if self.clocks == "each" else 1)
