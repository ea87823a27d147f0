"""The kernels of a Hawkes process: how an event's influence depends on the time since it.

Each can be called on an array of elapsed times, and takes a `lag` that delays all of it.
"""

from jumpkit._hawkes.kernels import (
    Custom,
    Exponential,
    Kernel,
    Omori,
    PowerLaw,
    Step,
    SumOfExponentials,
)
from jumpkit._hawkes.productivity import Utsu

__all__ = [
    "Custom",
    "Exponential",
    "Kernel",
    "Omori",
    "PowerLaw",
    "Step",
    "SumOfExponentials",
    "Utsu",
]
