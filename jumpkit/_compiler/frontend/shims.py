"""Stand-ins for `math`, NumPy's constructors and some built-ins, which take symbolic values.

They replace the real ones only in the private copy of a function that is being traced.
"""

import builtins
import math
from collections.abc import Callable
from functools import reduce, wraps
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from jumpkit._compiler.expr.graph import Expr, Untraceable, apply, constant
from jumpkit._compiler.frontend.arrays import SCALAR_FUNCTIONS, Symbols, plain, symbolic
from jumpkit._model.rebinding import Rebinder, Usage
from jumpkit._model.snapshot import copy_container


def _either(concrete: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(concrete)
    def function(*arguments: Any, **keywords: Any) -> Any:
        symbols = any(isinstance(each, Expr) for each in arguments)
        return (traced if symbols else concrete)(*arguments, **keywords)

    return function


def _log(x: Any, base: Any = None) -> Expr:
    return apply("log", x) if base is None else apply("log", x) / apply("log", base)


def _choose(n: Any, k: int) -> Any:
    return math.prod(n - taken for taken in range(k)) / math.factorial(k)


def _extreme(concrete: Callable[..., Any], name: str) -> Callable[..., Any]:
    def function(*arguments: Any, **keywords: Any) -> Any:
        items = list(arguments[0] if len(arguments) == 1 else arguments)
        if keywords or not any(isinstance(each, Expr) for each in items):
            return concrete(items, **keywords)
        return reduce(lambda a, b: apply(name, a, b), items)

    return function


class _Conversion:
    """`float` or `int`, when called; NumPy reads its `dtype`, and `_isinstance` its `kind`."""

    def __init__(self, kind: type, traced: Callable[[Expr], Expr]) -> None:
        self.kind, self.dtype, self._convert = kind, np.dtype(kind), _either(kind, traced)

    def __call__(self, *arguments: Any) -> Any:
        return self._convert(*arguments)


def _isinstance(value: Any, kinds: Any) -> bool:
    if hasattr(value, "__array_function__") and not type(value).__module__.startswith("numpy"):
        raise Untraceable("it asks for the type of a symbolic value")
    listed = kinds if isinstance(kinds, tuple) else (kinds,)
    return isinstance(value, tuple(k.kind if isinstance(k, _Conversion) else k for k in listed))


def _print(*_: Any, **__: Any) -> None:
    raise Untraceable("it prints")


def _constructor(make: Callable[..., Any]) -> Callable[..., Any]:
    """A NumPy constructor whose arrays of floats can take expressions."""

    def function(*arguments: Any, **keywords: Any) -> Any:
        if np.dtype(keywords.get("dtype") or object) == np.float64:
            try:
                return make(*arguments, **keywords).astype(object).view(Symbols)
            except Untraceable:
                del keywords["dtype"]
        made = make(*map(plain, arguments), **keywords)
        if made.dtype == np.float64 and made.flags.writeable and made.ndim:
            made = made.astype(object)
        return symbolic(made)

    return function


def _as_array(value: Any, dtype: Any = None) -> Any:
    """`np.asarray`, which must not cut a view off from what it views."""
    if hasattr(value, "__array_function__") and np.dtype(dtype or float) == np.float64:
        return value
    return _constructor(np.asarray)(value, dtype=dtype)


def _module(real: ModuleType, replacements: dict[str, Any]) -> ModuleType:
    shim = ModuleType(real.__name__)
    vars(shim).update(replacements, __getattr__=lambda name: getattr(real, name))
    return shim


_TRACED_MATH = {
    **{
        name: SCALAR_FUNCTIONS[name]
        for name in SCALAR_FUNCTIONS.keys() & {*dir(math)} - {"remainder"}
    },
    **{f"a{f}": SCALAR_FUNCTIONS[f"arc{f}"] for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "pow": SCALAR_FUNCTIONS["power"],
    "log": _log,
    "comb": _choose,
}
_MATH = {name: _either(getattr(math, name), traced) for name, traced in _TRACED_MATH.items()}
_NUMPY = {
    **{
        name: _constructor(getattr(np, name))
        for name in ("array", "zeros", "ones", "full", "zeros_like", "ones_like", "full_like")
    },
    "empty": _constructor(np.zeros),
    "empty_like": _constructor(np.zeros_like),
    "asarray": _as_array,
    "float64": _Conversion(np.float64, constant),
    "isscalar": _either(np.isscalar, lambda x: True),
}
_REPLACEMENTS = {
    id(math): _module(math, _MATH),
    id(np): _module(np, _NUMPY),
    **{id(getattr(math, name)): shim for name, shim in _MATH.items()},
    **{id(getattr(np, name)): shim for name, shim in _NUMPY.items()},
}


def _import(*arguments: Any) -> Any:
    module = __import__(*arguments)
    return _REPLACEMENTS.get(id(module), module)


_BUILTINS = {
    **vars(builtins),
    "__import__": _import,
    "min": _extreme(min, "minimum"),
    "max": _extreme(max, "maximum"),
    "float": _Conversion(float, lambda x: 1.0 * x if x.boolean else x),
    "int": _Conversion(int, lambda x: apply("trunc", x)),
    "isinstance": _isinstance,
    "print": _print,
}


class _Table(np.ndarray):  # type: ignore[type-arg]
    """A closed-over array, which a family's symbolic index may index."""

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if not any(isinstance(part, Expr) for part in parts):
            return super().__getitem__(index)
        if not all(isinstance(part, Expr | int) for part in parts):
            raise Untraceable("it slices a table by a symbolic index")
        picked = np.asarray(self)[tuple(map(concrete_index, parts))]
        if not any(isinstance(part, Expr) and not part.is_number for part in parts):
            return picked
        rows = np.empty(picked.shape[1:], object)
        for position in np.ndindex(rows.shape):
            rows[position] = constant(picked[(slice(None), *position)])
        return symbolic(rows)


def concrete_index(index: Any) -> Any:
    """An index with any expression in it turned into integers, one for each member."""
    if not isinstance(index, Expr):
        return index
    if index.op != "const" or index.boolean or np.any(index.payload % 1):
        raise Untraceable("an index or a range needs a concrete number")
    return np.asarray(index.payload).astype(np.int64)[()]


class Symbolic(Rebinder):
    """Makes the copy of a function that the tracer runs."""

    builtins = _BUILTINS

    def finish(self, function: FunctionType, usage: Usage) -> Any:
        if not usage.catches:
            return function

        def refuse(*_: Any, **__: Any) -> None:  # Compiled arithmetic raises nothing to catch.
            raise Untraceable(f"{function.__name__} catches exceptions")

        return refuse

    def other(self, value: Any) -> Any:
        if type(value) is np.ndarray:
            return value.view(_Table)
        container = copy_container(self, value)
        return _REPLACEMENTS.get(id(value), value) if container is None else container
