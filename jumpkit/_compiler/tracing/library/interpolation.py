"""Searches and interpolants: each is a search among knots, and then a look-up."""

import math
import sys
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from jumpkit._compiler.expr.graph import Expr, Operand, Untraceable, apply, constant, where
from jumpkit._compiler.expr.tables import Lookup, Region, Table, read
from jumpkit._compiler.tracing.arrays import Array
from jumpkit._compiler.tracing.context import tracing
from jumpkit._compiler.tracing.elementwise import elementwise
from jumpkit._compiler.tracing.sequences import as_array
from jumpkit._compiler.tracing.stores import Numbers, Slots

_FEW_KNOTS = 4


def _searcher(knots: Array, side: object) -> Callable[[Expr], Expr]:
    """`np.searchsorted` in these knots."""
    store, count = knots.store, knots.size
    if knots.ndim != 1 or side not in ("left", "right"):
        raise Untraceable("it searches something other than a vector")
    if count > _FEW_KNOTS and not (store.layers or knots.presence):
        if isinstance(store, Numbers) and not isinstance(knots.origin, Expr):
            own = Table.of(store.flat[knots.origin + np.arange(count) * knots.steps[0]])
            return lambda x: Lookup(own, side, count)(x, 0)
        if isinstance(store, Numbers | Slots) and knots.steps == (1,):
            source = Region(store.start, store.size) if isinstance(store, Slots) else store.table()
            return lambda x: Lookup(source, side, count)(x, knots.origin)
    found = knots.entries()

    def by_counting(x: Expr) -> Expr:
        passed = [flag & ~(x <= knot if side == "left" else x < knot) for knot, flag in found]
        return sum(passed, constant(0.0))

    return by_counting


def searchsorted(a: object, v: object, side: str = "left") -> Any:
    """`np.searchsorted`."""
    return elementwise(_searcher(as_array(a), side), v, dtype=int)


def digitize(x: Any, bins: object, right: bool = False) -> object:
    """`np.digitize`."""
    edges = as_array(bins).whole()
    if tracing().decide(edges.at(0) > edges.at(edges.size - 1)):
        return searchsorted(-edges, np.negative(x), "right" if right else "left")
    return searchsorted(edges, x, "left" if right else "right")


def _segment(passed: Expr, count: int) -> Expr:
    return apply("minimum", apply("maximum", passed - 1.0, 0.0), count - 2.0)


def interp(
    x: Any, xp: object, fp: object, left: object = None, right: object = None, period: Any = None
) -> Any:
    """`np.interp`."""
    if period is not None:
        order = np.argsort(wrapped := np.asarray(xp, float) % period)
        around = [order[-1], *order, order[0]]
        xp = wrapped[around] + period * np.array([-1, *[0] * len(order), 1])
        return interp(np.remainder(x, period), xp, as_array(fp)[around])
    knots, heights = as_array(xp).whole(), as_array(fp).whole()
    tracing().fail(knots.shape != heights.shape or not knots.size)
    last, search = knots.size - 1, _searcher(knots, "right")

    def line(x: Expr) -> Expr:
        value = heights.at(0) * 1.0
        if last:
            k = _segment(search(x), knots.size)
            x0, x1, y0, y1 = knots.at(k), knots.at(k + 1), heights.at(k), heights.at(k + 1)
            width = apply("maximum", x1 - x0, sys.float_info.min)  # So that bounds see no 0 / 0.
            value = y0 + (y1 - y0) * apply("within", (x - x0) / width, 0.0, 1.0)
            value = where(x <= x0, y0, value)
            value = apply("within", value, apply("fmin", y0, y1), apply("fmax", y0, y1))
        value = where(x >= knots.at(last), heights.at(last), value)
        value = value if left is None else where(x < knots.at(0), left, value)
        return value if right is None else where(x > knots.at(last), right, value)

    return elementwise(line, x)


def _polynomial(breaks: Any, coefficients: Any, x: Expr) -> Expr:
    """A polynomial in pieces, as SciPy's `PPoly` holds it. The outer pieces go on for ever."""
    widths, count = np.diff(breaks), len(breaks)
    k = _segment(Lookup(Table.of(breaks), "right", count)(x, 0), count)

    def entry(numbers: Any) -> Expr:
        return read(Table.of(numbers), k)

    offset = apply("within", x - entry(breaks[:-1]), 0.0, entry(widths))
    inside = _horner(map(entry, coefficients), offset)
    value = apply("within", inside, *map(entry, _hull(coefficients, widths)))
    value = where(x < breaks[0], _horner(coefficients[:, 0], x - breaks[0]), value)
    return where(x > breaks[-1], _horner(coefficients[:, -1], x - breaks[-2]), value)


def _horner(coefficients: Any, x: Expr) -> object:
    return reduce(lambda value, coefficient: x * value + coefficient, coefficients)


def _hull(coefficients: Any, widths: Any) -> tuple[Any, object]:
    """Limits on each piece: the least and the greatest of its Bernstein coefficients."""
    degree = len(coefficients) - 1
    scaled = [row * widths**j for j, row in enumerate(coefficients[::-1])]
    points = [
        sum(math.comb(k, j) / math.comb(degree, j) * scaled[j] for j in range(k + 1))
        for k in range(degree + 1)
    ]
    return np.min(points, axis=0), np.max(points, axis=0)


def _piecewise(curve: Any, x: object, extrapolate: object) -> Any:
    """A `PPoly`, whose values may be vectors."""
    kept = np.diff(curve.x) != 0
    breaks, coefficients = np.append(curve.x[:-1][kept], curve.x[-1]), curve.c[:, kept]
    if breaks[0] > breaks[-1] or np.iscomplexobj(coefficients):
        raise Untraceable("its spline is complex, or runs backwards")

    def component(x: Expr, own: object) -> Expr:
        if extrapolate == "periodic":
            x = breaks[0] + (x - breaks[0]) % (breaks[-1] - breaks[0])
        value = _polynomial(breaks, own, x)
        return value if extrapolate else where((x < breaks[0]) | (x > breaks[-1]), math.nan, value)

    shape = coefficients.shape[2:]
    if not shape:
        return elementwise(lambda each: component(each, coefficients), x)
    columns = [component(constant(x), coefficients[(..., *k)]) for k in np.ndindex(shape)]
    return Array.of(columns, shape, float)


def _from_b_spline(knots: Any, coefficients: object, degree: int) -> Any:
    """The `PPoly` of a B-spline, over its base interval."""
    module = sys.modules["scipy.interpolate"]
    spline = module.BSpline(knots, coefficients, degree)
    breaks = np.unique(knots[degree : len(knots) - degree])
    rows = [spline(breaks[:-1], n) / math.factorial(n) for n in range(degree, -1, -1)]
    return module.PPoly(np.array(rows), breaks)


def _fitpack(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Operand:
    curve = _from_b_spline(*tck).derivative(der)
    low, high = curve.x[0], curve.x[-1]
    outside = np.logical_or(np.less(x, low), np.greater(x, high))
    if ext == 2:
        tracing().fail(np.any(outside))
    value = _piecewise(curve, np.clip(x, low, high) if ext == 3 else x, True)
    return np.where(outside, 0.0, value) if ext == 1 else value


def _interp1d(curve: Any, x: Any) -> Any:
    """Its polynomial pieces are recovered from its values, whatever its kind."""
    kind, knots = curve._kind, np.asarray(curve.x, float)
    if curve.y.ndim != 1:
        raise Untraceable("its `interp1d` has vectors for values")
    below, above = np.less(x, knots[0]), np.greater(x, knots[-1])
    if curve.bounds_error:
        tracing().fail(np.any(np.logical_or(below, above)))
    endless = isinstance(curve.fill_value, str)
    if kind == "spline":
        spline = curve._spline
        value = _piecewise(_from_b_spline(spline.t, spline.c[:, 0], spline.k), x, True)
    elif kind == "linear" and not endless:
        value = interp(x, knots, curve.y)
    elif kind == "linear":
        slopes = np.array([np.diff(curve.y) / np.diff(knots), curve.y[:-1]])
        value = _piecewise(sys.modules["scipy.interpolate"].PPoly(slopes, knots), x, True)
    else:
        edges = knots[:-1] / 2 + knots[1:] / 2 if kind.startswith("nearest") else knots
        ends = [curve(k) if endless else 0.0 for k in (knots[0] - 1.0, knots[-1] + 1.0)]
        heights = {"previous": [ends[0], *curve.y], "next": [*curve.y, ends[1]]}.get(kind, curve.y)
        side = "left" if kind in ("nearest", "next") else "right"
        value = as_array(np.array(heights, float))[searchsorted(edges, x, side)]
    if endless or curve.bounds_error:
        return value
    fills = np.broadcast_to(np.ravel(curve.fill_value), 2).tolist()
    return np.where(below, fills[0], np.where(above, fills[1], value))


def interpolant(curve: Any) -> Callable[..., Any] | None:
    """What calling one of SciPy's interpolants means; None for any other object."""
    module = sys.modules.get("scipy.interpolate")
    if module is None or not type(curve).__module__.startswith("scipy."):
        return None

    def polynomial(x: object, nu: int = 0, extrapolate: object = None) -> object:
        if isinstance(curve, module.BSpline):
            pieces = _from_b_spline(curve.t, curve.c, curve.k)
        elif isinstance(curve, module.BPoly):
            pieces = module.PPoly.from_bernstein_basis(curve)
        else:
            pieces = curve
        beyond = curve.extrapolate if extrapolate is None else extrapolate
        return _piecewise(pieces.derivative(nu) if nu else pieces, x, beyond)

    if isinstance(curve, module.PPoly | module.BSpline | module.BPoly):
        return polynomial
    if isinstance(curve, module.UnivariateSpline):
        return lambda x, nu=0: _fitpack(x, curve._eval_args, nu, curve.ext)
    return (lambda x: _interp1d(curve, x)) if isinstance(curve, module.interp1d) else None


INTERPOLATE = {"splev": _fitpack}
BISECT = {
    "bisect_left": lambda a, x: searchsorted(a, x, "left"),
    "bisect_right": lambda a, x: searchsorted(a, x, "right"),
}
