"""Read a dependency graph in any of the forms that users have."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jumpkit._base.errors import ModelError

Edges = tuple[NDArray[np.int64], NDArray[np.int64]]


def edges_of(graph: Any, size: int) -> Edges:
    """The sources and targets of adjacency lists, a sparse matrix or a NetworkX graph."""
    if hasattr(graph, "tocoo") or (isinstance(graph, np.ndarray) and graph.dtype.kind in "bf"):
        if graph.shape != (size, size):
            raise ModelError(f"`dependencies` has shape {graph.shape}, but there are {size} jumps.")
        sources, targets = graph.nonzero()
        return sources.astype(np.int64), targets.astype(np.int64)
    rows = _rows(getattr(graph, "adj", graph), size)
    targets = np.array(list(chain.from_iterable(rows)))
    if targets.size and (
        targets.dtype.kind not in "iu" or targets.min() < 0 or targets.max() >= size
    ):
        raise ModelError(
            f"`dependencies` may list only the indices of jumps, from 0 to {size - 1}."
        )
    sources = np.repeat(np.arange(size), [len(row) for row in rows])
    if size > 2 and targets.size == size * size and targets.max() <= 1:
        raise ModelError(
            "`dependencies` looks like a dense matrix of 0 and 1, but is read as lists of indices. "
            "Pass it as a boolean array or a sparse matrix."
        )
    return sources, targets.astype(np.int64)


def _rows(graph: Any, size: int) -> list[list[Any]]:
    if isinstance(graph, Mapping):
        if strangers := [node for node in graph if node not in range(size)]:
            raise ModelError(
                f"`dependencies` has the node {strangers[0]!r}. Number the nodes 0 to {size - 1}."
            )
        graph = [graph.get(node, ()) for node in range(size)]
    try:
        rows = [list(row) for row in graph]
    except TypeError:
        raise ModelError(
            "`dependencies` must be adjacency lists, a SciPy sparse matrix or a NetworkX graph."
        ) from None
    if len(rows) != size:
        raise ModelError(f"`dependencies` has {len(rows)} rows, but there are {size} jumps.")
    return rows
