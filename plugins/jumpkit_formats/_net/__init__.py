"""Read the reaction networks that BioNetGen generates."""

from collections.abc import Collection
from pathlib import Path

from jumpkit import JumpProblem
from jumpkit_formats._net._blocks import blocks_of
from jumpkit_formats._net._reader import Reader


def read_net(
    path: Path,
    tspan: tuple[float, float],
    scale: float | None = None,
    as_flow: bool | Collection[str] = False,
) -> JumpProblem:
    """The problem in a `.net` file."""
    return Reader(path, blocks_of(path), scale, as_flow).problem(tspan)
