"""The Python side of the buffer: compile a loop, and call it whenever the steps run out."""

import ctypes
from collections.abc import Sequence
from typing import Any

import diffrax
import jax
import numpy as np

from jumpkit import ModelError
from jumpkit.plugin import (
    ROUTINE,
    Body,
    Expr,
    Floats,
    Flow,
    Program,
    System,
    aside,
    calling_python,
    constant,
    double_precision,
    emit_one,
    fail_with,
    ledger,
)
from jumpkit_diffrax import _buffer as at
from jumpkit_diffrax._brownian import BrownianGrid
from jumpkit_diffrax._buffer import Buffer, capacity
from jumpkit_diffrax._loops import Equations, adaptive, fixed
from jumpkit_diffrax._lowering import Field, by_callback, lower


def checked_solver(solver: Any, noisy: bool) -> Any:
    """The solver to use, if it suits the equations."""
    if solver is None:
        return diffrax.Euler() if noisy else diffrax.Tsit5()
    name = type(solver).__name__
    if noisy and not isinstance(solver, diffrax.AbstractItoSolver):
        raise ModelError(
            f"{name} cannot take `noise`, since it does not converge to the Ito solution. Leave "
            "`solver` out, or give diffrax.Euler() or diffrax.ItoMilstein()."
        )
    general = solver.term_structure is diffrax.AbstractTerm
    if not (noisy or general or isinstance(solver, diffrax.AbstractImplicitSolver)):
        raise ModelError(
            f"{name} is for equations of a special form, and cannot solve a general flow. Give a "
            "solver such as diffrax.Tsit5() or diffrax.Kvaerno5()."
        )
    return solver


class Driver:
    """Fills one work space's `buffer`. A system that is not `in_jax` is called back from JAX."""

    def __init__(
        self, solver: Any, program: Program, system: System, flow: Flow, in_jax: bool
    ) -> None:
        self._solver, self._system, self._flow, self._in_jax = solver, system, flow, in_jax
        self._noisy = np.flatnonzero([each is not constant(0.0) for each in system.noise or ()])
        self._fixed = system.noise is not None or not isinstance(
            solver, diffrax.AbstractAdaptiveSolver
        )
        # A function that is called back may raise, so it must not be run far ahead of the path.
        most = capacity(len(system.slots)) if in_jax else 1
        self._callback = ctypes.CFUNCTYPE(ctypes.c_double)(self._refill)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.buffer = Buffer.of(address, flow, most, system.noise is not None)
        self._plan = np.zeros((most + 1, 1 + len(self._noisy)))
        self._arguments = (self.buffer.order, self._plan)[: 1 + self._fixed]
        key = (Driver, solver, system.slots.tobytes(), len(flow.values))
        self._take_steps = program.once(key, self._compile) if in_jax else self._compile()

    def _compile(self) -> Any:
        system = self._system
        noise = None if system.noise is None else self._field(system.noise)
        equations = Equations(len(system.slots), self._field(system.drift), noise, self._noisy)
        loop = (fixed if self._fixed else adaptive)(self._solver, equations, self.buffer.most)
        with ledger.entry(), double_precision():
            return aside(jax.jit(loop).lower(*self._arguments).compile)

    def _field(self, graphs: Sequence[Expr]) -> Field:
        if self._in_jax:
            return lower(graphs, self._system.slots)
        routines, frame = emit_one(Body(outputs=list(enumerate(graphs)))), self._flow.frame

        def evaluate(t: float, values: Floats) -> Floats:
            out, routine = np.zeros(len(graphs)), ROUTINE(int(routines.addresses[0]))
            with calling_python(frame, values):
                routine(values.ctypes.data, t, 0, out.ctypes.data, frame.address)
            return out

        return by_callback(evaluate, self._system.slots)

    def _refill(self) -> float:
        try:
            if self._fixed:
                self._plan_steps()
            with double_precision():
                rows = np.asarray(self._take_steps(*self._arguments))[: self.buffer.left]
            self.buffer.rows[: rows.size] = rows.ravel()
        except BaseException as error:
            fail_with(error)
        return 0.0

    def _plan_steps(self) -> None:
        flow, buffer, plan = self._flow, self.buffer, self._plan
        if flow.fresh:
            if not flow.dt:
                raise ModelError(
                    f"{type(self._solver).__name__} cannot choose its own steps. Give `dt`, or use "
                    "an adaptive solver such as diffrax.Tsit5()."
                )
            seed = [int(draw * 2**53) for draw in buffer.seed]
            self._grid = BrownianGrid(seed, min(flow.dt, flow.max_step), len(self._noisy))
            self._start = flow.origin
        if flow.restarted and self._system.clock >= 0:  # The position has gone back to 0.
            self._grid, self._start = BrownianGrid([], min(flow.dt, flow.max_step), 0), flow.origin
        shift = flow.origin - self._start
        ends, rises, reached = self._grid.steps(
            shift + flow.position, shift + flow.limit, buffer.left
        )
        buffer.left = buffer.order[at.WANTED] = count = len(ends)
        plan[0, 0], plan[1 : count + 1, 0], plan[: count + 1, 1:] = (
            flow.position,
            ends - shift,
            rises,
        )
        if reached:
            plan[count, 0] = flow.limit
