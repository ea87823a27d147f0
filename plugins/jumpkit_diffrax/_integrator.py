"""The integrator seam, on diffrax."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from jumpkit.plugin import (
    Flow,
    Integrator,
    Program,
    Struct,
    System,
    aside,
    compiled,
    integrator_for,
    walk,
)
from jumpkit_diffrax._buffer import Buffer, take_step


@dataclass(frozen=True)
class Diffrax(Integrator):
    """A diffrax solver. With none, it is Euler's for noise and Tsit5 otherwise; but a system
    that JAX cannot compile is then left to the native solvers, which call it far faster."""

    calls_python = True

    solver: Any = None

    def prepare(self, program: Program, system: System, flow: Flow) -> tuple[int, Struct]:
        nodes, noisy = walk([*system.drift, *(system.noise or ())]), system.noise is not None
        in_jax = all(getattr(x.payload, "jax_form", None) for x in nodes if x.op == "call")
        if self.solver is None and not (in_jax or noisy):
            return integrator_for("auto", False).prepare(program, system, flow)

        aside(lambda: import_module("jumpkit_diffrax._driver"))  # JAX is slow to import.
        from jumpkit_diffrax._driver import Driver, checked_solver

        driver = Driver(checked_solver(self.solver, noisy), program, system, flow, in_jax)
        vars(driver.buffer)["driver"] = driver  # It must live as long as its callback may be used.
        return compiled(take_step, Buffer, Flow).address, driver.buffer
