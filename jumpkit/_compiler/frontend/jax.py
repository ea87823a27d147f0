"""Functions written in `jax.numpy` or Equinox. JAX is not imported before the user does."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jumpkit._compiler.frontend.source import Role, Source
from jumpkit._compiler.frontend.views import concrete_views, view
from jumpkit._model.layout import Field, flatten
from jumpkit._model.modules import Skeleton
from jumpkit._native.struct import Floats


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Within it, this thread's JAX computes in float64, and promotes types and ranks as NumPy does.

    The user's settings are left alone.
    """
    jax: Any = sys.modules.get("jax")
    if not hasattr(jax, "numpy_rank_promotion"):  # Not imported, or not yet wholly.
        yield
        return
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


class Jitted(NamedTuple):
    """A function of `(values, t, member)` that returns a vector of results, in order of position.

    JAX can trace `form`. `compiled` takes the state and the parameters alone as its values.
    """

    form: Callable[[Any, Any, Any], Any]
    compiled: Callable[[Floats, Any, Any], Any]


def jitted(source: Source, positions: list[int]) -> Jitted | None:
    """`source`, compiled by JAX; or None, if it does not use JAX or JAX cannot trace it."""
    if "jax" not in sys.modules or source.extras or source.role.changes_state:
        return None
    import jax

    problem, form = source.problem, _form(source, positions)
    layouts, values = (problem._state, problem._parameters), np.empty(problem._parameters.stop)
    for layout, key in zip(layouts, "up", strict=True):
        flatten(layout, problem._values[key], values)
    u, p = concrete_views(source, values)
    with contextlib.suppress(Exception), double_precision(), np.errstate(all="ignore"):
        returned = source.call(source.function, 0, u, p, problem.tspan[0], None, None)
        leaves = jax.tree.leaves(
            list(returned.values()) if isinstance(returned, Mapping) else returned
        )
        modular = any(isinstance(x, Skeleton) for x in problem._parameters.modules.values())
        if modular or any(isinstance(each, jax.Array) for each in leaves):
            lowered = jax.jit(form).lower(values, np.float64(0.0), np.int64(0))
            return Jitted(form, lowered.compile())
    return None


def _form(source: Source, positions: list[int]) -> Callable[[Any, Any, Any], Any]:
    import jax.numpy as jnp

    state = source.problem._state

    def form(values: Any, t: Any, member: Any) -> Any:
        def get(name: str, field: Field) -> Any:
            return values[field.start : field.stop].reshape(field.shape)

        def put(name: str, field: Field, value: Any) -> None:
            source.may_write(field.start)

        u, p = (view(each, get, put) for each in (state, source.problem._parameters))
        returned = source.call(source.function, member, u, p, t, None, None)
        if source.role is not Role.FLOW or not isinstance(returned, Mapping):
            return jnp.asarray(returned, float).reshape(len(positions))
        slots = [np.asarray(state.slots(key)) for key in returned]
        parts = [
            jnp.broadcast_to(jnp.asarray(value, float), each.shape).ravel()
            for value, each in zip(returned.values(), slots, strict=True)
        ]
        places = {slot: k for k, slot in enumerate(np.concatenate(slots, axis=None).tolist())}
        return jnp.concatenate(parts)[np.array([places[slot] for slot in positions])]

    return form
