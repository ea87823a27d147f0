"""Rates with a pole, or a peak as narrow, whose first moments the clock cannot resolve.

Over such a sliver of time only the rate's integral can be right. It is extrapolated from the values
that can be seen, and refused if they do not bear that out.
"""

import math

from jumpkit._engine.run import Run
from jumpkit._native.struct import inline_kernel, kernel, rare_kernel

UNRESOLVED_MASS = 1e-4
"""The expected number of events in one instant, past which the rounding of the time may show."""

STEEP = 0.4
"""Unless the rate keeps this share of its value over an instant."""

_SLIVER = 1024.0  # Instants.
_MOST_DOUBT = 1e-3  # In the integral, which is a number of events.
_RATIO = 4.0  # Of one age to the next at which the rate is sampled.


@rare_kernel
def is_unresolved(run: Run, jump: int) -> bool:
    """Whether a finite rate falls away within an instant, in which an event is not unlikely."""
    first = run.peek(run.rates, jump, run.now)
    later = run.peek(run.rates, jump, run.now + run.instant())
    return first * run.instant() > UNRESOLVED_MASS and later < STEEP * first


@inline_kernel
def sliver(run: Run, reach: float) -> float:
    """Its width. A power of two is added to a time without rounding, and so are its quarters."""
    width = min(_SLIVER * run.instant(), reach - run.now)
    return 2.0 ** math.floor(math.log2(width)) if width > 0.0 else 0.0


@rare_kernel
def mass_in_sliver(run: Run, jump: int, width: float) -> float:
    """The integral of a rate over the next `width`; infinity if it is in doubt; or NaN."""
    rough = run.mass_of_pole(jump, width)
    if not rough > _MOST_DOUBT or width < _RATIO**3 * run.instant():
        return rough
    first, second = _density(run, jump, width), _density(run, jump, width / _RATIO)
    third, fourth = _density(run, jump, width / _RATIO**2), _density(run, jump, width / _RATIO**3)
    mass, power = _extrapolated(first, first, second, third)
    other, _ = _extrapolated(first, second, third, fourth)
    doubt = abs(mass - other) / (1.0 - _RATIO**-power)
    peak = run.peek(run.rates, jump, run.now)
    if power < 0.99 and peak < math.inf:  # A guard, as in `age + 1e-12`, cuts off the pole's tip.
        tip = mass * min(first / width / peak, 1.0) ** (power / (1.0 - power))
        mass, doubt = mass - (1.0 - 0.5 * power) * tip, doubt + 0.5 * power * tip
    return mass if power > 0.0 and doubt <= _MOST_DOUBT else math.inf


@kernel
def _density(run: Run, jump: int, age: float) -> float:
    """The rate for each unit of the logarithm of the age."""
    return age * run.peek(run.rates, jump, run.now + age)


@kernel
def _extrapolated(top: float, a: float, b: float, c: float) -> tuple[float, float]:
    """From three densities at falling ages: the integral up to the density `top`, and its power.

    The local power of the age is taken to be linear in the density. It is so for the hazards of
    the Weibull, log-logistic and gamma laws.
    """
    outer, inner = math.log(a / b) / math.log(_RATIO), math.log(b / c) / math.log(_RATIO)
    slope = (outer - inner) / (math.sqrt(a * b) - math.sqrt(b * c))
    power = outer - slope * math.sqrt(a * b)
    bend = slope * top / power
    return top / power * (math.log1p(bend) / bend if abs(bend) > 1e-9 else 1.0), power
