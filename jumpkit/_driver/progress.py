"""Progress: a bar on runs that take a while, or the user's own function."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from jumpkit._base.errors import ModelError

_PATIENCE = 2.0  # Seconds before a bar appears unasked.


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def reporter(progress: Any) -> AbstractContextManager[Callable[[float], None] | None]:
    """A function to call with the fraction done, or None if nobody is listening."""
    if not (callable(progress) or progress in (None, True, False)):
        raise ModelError(f"`progress` must be True, False, None or a function; got {progress!r}.")
    if callable(progress) or progress is False or (progress is None and not _watched()):
        return nullcontext(progress or None)
    return _bar(0.0 if progress else _PATIENCE)


@contextmanager
def _bar(delay: float) -> Iterator[Callable[[float], None]]:
    bars: list[Any] = []
    due = time.monotonic() + delay

    def report(fraction: float) -> None:
        if not bars and time.monotonic() >= due:
            from tqdm.auto import tqdm

            bars.append(
                tqdm(total=1.0, bar_format="{l_bar}{bar}| {elapsed}<{remaining}", leave=False)
            )
        for bar in bars:
            bar.update(min(fraction, 1.0) - bar.n)

    try:
        yield report
    finally:
        for bar in bars:
            bar.close()
