"""A power law as a sum of exponentials, so that it can be summed by recursion."""

import math

import numpy as np
from scipy.special import digamma, gammainccinv

from jumpkit._hawkes.kernels import Omori, Power
from jumpkit._native.struct import Floats

_NEGLECTED = 1e-14  # The share of the law that the sum may get wrong, at either end.


def mixture(law: Power, longest: float) -> tuple[Floats, Floats, dict[str, Floats]]:
    """Decays and heights that give the law to about 12 digits, up to `longest` after its lag.

    (1 + s)**-p is the mean of exp(-x s) over x from Gamma(p). In log x the trapezium rule for that
    mean converges exponentially, for every s alike. The terms that are too slow to fade within
    `longest` are a geometric series, and become one term with a decay of 0.

    Returns:
        Also the heights that give the law's derivatives, by the names of its arguments.
    """
    p, cutoff, step = law.exponent, law.cutoff, 1 / math.sqrt(16 + 2.5 * law.exponent)
    least = (math.log(_NEGLECTED) + math.lgamma(p + 1)) / (p + 1) - math.log1p(longest / cutoff)
    logs = np.arange(least, math.log(gammainccinv(p + 1, _NEGLECTED)) + step, step)
    x = np.exp(logs)
    heights = step * np.exp(p * logs - x - math.lgamma(p)) * law._factor / cutoff
    x[0], heights[0] = 0.0, heights[0] / -math.expm1(-p * step)
    logs[0] -= step / math.expm1(p * step)  # The mean over the series.
    by_exponent, by_cutoff = logs - digamma(p), -x
    if isinstance(law, Omori):
        by_exponent -= math.log(cutoff)
    else:
        by_exponent += 1 / (p - 1) if p > 1 else 0.0
        by_cutoff += p - 1
    kept = heights > 0
    slopes = {"exponent": heights * by_exponent, "cutoff": heights * by_cutoff / cutoff}
    return x[kept] / cutoff, heights[kept], {name: each[kept] for name, each in slopes.items()}


def integral_slopes(law: Power, s: Floats) -> dict[str, Floats]:
    """The derivatives of `law.integral(s)`, by the names of its arguments."""
    p, cutoff, whole = law.exponent, law.cutoff, law.integral(s)
    s = np.maximum(s - law.lag, 0.0)
    logs = np.log1p(s / cutoff)
    z = (1 - p) * logs
    small = abs(z) < 1e-3
    wide = np.where(small, 1.0, z)
    # The integral of x exp(z x) from 0 to 1, whose closed form cancels near z = 0.
    moment = np.where(
        small, 1 / 2 + z / 3 + z**2 / 8 + z**3 / 30, (np.expm1(wide) * (wide - 1) + wide) / wide**2
    )
    by_exponent = -law._factor * logs**2 * moment
    by_cutoff = -law._factor * np.exp(z) * s / (cutoff * (cutoff + s))
    if isinstance(law, Omori):
        by_exponent, by_cutoff = (
            by_exponent - whole * math.log(cutoff),
            by_cutoff + whole * (1 - p) / cutoff,
        )
    elif p > 1:
        by_exponent += whole / (p - 1)
    return {"exponent": by_exponent, "cutoff": by_cutoff}
