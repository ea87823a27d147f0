"""Expression graphs. An `Expr` is both a node and the symbolic number that user code computes on.

Equal expressions are the same object, so common subexpressions are shared as they are built. A
constant or a slot may be an array with one entry, or lane, for each member of a family.
"""

import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Protocol

import numpy as np

from jumpkit._model.types import Array, UserFunction

Places = int | Array
"""A slot, a jump or a routine; or an array of one for each lane."""


class Untraceable(BaseException):
    """A function did something that a graph cannot express.

    The tracer is told as soon as one is made, so that no `except` on the way can hide it.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        if Expr.tracer is not None:
            Expr.tracer.interrupt(self)


class Tracer(Protocol):
    """What an expression asks of the tracer, when Python wants more of it than arithmetic."""

    def interrupt(self, cause: BaseException) -> None: ...
    def number(self, value: "Expr") -> Any: ...
    def call(self, function: object, /, *arguments: object, **keywords: object) -> Any: ...


@dataclass(frozen=True)
class Operation:
    """One row of the table of operations.

    Attributes:
        evaluate: Takes NumPy or `jax.numpy`, then the arguments.
        llvm: Instructions that define `{r}` from `{0}`, `{1}`, ..., or from their truth values
            `{b0}`, `{b1}`, ... A boolean operation defines an `i1`.
        interval: From the intervals of the arguments, an interval that holds the result.
        partials: From the result and the arguments, the derivative by each argument.
        domain: The arguments for which a function of one argument is defined.
    """

    evaluate: Callable[..., Any]
    llvm: str
    interval: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]] | None = None
    domain: tuple[float, float] | None = None
    boolean: bool = False


OPERATIONS: dict[str, Operation] = {}
_interned: "weakref.WeakValueDictionary[Any, Expr]" = weakref.WeakValueDictionary()
_keys = itertools.count()


def _binary(name: str, swap: bool = False) -> Callable[["Expr", Any], "Expr"]:
    def method(self: "Expr", other: object) -> Any:
        if not isinstance(other, Expr | Real | np.bool_):
            return NotImplemented
        left, right = (other, self) if swap else (self, other)
        return BINARY[name](left, right) if name in BINARY else apply(name, left, right)

    return method


class Expr:
    """A node: an operation on `args`, or a leaf with a `payload`.

    The leaves are `const`, `time`, `load` (a slot of the values) and `argument` (an element of
    `out`). `draw` is a random number, and `lookup` reads or searches a table. `check` passes on its
    first argument, but ends the run if its second holds. `call` runs a function that could not be
    traced, and `fetch` reads what that call wrote to `out`. `ask` passes on a slot, once the run
    has brought it up to the present. `rank` adds two nodes for plugins.
    """

    __slots__ = ("__weakref__", "args", "boolean", "key", "op", "payload")
    op: str
    args: tuple["Expr", ...]
    payload: Any
    boolean: bool
    key: int

    tracer: ClassVar[Tracer | None] = None
    decide: ClassVar[Callable[["Expr"], bool] | None] = None  # Takes one side of a condition.
    budget: ClassVar[float] = np.inf  # The operations that a trace may still make.

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", True)
    __floordiv__, __rfloordiv__ = _binary("floor_divide"), _binary("floor_divide", True)
    __mod__, __rmod__ = _binary("remainder"), _binary("remainder", True)
    __pow__, __rpow__ = _binary("power"), _binary("power", True)
    __and__, __rand__ = _binary("bitwise_and"), _binary("bitwise_and", True)
    __or__, __ror__ = _binary("bitwise_or"), _binary("bitwise_or", True)
    __lt__, __gt__ = _binary("less"), _binary("less", True)
    __le__, __ge__ = _binary("less_equal"), _binary("less_equal", True)
    __eq__, __ne__ = _binary("equal"), _binary("not_equal")  # type: ignore[assignment]

    def __neg__(self) -> "Expr":
        return apply("negative", self)

    def __pos__(self) -> "Expr":
        return self

    def __abs__(self) -> "Expr":
        return apply("absolute", self)

    def __invert__(self) -> "Expr":
        return apply("logical_not", *_booleans(self))

    def __round__(self, digits: int = 0) -> "Expr":
        return apply("rint", self * 10.0**digits) / 10.0**digits if digits else apply("rint", self)

    def __bool__(self) -> bool:
        if self.op == "const" and np.all(self.payload) == np.any(self.payload):
            return bool(np.all(self.payload))
        if Expr.decide is None:
            raise TypeError("an expression has no truth value outside a trace")
        return Expr.decide(truth(self))

    def __float__(self) -> float:
        return float(self.payload if self.is_number else _tracer().number(self))

    def __int__(self) -> int:
        return int(float(self))

    def __index__(self) -> int:
        if not (value := float(self)).is_integer():
            raise TypeError(f"the index {value} is not a whole number")
        return int(value)

    def __hash__(self) -> int:
        return hash(_tracer().number(self))

    def __format__(self, specification: str) -> str:
        return format(self.payload if self.is_number else _tracer().number(self), specification)

    def __str__(self) -> str:
        return format(self)

    def __deepcopy__(self, _: object = None) -> "Expr":
        return self

    __copy__ = __deepcopy__

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **keywords: object
    ) -> object:
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        if Expr.tracer is None:  # A NumPy number on the left of an operator comes here.
            name = function.__name__
            return BINARY[name](*inputs) if name in BINARY else apply(name, *inputs)
        return Expr.tracer.call(function, *inputs, **keywords)

    def __array_function__(
        self,
        function: UserFunction,
        _: tuple[type, ...],
        arguments: tuple[object, ...],
        keywords: dict[str, object],
    ) -> object:
        return _tracer().call(function, *arguments, **keywords)

    @property
    def is_number(self) -> bool:
        """Whether this is a constant that is the same for every member."""
        return self.op == "const" and not isinstance(self.payload, np.ndarray)


Operand = Expr | float | np.number | np.bool_ | Array
"""What an operation takes: an expression, a number, or an array of one number for each lane."""


def _tracer() -> Tracer:
    if Expr.tracer is None:
        raise TypeError("an expression has no value outside a trace")
    return Expr.tracer


def identity(payload: object) -> Hashable:
    """A hashable stand-in for a slot or a constant, with or without lanes."""
    if not isinstance(payload, np.ndarray):
        return payload
    if payload.size < 64:
        return payload.tobytes()
    return hashlib.sha256(np.ascontiguousarray(payload).data).digest()


def node(
    op: str, args: tuple[Expr, ...] = (), payload: object = None, boolean: bool = False
) -> Expr:
    """The one node with these parts."""
    tag = payload.hex() if isinstance(payload, float) else identity(payload)
    signature = (op, tag, boolean, *[arg.key for arg in args])
    found = _interned.get(signature)
    if found is None:
        found = _interned[signature] = Expr()
        found.op, found.args, found.payload, found.boolean = op, args, payload, boolean
        found.key = next(_keys)
    return found


TIME = node("time")


def constant(value: Any) -> Expr:
    """A number, or an array of one number per member, as an expression."""
    if isinstance(value, Expr):
        return value
    if type(value) in (float, int):
        return node("const", payload=float(value))
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected a number, not {value!r}")
    payload = array.astype(float) if array.ndim else float(array)
    return node("const", payload=payload, boolean=array.dtype.kind == "b")


def load(slot: Array | float) -> Expr:
    """The value in a slot."""
    return node("load", payload=np.asarray(slot, np.int64) if np.ndim(slot) else int(slot))


def argument(position: Places) -> Expr:
    """What the caller has put in `out[position]`."""
    return node("argument", payload=position)


def spend() -> None:
    """Count one operation of a trace."""
    Expr.budget -= 1
    if Expr.budget < 0:
        raise Untraceable("it is too long to unroll")


def apply(name: str, *operands: object) -> Expr:
    """An operation from the table, by its NumPy name."""
    spend()
    args, operation = tuple(map(constant, operands)), OPERATIONS[name]
    boolean = operation.boolean
    if name == "where":
        if args[0].is_number or args[1] is args[2]:
            return args[2] if args[0].is_number and not args[0].payload else args[1]
        boolean = args[1].boolean and args[2].boolean
    elif name in ("logical_and", "logical_or"):
        for known, other in (args, args[::-1]):
            if known.is_number:
                return other if bool(known.payload) == (name == "logical_and") else known
    elif name == "logical_not" and args[0].op == name:
        return args[0].args[0]
    if all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            value = operation.evaluate(np, *(arg.payload for arg in args))
        return constant(np.asarray(value, bool if boolean else float))
    if (
        name == "multiply"
        and args[1].is_number
        and abs(args[1].payload) == 1
        and not args[0].boolean
    ):
        return args[0] if args[1].payload > 0 else node("negative", args[:1])
    if name == "multiply" and args[0] is args[1]:
        return node("square", args[:1])
    return node(name, args, boolean=boolean)


def truth(value: object) -> Expr:
    """Whether `value` is not zero."""
    expression = constant(value)
    return expression if expression.boolean else apply("not_equal", expression, 0.0)


def where(condition: object, if_true: object, if_false: object) -> Expr:
    """One of two values. Both are computed."""
    return apply("where", truth(condition), if_true, if_false)


def _booleans(*operands: object) -> list[Expr]:
    expressions = list(map(constant, operands))
    if not all(each.boolean for each in expressions):
        raise Untraceable("it uses a bitwise operator on a number")
    return expressions


def _power(base: object, exponent: object) -> Expr:
    """Small whole powers become products, which are faster and have tighter bounds."""
    base, exponent = constant(base), constant(exponent)
    n = exponent.payload if exponent.is_number else np.nan
    if n == 0.5:
        return apply("sqrt", base)
    if not (abs(n) <= 16 and n == int(n)):
        return apply("power", base, exponent)
    if n < 0:
        return 1.0 / _power(base, -n)
    if n < 2:
        return base if n else constant(1.0)
    even = apply("square", _power(base, n // 2))
    return even * base if n % 2 else even


BINARY: dict[str, Callable[[Any, Any], Expr]] = {
    "power": _power,
    "bitwise_and": lambda a, b: apply("logical_and", *_booleans(a, b)),
    "bitwise_or": lambda a, b: apply("logical_or", *_booleans(a, b)),
    "greater": lambda a, b: apply("less", b, a),
    "greater_equal": lambda a, b: apply("less_equal", b, a),
}


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Every node that `roots` reach, once, each after its arguments."""
    order: list[Expr] = []
    done: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        current, ready = stack.pop()
        if current.key in done:
            continue
        if ready or not current.args:
            done.add(current.key)
            order.append(current)
        else:
            stack.append((current, True))
            stack += [(arg, False) for arg in reversed(current.args)]
    return order


def rebuild(old: Expr, args: Iterable[Expr]) -> Expr:
    """A node like `old`, on other arguments."""
    new = tuple(args)
    if all(a is b for a, b in zip(new, old.args, strict=True)):
        return old
    if old.op == "lookup":
        return old.payload(*new)  # type: ignore[no-any-return]
    if old.op in OPERATIONS:
        return apply(old.op, *new)
    return node(old.op, new, old.payload, old.boolean)


def rewrite(roots: Iterable[Expr], change: Callable[[Expr], Expr]) -> list[Expr]:
    """`roots`, with `change` applied to every node from the leaves up."""
    roots = list(roots)
    new: dict[int, Expr] = {}
    for old in walk(roots):
        new[old.key] = change(rebuild(old, (new[arg.key] for arg in old.args)))
    return [new[root.key] for root in roots]


def for_members(roots: Iterable[Expr], lanes: Any) -> list[Expr]:
    """A family's expressions, for one of its lanes or for an array of them."""

    def pick(leaf: Expr) -> Expr:
        if not isinstance(leaf.payload, np.ndarray):
            return leaf
        payload = leaf.payload[lanes]
        return node(leaf.op, (), payload if payload.ndim else payload.item(), leaf.boolean)

    return rewrite(roots, pick)
