"""NumPy on symbolic values: arrays of expressions, ufuncs, and the functions that need help."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from jumpkit._compiler.expr.graph import (
    BINARY,
    OPERATIONS,
    Expr,
    Untraceable,
    apply,
    constant,
    truth,
    where,
)

_LONGEST_TABLE = 200


def _logaddexp(a: Any, b: Any) -> Expr:
    return apply("maximum", a, b) + apply("log1p", apply("exp", -abs(constant(a) - b)))


SCALAR_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, name) for name in OPERATIONS},
    **BINARY,
    "float_power": BINARY["power"],
    "fabs": partial(apply, "absolute"),
    "positive": constant,
    "conjugate": constant,
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
    "logical_and": lambda a, b: truth(a) & truth(b),
    "logical_or": lambda a, b: truth(a) | truth(b),
    "logical_not": lambda a: ~truth(a),
    "logical_xor": lambda a, b: truth(a) != truth(b),
    "invert": lambda a: ~constant(a),
    "isnan": lambda x: constant(x) != x,
    "isinf": lambda x: abs(constant(x)) == math.inf,
    "isfinite": lambda x: abs(constant(x)) < math.inf,
    "reciprocal": lambda x: 1.0 / constant(x),
    "exp2": lambda x: apply("power", 2.0, x),
    "hypot": lambda a, b: apply("sqrt", apply("square", a) + apply("square", b)),
    "deg2rad": lambda x: constant(x) * (math.pi / 180),
    "radians": lambda x: constant(x) * (math.pi / 180),
    "heaviside": lambda x, at_zero: where(constant(x) == 0.0, at_zero, 1.0 * (constant(x) > 0.0)),
    "logaddexp": _logaddexp,
    "clip": lambda x, low, high: apply("minimum", apply("maximum", x, low), high),
    "expit": lambda x: 1.0 / (1.0 + apply("exp", -constant(x))),
    "exprel": lambda x: 1.0 / apply("ramp", -constant(x)),
    "ndtr": lambda x: 0.5 * apply("erfc", constant(x) * -math.sqrt(0.5)),
}
"""By the name of the ufunc, in NumPy or `scipy.special`."""


class Symbols(np.ndarray):  # type: ignore[type-arg]
    """An array of objects, each a number or an expression."""

    def __array_ufunc__(self, *arguments: Any, **keywords: Any) -> Any:  # type: ignore[override]
        return run_ufunc(*arguments, **keywords)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        return run_function(function, arguments, keywords)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Symbols):
            raise Untraceable("it indexes by a symbolic array")
        return super().__getitem__(index)


def plain(value: Any) -> Any:
    """`value`, with every symbolic part as an ordinary array of objects."""
    if isinstance(value, Expr):
        cell = np.empty((), object)
        cell[()] = value
        return cell
    if isinstance(value, list | tuple):
        return type(value)(each if isinstance(each, Expr) else plain(each) for each in value)
    return np.asarray(value) if hasattr(value, "__array_ufunc__") else value


def symbolic(value: Any) -> Any:
    """The inverse of `plain`."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else value[()]
    return value


def _elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    return symbolic(np.frompyfunc(function, len(operands), 1)(*map(plain, operands)))


def run_ufunc(ufunc: Any, method: str, *inputs: Any, out: Any = None, **keywords: Any) -> Any:
    """NumPy's `__array_ufunc__`, for every symbolic type."""
    name = ufunc.__name__
    if keywords.pop("where", True) is not True or method == "at":
        raise Untraceable(f"it uses {name} with a mask")
    if name == "matmul":
        result = ufunc(*map(plain, inputs))
    elif name not in SCALAR_FUNCTIONS:
        raise Untraceable(f"{name} is not in the table of operations")
    elif method == "__call__" and all(isinstance(each, Expr | float | int) for each in inputs):
        result = SCALAR_FUNCTIONS[name](*inputs)
    else:
        keywords.pop("dtype", None)
        function = np.frompyfunc(SCALAR_FUNCTIONS[name], ufunc.nin, 1, identity=ufunc.identity)
        result = getattr(function, method)(*map(plain, inputs), **keywords)
    if out is None or out[0] is None:
        return symbolic(result)
    out[0][...] = result
    return out[0]


def _clip(x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _interpolate(x: Any, knots: Any, heights: Any) -> Any:
    """A sum of clipped ramps, one for each segment."""
    knots = np.asarray(knots, float)
    if len(knots) > _LONGEST_TABLE or not (np.diff(knots) > 0).all():
        raise Untraceable(f"np.interp is traced for up to {_LONGEST_TABLE} rising points")
    rises = [
        (heights[k + 1] - heights[k]) * _clip((x - knots[k]) / (knots[k + 1] - knots[k]), 0.0, 1.0)
        for k in range(len(knots) - 1)
    ]
    total = sum(rises, heights[0] + 0.0 * x)
    least, most = (reduce(pick, list(heights)) for pick in (np.minimum, np.maximum))
    return _clip(total, least, most)  # Rounding in the sum must not take a rate below zero.


_HELPED: dict[Any, Callable[..., Any]] = {
    np.where: lambda condition, a, b: _elementwise(where, condition, a, b),
    np.clip: _clip,
    np.interp: _interpolate,
    np.round: lambda x: np.rint(x),
    np.isclose: lambda a, b, rtol=1e-5, atol=1e-8: abs(a - b) <= atol + rtol * abs(b),
    np.sum: lambda x, axis=None: np.add.reduce(symbolic(np.atleast_1d(plain(x))), axis),
    np.max: lambda x, axis=None: np.maximum.reduce(symbolic(np.atleast_1d(plain(x))), axis),
    np.min: lambda x, axis=None: np.minimum.reduce(symbolic(np.atleast_1d(plain(x))), axis),
    np.any: lambda x, axis=None: np.logical_or.reduce(symbolic(np.atleast_1d(plain(x))), axis),
    np.all: lambda x, axis=None: np.logical_and.reduce(symbolic(np.atleast_1d(plain(x))), axis),
    np.linalg.norm: lambda x: np.sqrt(np.sum(np.square(x))),
}


def run_function(function: Any, arguments: Any, keywords: Any) -> Any:
    """NumPy's `__array_function__`, for every symbolic type."""
    if function in _HELPED:
        return _HELPED[function](*arguments, **keywords)
    if "out" in keywords or function in (np.copyto, np.put, np.place, np.putmask, np.nan_to_num):
        raise Untraceable(f"np.{function.__name__} is not traced")
    # The protocol would send a list of expressions straight back here.
    implementation = getattr(function, "_implementation", function)
    return symbolic(implementation(*map(plain, arguments), **keywords))
