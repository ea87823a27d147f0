"""Integrators: what an ODE solver must provide, and the native ones."""

import math
from dataclasses import dataclass
from typing import Any

from jumpkit._base.errors import ModelError
from jumpkit._compiler.program.program import Program, System
from jumpkit._native.cache import compiled
from jumpkit._native.callbacks import errand
from jumpkit._native.struct import Struct, kernel
from jumpkit._ode.flow import Flow
from jumpkit._ode.jacobian import Structure, analyse
from jumpkit._ode.noise import Noise, forced
from jumpkit._ode.rosenbrock import Rosenbrock
from jumpkit._ode.sparse_lu import MOST_ENTRIES
from jumpkit._ode.stages import Pace
from jumpkit._ode.switching import Switching
from jumpkit._ode.tsit5 import Tsit5


class Integrator:
    """A way to solve the flow. Instances must be hashable, and equal if they do the same.

    Attributes:
        calls_python: Whether its steps call back into Python.
        shares_noise: Whether it follows a system's `kicks`, and not only its `noise`.
        tolerances: Its own defaults for `rtol` and `atol`, if it has any.
    """

    calls_python = False
    shares_noise = False
    tolerances: tuple[float, float] | None = None

    def for_noise(self, dt: float) -> "Integrator":
        """What to use for equations with noise. `dt` is the user's fixed step, or 0."""
        return self

    def prepare(self, program: Program, system: System, flow: Flow) -> tuple[int, Struct]:
        """The address of `double step(void *state, Flow *flow)`, and its state.

        `Flow` describes a step. This is called once for each work space, so keep whatever is slow
        to build in `program.once`.
        """
        raise NotImplementedError


@kernel
def _take_step(state: Any, flow: Flow) -> float:
    return state.step(flow)  # type: ignore[no-any-return]


def native_stepper(state: Struct) -> tuple[int, Struct]:
    """What `prepare` returns, for a struct that has a kernel `step(flow)`."""
    return compiled(_take_step, type(state), Flow).address, state


class _Native(Integrator):
    def for_noise(self, dt: float) -> Integrator:
        return _Noisy(self)


@dataclass(frozen=True)
class _Noisy(Integrator):
    """A native solver, with noise as a term of its equations."""

    shares_noise = True

    inner: Integrator

    def prepare(self, program: Program, system: System, flow: Flow) -> tuple[int, Struct]:
        calm, routine = forced(program, system, flow)
        solve, solver = self.inner.prepare(program, calm, flow)
        return native_stepper(Noise.around(solve, solver, routine, program.forcing, system))


@dataclass(frozen=True)
class Explicit(_Native):
    """Tsit5."""

    def prepare(self, program: Program, system: System, flow: Flow) -> tuple[int, Struct]:
        return native_stepper(Tsit5.of(len(system.slots)))


def _structure(program: Program, system: System) -> Structure | None:
    key = (Structure, system.slots.tobytes(), *(each.key for each in system.drift))
    return program.once(key, lambda: analyse(system))


@dataclass(frozen=True)
class Implicit(_Native):
    """Rodas5P."""

    def prepare(self, program: Program, system: System, flow: Flow) -> tuple[int, Struct]:
        if (structure := _structure(program, system)) is None:
            raise ModelError(
                f"'rosenbrock' cannot take these {len(system.slots):,} equations: their matrix has "
                f"more than {MOST_ENTRIES:,} entries. Use 'tsit5'."
            )
        return native_stepper(Rosenbrock.of(structure, Pace()))


@kernel
def _radius(state: Rosenbrock) -> float:
    return state.linear.radius()


@dataclass(frozen=True)
class Automatic(_Native):
    """Tsit5 and Rodas5P by turns. The stiff half is built by the first path that needs it."""

    def prepare(self, program: Program, system: System, flow: Flow) -> tuple[int, Struct]:
        state = Switching(explicit=Tsit5.of(len(system.slots)), pace=Pace())
        state.build = errand(
            state, flow.frame, lambda: _complete(state, _structure(program, system))
        )
        return native_stepper(state)


def _complete(state: Switching, structure: Structure | None) -> None:
    if structure is None:
        state.price = math.inf
        return
    implicit = vars(state)["_implicit"] = Rosenbrock.of(structure, state.pace)
    state.implicit_step = compiled(_take_step, Rosenbrock, Flow).address
    state.radius = compiled(_radius, Rosenbrock).address
    state.implicit, state.price = implicit.address, structure.price


NATIVE: dict[str, Integrator] = {"auto": Automatic(), "tsit5": Explicit(), "rosenbrock": Implicit()}
