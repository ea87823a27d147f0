"""Run the blocks of an estimate here, on threads or on an executor, and merge them in order."""

import functools
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from jumpkit._base.errors import ModelError
from jumpkit._base.interrupts import Guard, cancellable, check
from jumpkit._driver.ensembles.cancelling import Recall
from jumpkit._driver.ensembles.chunks import _worker_count
from jumpkit._driver.ensembles.parcel import _Fork, _pickled
from jumpkit._gradients.estimators import Estimator, Question
from jumpkit._gradients.moments import Moments

_PATIENCE = 0.1  # Seconds between looks at Ctrl-C.
_OUT_PER_WORKER = 3


def estimate(estimator: Estimator, workers: int | None, executor: Any) -> Moments:
    """The blocks do not depend on the workers, and so neither does any bit of the result."""
    n, size, count = estimator.question.n, estimator.block, _worker_count(workers, executor)
    blocks = (range(k, min(k + size, n)) for k in range(0, n, size))
    with Guard():
        if executor is not None:
            return _on_executor(estimator.question, blocks, executor, count)
        if count == 1 or size >= n:
            return functools.reduce(Moments.merged, map(estimator.run, blocks))
        given_up = threading.Event()

        def run(paths: range) -> Moments:
            with cancellable(given_up.is_set):
                return estimator.run(paths)

        with ThreadPoolExecutor(count) as pool:
            return _merged(blocks, lambda x: pool.submit(run, x), lambda _: given_up.set(), count)


def _on_executor(question: Question, blocks: Iterator[range], executor: Any, count: int) -> Moments:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise ModelError(f"`executor` must be an Executor or a Dask Client; got {executor!r}.")
    (content, needs_jax), recall = _pickled(question), Recall()
    task = functools.partial(_run_remotely, content, needs_jax, recall)
    return _merged(blocks, lambda paths: executor.submit(task, paths), recall.issue, count)


def _run_remotely(content: bytes, needs_jax: bool, recall: Recall, paths: range) -> Moments:
    if needs_jax and _Fork.after_jax:
        raise ModelError(
            "this model needs JAX, which would deadlock in processes that were forked after it had "
            'started. Start them by "spawn", or leave `executor` out to use threads.'
        )
    with cancellable(recall.is_issued):
        check()
        return _unpacked(content).run(paths)


@functools.lru_cache(maxsize=4)
def _unpacked(content: bytes) -> Estimator:
    question: Question = pickle.loads(content)
    return question.estimator()


def _merged(
    blocks: Iterator[range],
    submit: Callable[[range], Future[Moments]],
    stop: Callable[[list[Future[Moments]]], None],
    workers: int,
) -> Moments:
    out = deque[Future[Moments]]()

    def first() -> Moments:
        while not wait([out[0]], _PATIENCE).done:
            check()
        return out.popleft().result()

    def finished() -> Iterator[Moments]:
        for paths in blocks:
            out.append(submit(paths))
            if len(out) > _OUT_PER_WORKER * workers:
                yield first()
        while out:
            yield first()

    try:
        return functools.reduce(Moments.merged, finished())
    finally:
        stop([future for future in out if not (future.cancel() or future.done())])
