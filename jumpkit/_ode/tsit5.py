"""Tsitouras's explicit Runge-Kutta pair of orders 5 and 4, with its free interpolant.

Paper: Tsitouras (2011), doi:10.1016/j.camwa.2011.06.002.
"""

from typing import Self

import numpy as np

from jumpkit._native.primitives import from_bits, to_bits
from jumpkit._native.struct import Floats, Struct, kernel
from jumpkit._ode.flow import Flow
from jumpkit._ode.stages import STAGES, Pace, clear, combine, table, weigh

_NODES = (0.0, 0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
_ROWS = (
    (),
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (
        5.86145544294642,
        -12.92096931784711,
        8.159367898576159,
        -0.071584973281401,
        -0.028269050394068383,
    ),
    (
        0.09646076681806523,
        0.01,
        0.4798896504144996,
        1.379008574103742,
        -3.290069515436081,
        2.324710524099774,
    ),
)
_ERROR = (
    -0.00178001105222577714,
    -0.0008164344596567469,
    0.007880878010261995,
    -0.1447110071732629,
    0.5823571654525552,
    -0.45808210592918697,
    0.015151515151515152,
)
_DENSE = (  # The weights of the stages in the coefficients of theta**2, theta**3 and theta**4.
    (
        -2.763706197274826,
        0.1317,
        3.9302962368947516,
        -12.411077166933676,
        37.50931341651104,
        -27.896526289197286,
        1.5,
    ),
    (
        2.9132554618219126,
        -0.2234,
        -5.941033872131505,
        30.33818863028232,
        -88.1789048947664,
        65.09189467479366,
        -4.0,
    ),
    (
        -1.0530884977290216,
        0.1017,
        2.490627285651253,
        -16.548102889244902,
        47.37952196281928,
        -34.87065786149661,
        2.5,
    ),
)
_SQUARE, _CUBE, _FOURTH = (tuple(row) for row in table(*_DENSE).tolist())
_LAST, _ERROR_ROW = 6, 7

STABILITY = 3.5
"""The largest step, times a negative eigenvalue, that is stable."""


class Tsit5(Struct):
    """The explicit stepper."""

    pace: Pace
    weights: Floats
    nodes: Floats
    slopes: Floats
    trial: Floats
    earlier: Floats  # The state of the last stage but one.
    estimate: Floats
    zeros: Floats
    width: float = 0.0  # Of the last step.

    @classmethod
    def of(cls, size: int) -> Self:
        """Work space for `size` equations."""
        trial, earlier, estimate, zeros = np.zeros((4, size))
        return cls(
            pace=Pace(),
            weights=table(*_ROWS, _ERROR),
            nodes=np.array(_NODES),
            slopes=np.zeros(STAGES * size),
            trial=trial,
            earlier=earlier,
            estimate=estimate,
            zeros=zeros,
        )

    @kernel
    def step(self, flow: Flow) -> float:
        """Take one step, as `Flow` describes."""
        if flow.restarted:
            self.resume(flow)
            self.pace.restart()
        if flow.fresh:
            self.pace.guess(flow, self.slopes)
        while True:
            width = self.pace.next(flow)
            error = self._attempt(flow, width)
            if error <= 1.0:
                break
            clear(self.slopes[len(flow.y) :])
            if not self.pace.reject(flow, width, error):
                return 1.0
        self._finish(flow, width)
        self.pace.accept(flow, width, error)
        return 0.0

    @kernel
    def resume(self, flow: Flow) -> None:
        """Take up a state that the last step did not end at."""
        flow.derivative(flow.position, flow.y, self.slopes)

    @kernel
    def _attempt(self, flow: Flow, width: float) -> float:
        size, slopes = len(flow.y), self.slopes
        for stage in range(1, _LAST + 1):
            state = self.trial if stage == _LAST else self.earlier
            combine(self.weights[stage * STAGES :], width, slopes, flow.y, state)
            flow.derivative(
                flow.position + self.nodes[stage] * width, state, slopes[stage * size :]
            )
        combine(self.weights[_ERROR_ROW * STAGES :], width, slopes, self.zeros, self.estimate)
        return flow.error(self.estimate, self.trial)

    @kernel
    def _finish(self, flow: Flow, width: float) -> None:
        size, slopes, coefficients = len(flow.y), self.slopes, flow.dense.coefficients
        flow.dense.degree = 4
        for k in range(size):  # In one pass, so that each slope is loaded once.
            square = weigh(_SQUARE, STAGES, slopes, size, k)
            cube = weigh(_CUBE, STAGES, slopes, size, k)
            fourth = weigh(_FOURTH, STAGES, slopes, size, k)
            coefficients[2 * size + k] = width * square
            coefficients[3 * size + k] = width * cube
            coefficients[4 * size + k] = width * fourth
        for k in range(size):
            coefficients[k], coefficients[size + k] = flow.y[k], width * slopes[k]
        for k in range(size):
            flow.y[k], slopes[k] = self.trial[k], slopes[_LAST * size + k]
        self.width = width

    @kernel
    def stiffness(self, flow: Flow) -> float:
        """An estimate of the last step's width times the largest eigenvalue.

        Its last two stages are at one time (Hairer & Wanner II, section IV.2).
        """
        size, slopes = len(flow.y), self.slopes
        rise = run = np.uint64(0)  # As bits, so that the loop is vectorised.
        for k in range(size):
            scale = 1.0 / (flow.atol + flow.rtol * abs(self.trial[k]))
            change = slopes[_LAST * size + k] - slopes[(_LAST - 1) * size + k]
            rise = max(rise, to_bits(abs(change) * scale))
            run = max(run, to_bits(abs(self.trial[k] - self.earlier[k]) * scale))
        return self.width * from_bits(rise) / from_bits(run) if run else 0.0
