"""List the public names of the installed jumpkit, with the arguments of each."""

import enum
import importlib
import inspect

MODULES = [
    "jumpkit",
    *(f"jumpkit.{name}" for name in ("plugin", "kernels", "diagnostics", "testing", "hooks")),
    *(f"jumpkit_{name}" for name in ("diffrax", "formats", "hawkes", "inverse", "kalikow")),
    *(f"jumpkit_{name}" for name in ("leaping", "models", "spatial", "ssa", "thinning")),
]


def arguments(value):
    """As in a `def`, with `=` after those that have a default. None if there is no signature."""
    if isinstance(value, enum.EnumType):  # Its signature is Python's, and differs by version.
        return None
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        return None
    parts = []
    for each in signature.parameters.values():
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        if each.kind == each.KEYWORD_ONLY and not any(part[0] == "*" for part in parts):
            parts.append("*")
        parts.append(stars + each.name + ("" if each.default is each.empty else "="))
    return " ".join(parts)


def members(kind):
    """The public methods and attributes that jumpkit's own classes give `kind`."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("jumpkit")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def listing():
    found = {}
    for module in map(importlib.import_module, MODULES):
        names = dir(module) if module.__name__ == "jumpkit" else getattr(module, "__all__", None)
        if names is None:
            names = [name for name in vars(module) if name.startswith(("jumpkit_", "hook"))]
        for name in sorted(names):
            value, path = getattr(module, name), f"{module.__name__}:{name}"
            found[path] = (
                arguments(value) if inspect.isroutine(value) or inspect.isclass(value) else None
            )
            for member in members(value) if inspect.isclass(value) else ():
                method = getattr(value, member, None)
                found[f"{path}.{member}"] = arguments(method) if inspect.isroutine(method) else None
    return found
