"""Run chunks here, on threads, or on an executor, and hand them back in order."""

import collections
import contextlib
import functools
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from jumpkit._base.errors import ModelError
from jumpkit._driver.ensembles.job import Chunk, Sweep, part_of, run_chunk
from jumpkit._driver.plan import Plan

_PATIENCE = 0.1  # Seconds between looks at the progress, and at Ctrl-C.


class _Cancelled(Exception):
    """The ensemble has been given up."""


@functools.lru_cache(maxsize=4)
def _unpacked(parcel: bytes) -> Plan:
    problem, aggregator, options = pickle.loads(parcel)
    return Plan(problem, aggregator, many=True, **options)


def _run_remotely(parcel: bytes, paths: range, sweep: Sweep) -> Chunk:
    """A worker keeps the plan, and so the compiled problem, from one chunk to the next."""
    return run_chunk(_unpacked(parcel), paths, sweep)


class Workers:
    """Runs the chunks of one ensemble. `report` hears how many paths are done."""

    def __init__(self, plan: Plan, sweep: Sweep, report: Callable[[float], None]) -> None:
        self._plan, self._sweep, self._report = plan, sweep, report
        self._under_way: dict[int, float] = {}
        self._cancelled = threading.Event()

    def here(self, chunks: Iterable[range]) -> Iterator[tuple[range, Chunk]]:
        """On this thread."""
        for paths in chunks:
            yield (
                paths,
                self._run(paths, lambda done, start=paths.start: self._report(start + done)),
            )

    def on_threads(self, chunks: Iterable[range], count: int) -> Iterator[tuple[range, Chunk]]:
        """On `count` threads, which run in parallel since compiled code releases the GIL."""

        def tick(start: int, done: float) -> None:
            if self._cancelled.is_set():
                raise _Cancelled
            self._under_way[start] = done

        def submit(paths: range) -> Future[Chunk]:
            return pool.submit(self._run, paths, functools.partial(tick, paths.start))

        with ThreadPoolExecutor(count) as pool:
            yield from self._in_order(chunks, submit, 3 * count)

    def on_executor(
        self, chunks: Iterable[range], executor: Any, count: int, recipe: Any
    ) -> Iterator[tuple[range, Chunk]]:
        """On a `concurrent.futures` executor or a Dask client, which make a plan from `recipe`."""
        import cloudpickle

        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if not hasattr(executor, "submit"):
            raise ModelError(f"`executor` must be an Executor or a Dask Client; got {executor!r}.")
        parcel = cloudpickle.dumps(recipe)

        def submit(paths: range) -> Future[Chunk]:
            return executor.submit(_run_remotely, parcel, paths, self._entries(paths))

        return self._in_order(chunks, submit, 3 * count)

    def _entries(self, paths: range) -> Sweep:
        return part_of(self._sweep, slice(paths.start, paths.stop))

    def _run(self, paths: range, tick: Callable[..., None]) -> Chunk:
        return run_chunk(self._plan, paths, self._entries(paths), tick)

    def _in_order(
        self, chunks: Iterable[range], submit: Callable[[range], Future[Chunk]], window: int
    ) -> Iterator[tuple[range, Chunk]]:
        """At most `window` chunks are out at once, which bounds the memory."""
        waiting, out = iter(chunks), collections.deque[tuple[range, Future[Chunk]]]()
        try:
            while True:
                with contextlib.suppress(StopIteration):
                    while len(out) < window:
                        out.append((paths := next(waiting), submit(paths)))
                if not out:
                    return
                paths, future = out[0]
                while wait([future], _PATIENCE).not_done:
                    self._report(paths.start + sum(list(self._under_way.values())))
                out.popleft()
                self._under_way.pop(paths.start, None)
                yield paths, future.result()
        finally:
            self._cancelled.set()
            for _, future in out:
                future.cancel()
