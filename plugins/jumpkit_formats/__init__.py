"""Readers of model files, for `jumpkit.load`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from jumpkit import JumpProblem
from jumpkit.plugin import hookimpl
from jumpkit_formats._net import read_net

__all__: list[str] = []


def _read_sbml(path: Path, tspan: tuple[float, float], **options: Any) -> JumpProblem:
    from jumpkit_formats._sbml import read_sbml  # libSBML is slow to import.

    return read_sbml(path, tspan, **options)


@hookimpl
def jumpkit_readers() -> dict[str, Callable[..., JumpProblem]]:
    plain: dict[str, Callable[..., JumpProblem]] = {
        ".net": read_net,
        ".xml": _read_sbml,
        ".sbml": _read_sbml,
    }
    return plain | {f"{suffix}.gz": read for suffix, read in plain.items()}
