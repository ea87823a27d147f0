"""The `u`, `p` and `rng` that a function is given while it is traced."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jumpkit._base.errors import ModelError
from jumpkit._compiler.expr.graph import Expr, Untraceable, constant, identity, load, node, where
from jumpkit._compiler.frontend.arrays import plain, run_function, run_ufunc, symbolic
from jumpkit._compiler.frontend.shims import concrete_index
from jumpkit._compiler.frontend.views import Namespace
from jumpkit._model.layout import Field, Layout
from jumpkit._native.frame import DRAWS
from jumpkit._native.random import Distributions

_LARGEST_ARRAY = 5_000


class Memory:
    """The slots that one pass through a function has written."""

    def __init__(self, may_write: Callable[[int], None]) -> None:
        self.may_write = may_write
        self.written: dict[Any, tuple[Any, Expr]] = {}
        self._lanes = False

    def read(self, slot: Any) -> Expr:
        found = self.written.get(self._key(slot))
        return load(slot) if found is None else found[1]

    def write(self, slot: Any, value: Any) -> None:
        self.may_write(int(np.ravel(slot)[0]))
        if np.ndim(plain(value)):
            raise ModelError("it assigns an array to a variable that is one number.")
        self.written[self._key(slot)] = (slot, constant(symbolic(plain(value))))

    def _key(self, slot: Any) -> Any:
        key = identity(slot)
        self._lanes |= isinstance(slot, np.ndarray)
        if self._lanes and key not in self.written:
            if any(np.any(slot == other) for other, _ in self.written.values()):
                raise Untraceable("two of its indices coincide for some members")
        return key


class ArrayView(NDArrayOperatorsMixin):
    """An array in `u` or `p`: the slots `base + offsets`, each read only when it is asked for."""

    def __init__(self, memory: Memory, name: str, base: Any, offsets: Any) -> None:
        self._memory, self._name, self._base, self._offsets = memory, name, base, offsets
        self.shape, self.ndim, self.size = offsets.shape, offsets.ndim, offsets.size

    def _locate(self, index: Any) -> tuple[Any, Any]:
        parts = [concrete_index(part) for part in (index if isinstance(index, tuple) else (index,))]
        originals, base = index if isinstance(index, tuple) else (index,), self._base
        for axis, (part, original) in enumerate(zip(parts, originals, strict=True)):
            if isinstance(original, Expr) and not original.is_number:
                if not all(isinstance(each, Expr | int) for each in originals):
                    raise Untraceable("it slices by a family's index")
                line = np.moveaxis(self._offsets, axis, -1)[(0,) * (self.ndim - 1)]
                base, parts[axis] = base + line[part] - line[0], 0
        try:
            return base, self._offsets[tuple(parts)]
        except IndexError as error:
            if any(isinstance(part, str) for part in parts):
                raise ModelError(
                    f"{self._name!r} is an array, so it has no name {index!r}."
                ) from None
            raise IndexError(f"in {self._name!r}, {error}") from None

    def __getitem__(self, index: Any) -> Any:
        base, offsets = self._locate(index)
        if offsets.ndim == 0:
            return self._memory.read(base + int(offsets))
        part = ArrayView(self._memory, self._name, base, offsets)
        return part if np.may_share_memory(offsets, self._offsets) else part.copy()

    def __setitem__(self, index: Any, value: Any) -> None:
        base, offsets = self._locate(index)
        values = np.broadcast_to(np.array(plain(value), object), _small(np.asarray(offsets)).shape)
        for offset, each in zip(np.ravel(offsets).tolist(), values.flat, strict=True):
            self._memory.write(base + offset, each)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        items = np.empty(_small(self._offsets).size, object)
        items[:] = [self._memory.read(self._base + k) for k in self._offsets.ravel().tolist()]
        items = items.reshape(self.shape).astype(dtype or object)
        items.flags.writeable = bool(copy)  # A write to what passes for a view would be lost.
        return items

    def copy(self) -> Any:
        return symbolic(np.array(self))

    def __len__(self) -> int:
        return len(self._offsets)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "dtype":
            raise AttributeError(name)
        return getattr(symbolic(np.asarray(self)), name)

    def __array_ufunc__(self, *arguments: Any, **keywords: Any) -> Any:  # type: ignore[override]
        return run_ufunc(*arguments, **keywords)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keywords: Any) -> Any:
        return run_function(function, arguments, keywords)


def _small(offsets: Any) -> Any:
    if offsets.size > _LARGEST_ARRAY:
        raise Untraceable("it works on a whole array that is too large to unroll")
    return offsets


@lru_cache(maxsize=16)
def _offsets(shape: tuple[int, ...]) -> Any:
    return np.arange(math.prod(shape)).reshape(shape)


def symbolic_view(layout: Layout, memory: Memory) -> Any:
    """`u` or `p` over `memory`."""

    def get(name: str, field: Field) -> Any:
        if not field.shape:
            return memory.read(field.start)
        return ArrayView(memory, name, field.start, _offsets(field.shape))

    def put(name: str, field: Field, value: Any) -> None:
        if field.shape:
            get(name, field)[...] = value
        else:
            memory.write(field.start, value)

    return Namespace.over(layout, get, put)


class _Draws(Distributions):
    """Every draw is a node of its own."""

    def __init__(self) -> None:
        self._serial = itertools.count()
        for kind, name in enumerate(DRAWS):
            vars(self).setdefault(name, partial(self._draw, kind))
        vars(self).update(
            poisson=lambda lam=1.0: self._draw(DRAWS.index("poisson"), lam),
            geometric=lambda p: self._draw(DRAWS.index("geometric"), p),
            binomial=lambda n, p: self._draw(DRAWS.index("binomial"), n, p),
            integers=lambda low, high=None: self._draw(DRAWS.index("integers"), low, high),
        )

    def _draw(self, kind: int, a: Any = 0.0, b: Any = None, /) -> Expr:
        parameters = constant(a), constant(math.nan if b is None else b)
        return node("draw", parameters, (kind, next(self._serial)))


class SymbolicRng:
    """NumPy's `Generator`, as far as a graph can express it."""

    def __init__(self) -> None:
        self._draws: Any = _Draws()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if not hasattr(self._draws, name):
            raise Untraceable(f"rng.{name} is not traced")

        def draw(*arguments: Any, size: Any = None, **keywords: Any) -> Any:
            def one(_: Any, *values: Any) -> Any:
                named = dict(zip(keywords, values[len(arguments) :], strict=True))
                return getattr(self._draws, name)(*values[: len(arguments)], **named)

            if arguments and name in DRAWS[:3]:  # These take only a size.
                return draw(size=arguments[0])
            operands = [plain(each) for each in (*arguments, *keywords.values())]
            template = _small(np.zeros(() if size is None else size))
            return symbolic(np.frompyfunc(one, len(operands) + 1, 1)(template, *operands))

        return draw

    def choice(self, a: Any, p: Any = None) -> Expr:
        options = list(range(a) if isinstance(a, int) else a)
        weights = [1.0 / len(options)] * len(options) if p is None else list(p)
        draw, edges = self._draws.random(), list(itertools.accumulate(weights))
        chosen = constant(options[-1])
        for edge, option in reversed(list(zip(edges, options, strict=True))[:-1]):
            chosen = where(draw < edge, option, chosen)
        valid = abs(constant(edges[-1]) - 1.0) < 1e-8
        for weight in weights:
            valid = valid & (constant(weight) >= 0.0)
        return where(valid, chosen, math.nan)
