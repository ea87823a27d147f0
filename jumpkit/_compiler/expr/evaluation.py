"""The value of an expression, worked out by NumPy without compiling it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jumpkit._compiler.expr.graph import OPERATIONS, Expr
from jumpkit._native.struct import Floats


def evaluate(
    nodes: Sequence[Expr],
    values: Floats,
    t: float = np.nan,
    lanes: Any = slice(None),
    draw: Callable[[int, float, float], float] | None = None,
) -> dict[int, Any]:
    """The value of each of `nodes`, by key, in some `lanes`. They come in the order of `walk`."""
    found: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for x in nodes:
            args = [found[arg.key] for arg in x.args]
            payload = x.payload[lanes] if isinstance(x.payload, np.ndarray) else x.payload
            if x.op in OPERATIONS:
                value = OPERATIONS[x.op].evaluate(np, *args)
            elif x.op == "lookup":
                value = payload.evaluate(np, values, *args)
            elif x.op == "draw" and draw is not None:
                value = draw(payload[0], *args)
            elif x.op == "load":
                value = values[payload]
            else:
                value = {"const": payload, "time": t}[x.op]
            found[x.key] = np.asarray(value, float)[()]
    return found
