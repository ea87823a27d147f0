"""Rodas5P: an L-stable Rosenbrock pair of orders 5 and 4, with a dense output of order 4.

Paper: Steinebach (2023), Construction of Rosenbrock-Wanner method Rodas5P and numerical benchmarks
within the Julia Differential Equations package, BIT Numerical Mathematics 63.
"""

import math
from typing import Self

import numpy as np

from jumpkit._native.struct import Floats, Struct, kernel
from jumpkit._ode.flow import Flow
from jumpkit._ode.jacobian import Linearisation, Structure
from jumpkit._ode.sparse_lu import SparseLU
from jumpkit._ode.stages import STAGES, Pace, clear, combine, table

# Stage i solves (1 / (h gamma) - J) k_i = f(t + node_i h, y + sum_j a_ij k_j)
#                                          + sum_j c_ij k_j / h + drift_i h df/dt.
_GAMMA = 0.21193756319429014
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
          1.0, 1.0, 1.0)  # fmt: skip
_DRIFTS = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
           2.325825639765069, 0.0, 0.0, 0.0)  # fmt: skip
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
          0.030198172008377946)  # fmt: skip
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)  # fmt: skip
# With these sums of the stages, y + theta (rise + (1 - theta) (p + theta (q + theta r))).
_RISE = (*_SIXTH, 1.0, 1.0, 1.0)
_P = (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
      0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493)  # fmt: skip
_Q = (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
      20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372)  # fmt: skip
_R = (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
      -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722)  # fmt: skip
_PROBE = 0.5


class Rosenbrock(Struct):
    """The stiff stepper."""

    pace: Pace
    linear: Linearisation
    lu: SparseLU
    nodes: Floats
    drifts: Floats
    a: Floats
    c: Floats
    dense: Floats
    stages: Floats
    trial: Floats
    probe: Floats
    slope: Floats
    solution: Floats
    zeros: Floats

    @classmethod
    def of(cls, structure: Structure, pace: Pace) -> Self:
        """Work space for one run."""
        size = len(structure.pattern.order)
        trial, probe, slope, solution, zeros = np.zeros((5, size))
        rise, p, q, r = table(_RISE, _P, _Q, _R)
        return cls(
            pace=pace,
            linear=Linearisation.of(structure),
            lu=SparseLU.of(structure.pattern, structure.unrolled),
            nodes=np.array(_NODES),
            drifts=np.array(_DRIFTS),
            a=table(*_A),
            c=table(*_C),
            dense=np.array([rise + p, q - p, r - q, -r]),
            stages=np.zeros(STAGES * size),
            trial=trial,
            probe=probe,
            slope=slope,
            solution=solution,
            zeros=zeros,
        )

    @kernel
    def step(self, flow: Flow) -> float:
        """Take one step, as `Flow` describes."""
        if flow.fresh:
            flow.derivative(flow.position, flow.y, self.slope)
            self.pace.guess(flow, self.slope)
        elif flow.restarted:
            self.pace.restart()
        self.linear.update(flow, self.pace.next(flow))
        while True:
            width = self.pace.next(flow)
            error = self._attempt(flow, width)
            if error <= 1.0:
                self._interpolate(flow)
                error = max(error, self._error_inside(flow, width))
            if error <= 1.0:
                break
            clear(self.stages)
            if not self.pace.reject(flow, width, error):
                return 1.0
        for k in range(len(flow.y)):
            flow.y[k] = self.trial[k]
        self.pace.accept(flow, width, error)
        return 0.0

    @kernel
    def _attempt(self, flow: Flow, width: float) -> float:
        size, linear, solution = len(flow.y), self.linear, self.solution
        unsafe = self.lu.factorise(linear.matrix, 1.0 / (_GAMMA * width), flow.frame)
        if unsafe >= 0:
            flow.culprit = unsafe
            return math.inf
        for stage in range(STAGES):
            slope = self.slope if stage else linear.slope
            if stage:
                combine(self.a[stage * STAGES :], 1.0, self.stages, flow.y, self.trial)
                flow.derivative(flow.position + self.nodes[stage] * width, self.trial, slope)
            combine(self.c[stage * STAGES :], 1.0 / width, self.stages, slope, solution)
            drift, kept = self.drifts[stage] * width, self.stages[stage * size :]
            for k in range(size if linear.timed else 0):
                solution[k] += drift * linear.drift[k]
            for k in range(size):
                if not abs(solution[k]) < math.inf:  # Found now, before the solve spreads it.
                    flow.culprit = k
                    return math.inf
            self.lu.solve(solution, flow.frame)
            for k in range(size):
                kept[k] = solution[k]
        for k in range(size):  # The last stage starts from the solution of order 4.
            self.trial[k] += solution[k]
        return flow.error(solution, self.trial)

    @kernel
    def _interpolate(self, flow: Flow) -> None:
        size, coefficients = len(flow.y), flow.dense.coefficients
        flow.dense.degree = 4
        for k in range(size):
            coefficients[k] = flow.y[k]
        for power in range(1, 5):
            weights = self.dense[(power - 1) * STAGES :]
            combine(weights, 1.0, self.stages, self.zeros, coefficients[power * size :][:size])

    @kernel
    def _error_inside(self, flow: Flow, width: float) -> float:
        """The error of the dense output, from its defect: one Newton step towards the solution.

        A stiff variable ends a step where it should, however long the step, so the usual estimate
        says nothing of the way there. But that is where the rates are read.
        """
        size, c, x = len(flow.y), flow.dense.coefficients, _PROBE
        for k in range(size):
            c1, c2, c3, c4 = c[size + k], c[2 * size + k], c[3 * size + k], c[4 * size + k]
            self.probe[k] = c[k] + x * (c1 + x * (c2 + x * (c3 + x * c4)))
            self.solution[k] = c1 + x * (2.0 * c2 + x * (3.0 * c3 + x * 4.0 * c4))
        flow.derivative(flow.position + x * width, self.probe, self.slope)
        for k in range(size):
            self.solution[k] = self.slope[k] - self.solution[k] / width
        self.lu.solve(self.solution, flow.frame)
        return flow.error(self.solution, self.trial)
