"""What the engine keeps in order to notice a model that cannot go on."""

from typing import Self

import numpy as np

from jumpkit._native.struct import Floats, Ints, Struct


class Watch(Struct):
    """By condition, its firings between events; and the pace of the ODE.

    Attributes:
        fired, gaps: When it last fired, and how long after the time before.
        longest: The gap from which the gaps have shrunk, `shrinks` times in a row.
        deadlines: The time by which it must be false again, if it has piled up.
        marks: The sum of the variables that it reads, as it piled up.
        headings: Which way that was going, if the condition is an equality and so has no far side.
        reaches: How far ahead its last alarm was set.
        bursts: How many gaps in a row were next to nothing.
        kicks: How many jumps and doses have changed the flow; `kicked` is that at each firing.
        suspects: Whether any deadline is set.
        probe, slopes: Room for a trial state and two derivatives.
        slides: How often the ODE has been found on an edge, since it last kept a good pace.
    """

    fired: Floats
    gaps: Floats
    longest: Floats
    deadlines: Floats
    marks: Floats
    headings: Floats
    reaches: Floats
    shrinks: Ints
    bursts: Ints
    kicked: Ints
    probe: Floats
    slopes: Floats
    kicks: int = 0
    suspects: bool = False
    paced_at: float = 0.0
    slides: int = 0

    @classmethod
    def of(cls, conditions: int, equations: int) -> Self:
        fired, gaps, longest, deadlines, marks, headings, reaches = np.zeros((7, conditions))
        shrinks, bursts, kicked = np.zeros((3, conditions), np.int64)
        return cls(
            fired=fired,
            gaps=gaps,
            longest=longest,
            deadlines=deadlines,
            marks=marks,
            headings=headings,
            reaches=reaches,
            shrinks=shrinks,
            bursts=bursts,
            kicked=kicked,
            probe=np.zeros(equations),
            slopes=np.zeros(2 * equations),
        )
