"""The observed information at a point: how far off the maximum is, and the standard errors.

The local unknowns come in independent blocks, which are eliminated first. The rest are the border.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from jumpkit._fitting.surface import Surface
from jumpkit._native.struct import Flags, Floats, Ints

_FLAT = 1e-9  # An eigenvalue of the information, scaled to a unit diagonal, that counts as 0.
_SADDLE = -1e-3
_PROBE = 0.1  # Standard errors.


@dataclass
class Information:
    """What the curvature says of each unknown.

    Attributes:
        gain: By how much the surface is expected to rise yet; infinite at a saddle.
        on_bound, tangled: Which are on a bound, and which the data do not determine.
        across: The covariances of every unknown with those of the `border`.
    """

    gain: float
    curvatures: Floats
    variances: Floats
    on_bound: Flags
    tangled: Flags
    border: Ints
    across: Floats


def information_at(surface: Surface, x: Floats, curvatures: Floats | None) -> Information:
    """`curvatures` are those of a point nearby, if any are known."""
    unknowns, (value, gradient) = surface.unknowns, surface(x)
    on_bound = (x <= unknowns.lower) | (x >= unknowns.upper)
    free = ~on_bound | np.where(x <= unknowns.lower, gradient > 0, gradient < 0)
    border, size = np.flatnonzero(free & ~surface.local), len(x)
    diagonal, variances, doubts, step = np.zeros((4, size))
    blocks = [(own, _inverse(matrix), matrix.diagonal()) for own, matrix in surface.blocks(x, free)]
    columns = np.zeros((size, len(border)))
    for k, place in enumerate(border.tolist()):
        columns[:, k] = _column(surface, x, place, 0.0 if curvatures is None else curvatures[place])
    diagonal[border] = columns[border, np.arange(len(border))]
    if not np.isfinite(columns).all():
        return Information(math.inf, diagonal, variances, on_bound, free, border, columns)

    # How every unknown moves with each of the border, if the local ones stay at their best.
    follows = np.zeros_like(columns)
    follows[border, np.arange(len(border))] = 1.0
    for own, (inverse, doubt), curvature in blocks:
        diagonal[own], variances[own], doubts[own] = curvature, inverse.diagonal(), doubt
        step[own], follows[own] = inverse @ gradient[own], -inverse @ columns[own]
    gain, reduced = step @ gradient / 2, follows.T @ columns
    scales = np.where(diagonal[border] != 0, abs(diagonal[border]), 1.0) ** -0.5
    roots, vectors = np.linalg.eigh((reduced + reduced.T) / 2 * np.outer(scales, scales))
    directions, across = follows @ (scales[:, None] * vectors), np.zeros_like(columns)
    for root, direction in zip(roots, directions.T, strict=True):
        sound, rise = False, math.inf if root < _SADDLE else 0.0
        if root > _FLAT:
            sound, rise = _probe(surface, x, value, gradient, direction / math.sqrt(root))
        gain += max(rise, (direction @ gradient) ** 2 / 2 / (root if sound else max(root, 1e-3)))
        if sound:
            variances += direction**2 / root
            across += np.outer(direction, direction[border]) / root
        else:
            doubts += direction**2 / max(abs(root), _FLAT)
    tangled = free & (doubts > 0.05 * variances)
    return Information(float(gain), diagonal, variances, on_bound, tangled, border, across)


def _inverse(matrix: Floats) -> tuple[Floats, Floats]:
    """The inverse where the matrix is not flat; and the least that the rest adds to that."""
    diagonal = matrix.diagonal()
    scales = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    outer = np.outer(scales, scales)
    factor, failed = linalg.lapack.dpotrf(matrix * outer)
    if not failed:
        root = linalg.lapack.dtrtri(factor)[0]
        inverse = root @ root.T
        if inverse.max() < 1 / _FLAT:
            return inverse * outer, np.zeros(len(matrix))
    roots, vectors = np.linalg.eigh(matrix * outer)
    flat = roots < len(matrix) * _FLAT
    # The flat directions are given a little curvature, so that a slope along one counts as a gain.
    inverse = (vectors / np.where(flat, 1e-3, roots)) @ vectors.T
    return inverse * outer, (vectors[:, flat] ** 2).sum(axis=1) * scales**2 / _FLAT


def _column(surface: Surface, x: Floats, k: int, curvature: float) -> Floats:
    """One column, by differences of the gradient about a hundredth of an error apart."""
    unknowns = surface.unknowns
    size = (abs(x[k]) if surface.positive[k] else max(abs(x[k]), abs(unknowns.start[k]))) or 1.0
    longest = 1e-2 * size if surface.positive[k] else math.inf
    step = min(1e-2 / math.sqrt(curvature), longest) if curvature > 0 else 3e-4 * size
    column = np.full(len(x), np.nan)
    for _ in range(6):
        sides = []
        for shift in (-step, step):
            trial = x.copy()
            trial[k] += shift
            inside = unknowns.lower[k] <= trial[k] <= unknowns.upper[k]
            if inside and math.isfinite((found := surface(trial))[0]):
                sides.append((trial[k], found[1]))
        if not sides:
            step, longest = step / 30, step / 30
            continue
        (low, below), (high, above) = sides if len(sides) == 2 else [*sides, (x[k], surface(x)[1])]
        column = (below - above) / (high - low)
        errors = step * math.sqrt(abs(column[k]))
        better = min(step * min(1e-2 / errors, 100), longest) if errors else step
        if 1e-3 <= errors <= 0.3 or better == step:
            break
        step = better
    return column


def _probe(
    surface: Surface, x: Floats, value: float, gradient: Floats, error: Floats
) -> tuple[bool, float]:
    """Whether the surface falls as it should a little to each side; and how far it rose, if it did.

    Along a ridge that bends, or towards a limit at infinity, the curvature is small but not 0.
    """
    unknowns, tried, sound, rise = surface.unknowns, False, True, 0.0
    for direction in (error, -error):
        moving = (direction != 0) & ~surface.local
        room = (np.where(direction > 0, unknowns.upper, unknowns.lower) - x)[moving]
        length = min(_PROBE, 0.9 * (room / direction[moving]).min())
        if length > _PROBE / 100:
            trial = (x + length * direction).clip(unknowns.lower, unknowns.upper)
            change = surface.value(trial) - value
            ratio = (gradient @ (trial - x) - change) / (length**2 / 2)
            tried, sound, rise = True, sound and 0.25 < ratio < 20, max(rise, change)
    return tried and sound, rise
