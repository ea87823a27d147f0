"""A jump that declares its mark has, for everything else, an affect that draws and returns it."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from jumpkit._base.errors import ModelError

_EXTRAS = ("rng", "history")


def given_affect(jump: Any) -> Any:
    """The affect as the user wrote it."""
    return getattr(jump.affect, "before_mark", jump.affect)


def with_drawn_mark(jump: Any, family: bool) -> Callable[..., Any]:
    """The affect that draws the mark of `jump`, applies the user's own, and returns the mark."""
    draw, first = jump.mark, 3 + family
    if jump.delay is not None:
        raise ModelError("a jump with a `delay` cannot declare a `mark`. Draw it in the affect.")
    try:
        inspect.signature(draw).bind(*range(first + 1))
    except (TypeError, ValueError):
        raise ModelError(
            f"`mark` must be a function f({'i, ' * family}u, p, t, rng); got {draw!r:.60}."
        ) from None
    apply, extras = applying(jump, family)
    unwanted = tuple(name for name in _EXTRAS if name not in extras)

    def marked(u: Any, p: Any, t: float, rng: Any) -> Any:
        mark = draw(u, p, t, rng)
        apply(u, p, t, mark=mark)
        return mark

    def marked_member(i: int, u: Any, p: Any, t: float, rng: Any) -> Any:
        mark = draw(i, u, p, t, rng)
        apply(i, u, p, t, mark=mark)
        return mark

    def marked_with_extras(*arguments: Any, rng: Any, history: Any) -> Any:
        mark, offered = draw(*arguments, rng), {"rng": rng, "history": history}
        for name in unwanted:
            offered.pop(name)
        apply(*arguments, mark=mark, **offered)
        return mark

    affect: Any = marked_with_extras if extras else marked_member if family else marked
    affect.before_mark = given_affect(jump)
    return affect  # type: ignore[no-any-return]


def applying(jump: Any, family: bool) -> tuple[Callable[..., Any], list[str]]:
    """The user's affect as a function that takes `mark`, and what else it takes by name."""
    affect, first = given_affect(jump), 3 + family
    if isinstance(affect, Mapping):
        if family or not all(type(key) is int or str(key).isidentifier() for key in affect):
            raise ModelError("with a `mark`, these increments must be written as a function.")
        increments = tuple(affect.items())

        def add(u: Any, p: Any, t: float, mark: float) -> None:
            for key, amount in increments:
                u[key] += amount

        return add, []
    signature = inspect.signature(affect)
    named = [name for name in ("mark", *_EXTRAS) if name in signature.parameters]
    try:
        signature.bind(*range(first), **dict.fromkeys(named))
    except TypeError:
        raise ModelError(
            f"the affect of a jump with a `mark` must take ({'i, ' * family}u, p, t, mark), but it "
            f"takes {signature}."
        ) from None
    if "mark" in named:
        return affect, named[1:]
    if named:
        return lambda *arguments, mark, **extras: affect(*arguments, **extras), named
    if family:
        return lambda i, u, p, t, mark: affect(i, u, p, t), []
    return lambda u, p, t, mark: affect(u, p, t), []
