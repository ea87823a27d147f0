"""Tsit5 while accuracy limits the step, and the Rosenbrock method while stability would."""

import math

from jumpkit._native.primitives import call
from jumpkit._native.struct import Struct, kernel
from jumpkit._ode.flow import Flow
from jumpkit._ode.stages import Pace
from jumpkit._ode.tsit5 import STABILITY, Tsit5

_FIRST_PATIENCE = 200.0  # Stiff steps before a path first switches, which may mean compiling.
_DEPOSIT = 0.2  # The part of an implicit step's price that stiff explicit steps must cost first.
_REVIEW_EVERY = 16
_STIFF, _STRAINED = 2.5, 0.8  # Values of `Tsit5.stiffness`.


class Switching(Struct):
    """The choice between the two. It depends on the path so far, and not on what has been built.

    Every restart returns to Tsit5, which is the cheaper way through the transient after a jump.

    Attributes:
        build: A C function that fills in `price`, the state `implicit`, and the functions
            `implicit_step` and `radius` of that state. It is called when they are first needed.
        price: The cost of an implicit step in explicit ones: 0 until known, and infinite if the
            system is too large.
        pace: That of the implicit method.
        strain: How many of the latest explicit steps were stiff. At `patience`, it switches.
        streak: The implicit steps since then, or -1.
    """

    explicit: Tsit5
    pace: Pace
    build: int = 0
    implicit: int = 0
    implicit_step: int = 0
    radius: int = 0
    price: float = 0.0
    strain: float = 0.0
    patience: float = 0.0
    streak: int = -1
    switched: bool = False

    @kernel
    def step(self, flow: Flow) -> float:
        """Take one step, as `Flow` describes."""
        if flow.fresh:
            self.strain, self.patience, self.streak, self.switched = 0.0, _FIRST_PATIENCE, -1, False
        if self.streak < 0:
            due = self.strain >= self.patience and not flow.restarted
            if due and self._ready(flow) and self.strain >= _DEPOSIT * self.price:
                self._enter()
        elif flow.restarted:
            self._leave(self.pace.width > self.price * self.explicit.pace.width)
        elif self.streak % _REVIEW_EVERY == 0:
            self._review(flow)
        if self.streak < 0:
            if self.explicit.step(flow) == 0.0:
                self._note(self.explicit.stiffness(flow))
                return 0.0
            if not self._ready(flow):
                return 1.0
            self._enter()  # A stable step may be too short to move the clock.
        self.streak += 1
        return call(self.implicit_step, self.implicit, flow)

    @kernel
    def _note(self, stiffness: float) -> None:
        if stiffness > _STRAINED:
            self.strain += 1.0 if stiffness > _STIFF else 0.1
        else:
            self.strain = max(self.strain - 0.1, 0.0)

    @kernel
    def _ready(self, flow: Flow) -> bool:
        """Have the implicit method built, and say whether it can be used."""
        while self.price == 0.0 and not flow.frame.raised:
            call(self.build)
        return self.price < math.inf and not flow.frame.raised

    @kernel
    def _enter(self) -> None:
        if not self.switched:
            self.pace.reset(self.explicit.pace.width)
            self.patience, self.switched = 1.0, True
        self.pace.restart()
        self.pace.width = max(self.pace.width, self.explicit.pace.width)
        self.strain, self.streak = 0.0, 0

    @kernel
    def _review(self, flow: Flow) -> None:
        """Switch back if explicit steps would now be cheaper."""
        width = min(self.pace.width, flow.max_step)
        stable = STABILITY / call(self.radius, self.implicit)
        if not width > self.price * stable:
            self._leave(self.streak > _REVIEW_EVERY)
            self.explicit.pace.width = min(width, stable)
            self.explicit.resume(flow)

    @kernel
    def _leave(self, paid: bool) -> None:
        """Go back to Tsit5, and wait longer next time unless the implicit steps have paid."""
        self.patience = 1.0 if paid else 2.0 * self.patience + self.streak * self.price
        self.streak = -1
